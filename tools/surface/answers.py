"""The status and the keys of real answers, from every HTTP route, and the metrics."""

import http.client
import json
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from tests.support.mosquitto import Mosquitto
from tests.support.running import KomProcess
from tests.support.waiting import free_port
from tools.surface.comparing import lost

_SITE = """
sedona: {listen: "127.0.0.1:${SEDONA}"}
lines:
  plant:
    protocol: mqtt
    host: 127.0.0.1:${BROKER}
    topic_filter: boiler
    payload_type: json
    stations:
      boiler:
        address: boiler
        points:
          temp: {type: Ai, address: JA=t, unit: K, archive: true}
          pump: {type: Do, topic: pump}
  bus: {protocol: modbus, transport: tcp, host: 127.0.0.1, port: "${SILENT}"}
  field:
    protocol: goco
    listen: 127.0.0.1:${GOCO}
    stations:
      well: {address: 1234/002/00001, key: k, points: {pump: {type: Do, address: do1.1}}}
  office: {protocol: mqtt-publish, host: "127.0.0.1:${BROKER}", publish: plant.*}
"""
_TEMP, _PUMP = "plant.boiler.temp", "plant.boiler.pump"
_REQUESTS = (
    "GET /healthz",
    "GET /metrics",
    "GET /api/points?match=plant.*&limit=1&offset=0",
    f"GET /api/points/{_TEMP}",
    "GET /api/points/no.such.point",
    f'PUT /api/points/{_PUMP} {{"value": true, "priority": 8}}',
    f'PUT /api/points/{_PUMP} {{"value": false}}',
    f'PUT /api/points/{_TEMP} {{"value": 1}}',
    'PUT /api/points/field.well.pump {"value": true}',
    f"DELETE /api/holds/{_PUMP}",
    f'POST /api/query {{"names": ["{_TEMP}"]}}',
    f"GET /api/events?match={_TEMP}&interval=10ms",
    "GET /api/history?match=*&since=1h&until=2200-01-01T00:00:00Z&limit=9&offset=0",
    "GET /api/store",
    "GET /api/lines",
    "GET /api/lines/plant",
    "GET /api/lines/plant/trace",
    "GET /api/lines/plant/browse?match=*&limit=9&offset=0",
    'POST /api/lines/plant/browse/yaml {"ids": null}',
    "DELETE /api/lines/plant/browse",
    "POST /api/lines/bus/scan?first=1&last=1&timeout=10ms",
    "GET /sedona/request/query?short",
    "GET /sedona/request/query?full",
    f"GET /sedona/request/get?{_TEMP}",
    f"GET /sedona/request/set?{_PUMP}&1.0&8",
    "GET /sedona/request/get?nothing",
    'PUT /api/lines/plant/stations/boiler {"mode": "off"}',
    f'PUT /api/points/{_PUMP} {{"value": true, "priority": 1}}',
    "POST /api/reload",
)
_LAST_EVENTS = {"change", "end"}


def record() -> dict[str, Any]:
    with _running() as (kom, broker, sedona_port):

        def stir() -> None:
            broker.publish("boiler", json.dumps({"t": time.time()}))

        api_port = urlsplit(kom.url).port or 80
        found = {
            request: _ask(sedona_port if " /sedona" in request else api_port, request, stir)
            for request in _REQUESTS
        }
        kom.path.write_text("lines: 5")
        return found | {"POST /api/reload, of a bad file": _ask(api_port, "POST /api/reload", stir)}


def losses(recorded: dict[str, Any]) -> Iterator[str]:
    return lost(recorded, record())


@contextmanager
def _running() -> Iterator[tuple[Any, Any, int]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(folder) as broker,
        socket.create_server(("127.0.0.1", 0)) as silent,
    ):
        ports = {"BROKER": broker.port, "SILENT": silent.getsockname()[1]}
        ports |= {"SEDONA": free_port(), "GOCO": free_port()}
        broker.publish("boiler", '{"t": 1.5}', retain=True)
        with KomProcess(_SITE, Path(folder), env={k: str(v) for k, v in ports.items()}) as kom:
            _wait(kom, lambda: all(line["connected"] for line in kom.lines()))
            broker.publish("boiler", '{"t": 2.5}')
            _wait(kom, lambda: kom.point(_TEMP)["value"] == 2.5)
            _wait(kom, lambda: kom.client.request("GET", "/api/history")["samples"])
            yield kom, broker, ports["SEDONA"]


def _wait(kom: Any, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"the site did not come up:\n{kom.log()}")
        time.sleep(0.01)


def _ask(port: int, request: str, stir: Callable[[], None]) -> dict[str, Any]:
    method, path, *body = request.split(" ", 2)
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request(method, path, body[0] if body else None)
        response = connection.getresponse()
        found: dict[str, Any] = {"status": response.status}
        match response.headers.get_content_type():
            case "text/event-stream":
                return found | _events(response, stir)
            case "text/plain":
                return found | _metrics(response.read().decode())
        return found | _keys(json.load(response), "keys")


def _events(response: http.client.HTTPResponse, stir: Callable[[], None]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    event = ""
    for row in response:
        field, _, content = row.decode().strip().partition(": ")
        if field == "event":
            event = content
        elif field == "data":
            document = json.loads(content)
            found |= _keys(document, f"event {event}")
            if event in _LAST_EVENTS or document.get("rows"):
                break
            if event in ("snapshot", "trace"):
                stir()
    return found


def _metrics(text: str) -> dict[str, Any]:
    """Each with its type and its labels."""
    found = {
        sample.name: [family.type, *sorted(sample.labels)]
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    return {"metrics": dict(sorted(found.items()))}


def _keys(document: object, path: str) -> dict[str, list[str]]:
    """By the path of each object. Which counters there are depends on what has happened."""
    found: dict[str, list[str]] = {}
    inner: list[tuple[object, str]] = []
    if isinstance(document, list):
        inner = [(each, path) for each in document]
    elif isinstance(document, dict) and not path.endswith("counters"):
        found[path] = list(document)
        inner = [(each, f"{path}.{key}") for key, each in document.items()]
    for each, its_path in inner:
        for where, keys in _keys(each, its_path).items():
            found[where] = list(dict.fromkeys([*found.get(where, ()), *keys]))
    return found

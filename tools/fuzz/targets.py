"""Each target takes any bytes, and raises only when the driver is at fault. None does any I/O."""

import asyncio
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock
from xml.etree.ElementTree import fromstring

import orjson

from kom.config.loader import load_site
from kom.config.model import SedonaConfig
from kom.config.problems import ConfigError
from kom.config.site import Site
from kom.driver import Driver
from kom.errors import KomError, LinkError
from kom.sedona.requests import SedonaError, split_query
from kom.sedona.server import Routes
from lines.can.signals import parse_bits
from lines.goco.settings import parse_channel
from lines.juconn import messages
from lines.juconn.documents import read
from lines.juconn.importer import import_lines
from lines.juconn.requests import KINDS, Request
from lines.modbus.addresses import parse_address
from lines.modbus.framing import framing_for
from lines.modbus.pdu import BadChecksum, BadFrame
from lines.modbus.settings import Transport
from lines.mqtt.client import ClientOptions, Endpoint
from lines.mqtt.client.session import Session
from lines.mqtt.json_address import format_path, parse_path
from lines.mqtt.template import PayloadTemplate
from lines.mqtt.time_mask import time_mask
from lines.sparkplug.addresses import parse_metric_address
from lines.sparkplug.host import direct
from lines.sparkplug.topics import parse_station_address

Target = Callable[[bytes], None]
SITE = Path(__file__).with_name("stations.yaml")
BETWEEN_MESSAGES = b"\xff--\xff"
SPARKPLUG_TOPICS = [
    *(f"spBv1.0/G/{kind}/N" for kind in ("NBIRTH", "NDATA", "NDEATH")),
    *(f"spBv1.0/G/{kind}/N/D" for kind in ("DBIRTH", "DDATA", "DDEATH", "DCMD")),
    "spBv1.0/STATE/me",
]
_folder = tempfile.TemporaryDirectory(prefix="kom-fuzz-")


@cache
def _site() -> Site:
    return replace(load_site(SITE, {}), state_dir=Path(_folder.name))


def _driver(*lines: str) -> Any:
    """It is never started, so it opens nothing."""
    return Driver(_site(), lines)


def _on_a_loop(target: Callable[[bytes], Coroutine[Any, Any, None]]) -> Target:
    return lambda data: asyncio.run(target(data))


def _shown(driver: Driver) -> bytes:
    """As the API would give it."""
    lines = [line.describe() for line in driver.lines.values()]
    return orjson.dumps([[point.describe() for point in driver.table], lines])


def _browse(line: Any) -> None:
    orjson.dumps([item for source in line.browser().sources() for item in source.items()])


def mqtt(data: bytes) -> None:
    """Where the reads end must make no difference."""

    def delivered(step: int) -> list[object]:
        endpoint, found = Endpoint("broker", 1), list[object]()
        options = ClientOptions((endpoint,), "id", max_packet_size=200)
        session = Session(options, Counter(), lambda: None)
        session.trace = lambda _: None
        session.subscriptions.want({"#": 2})
        session.start(endpoint, None, 0)
        with suppress(LinkError):
            for start in range(0, len(data), step):
                for event in session.receive(data[start : start + step], 0):
                    found += event if isinstance(event, list) else [type(event)]
                session.data_to_send(0)
        return found

    assert delivered(len(data) + 1) == delivered(3)


def addresses(data: bytes) -> None:
    text = data.decode(errors="replace")
    parsers = parse_address, parse_bits, parse_channel, parse_metric_address, parse_station_address
    for parse in (*parsers, PayloadTemplate, time_mask):
        with suppress(ValueError):
            parse(text)
    try:
        path = parse_path(text)
    except ValueError:
        return
    assert parse_path(format_path(path)) == path


def configuration(data: bytes) -> None:
    path = Path(_folder.name) / "stations.yaml"
    path.write_bytes(data)
    if not re.search(rb"include|_csv|_file|dbc", data):  # these would read other files
        with suppress(ConfigError):
            _shown(Driver(load_site(path, {})))


def modbus(data: bytes) -> None:
    for transport in Transport:
        with suppress(BadFrame, BadChecksum):
            frame = framing_for(transport).cut(data, 1)
            assert frame is None or (0 < frame[0] <= len(data) and frame[3])


@_on_a_loop
async def json(data: bytes) -> None:
    driver = _driver("json")
    for payload in data.split(BETWEEN_MESSAGES):
        driver.lines["json"].on_messages([("t", payload, 0, 0), ("other", payload, 0, 0)])
        _shown(driver)
    _browse(driver.lines["json"])


@_on_a_loop
async def sparkplug(data: bytes) -> None:
    """A message's first byte picks its topic. The quick readers must agree with protobuf."""

    def states() -> list[bytes]:
        driver, found = _driver("spb"), []
        for message in filter(None, data.split(BETWEEN_MESSAGES)):
            topic = SPARKPLUG_TOPICS[message[0] % len(SPARKPLUG_TOPICS)]
            driver.lines["spb"].on_messages([(topic, message[1:], 0, 0)])
            found.append(_shown(driver))
        _browse(driver.lines["spb"])
        return found

    with mock.patch("kom.times.now", lambda: 5):
        quickly = states()
        with mock.patch.object(direct, "read", lambda *_: None):
            assert states() == quickly


@_on_a_loop
async def tixml(data: bytes) -> None:
    line = _driver("sim", "cloud").lines["cloud"]
    for kind in KINDS:
        request_id, outcome = await line.requests.carry_out(
            Request(kind, "", data, time.monotonic())
        )
        line.gateway.refresh()
        for form in ("tixml", "json"):
            config = replace(line.settings, data_format=form, tixml_braces=False)
            result = messages.result(config, kind, outcome[0], request_id, outcome[1])
            for payload in (result, messages.init(config, "1", line.gateway.units)):
                if form == "tixml":
                    fromstring(b"<a>%s</a>" % payload.partition(b"?>")[2])
    with suppress(KomError):
        import_lines(data)
    with suppress(KomError):
        line.gateway.cycle.start_over()
        line.gateway.cycle.poll(0)
        if assignment := line.gateway.cycle.on_rollout_result(read(data), 0):
            line.gateway.overrides.assign(line.settings, assignment.url, assignment.qos)
            line.client_options()


@_on_a_loop
async def goco(data: bytes) -> None:
    driver = _driver("goco")
    for peer, body in enumerate(data.split(BETWEEN_MESSAGES)):
        before = [point.describe() for point in driver.table]
        answer = await driver.lines["goco"].answer(body, str(peer))
        assert re.fullmatch(rb"BOF[0-9]{3}\.{4}[0-9]{3}\.{4}[0-9]{8}\.{4}[0-9]{6}EOF", answer)
        assert answer[3:6] == b"000" or before == [point.describe() for point in driver.table]
        _shown(driver)


@_on_a_loop
async def sedona(data: bytes) -> None:
    routes = Routes(_driver("sim"), SedonaConfig())
    for request in data.decode(errors="surrogateescape").split("\n"):
        verb, _, query = request.partition("?")
        try:
            orjson.dumps(await routes.entries(verb, split_query(query)))
        except SedonaError as error:
            orjson.dumps(str(error))


TARGETS: dict[str, Target] = {
    "mqtt": mqtt,
    "addresses": addresses,
    "configuration": configuration,
    "modbus": modbus,
    "json": json,
    "sparkplug": sparkplug,
    "tixml": tixml,
    "goco": goco,
    "sedona": sedona,
}

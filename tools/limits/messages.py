"""The limits of what devices and portals send."""

import json
import zlib
from typing import Any

from lines.sparkplug.schema import Payload
from tools.bench.harness import wait_for
from tools.limits.rig import MIB, Rig, trial
from tools.limits.serving import one_point
from tools.rigs import SlcanAdapter

JSON = {"payload_type": "json"}


def _field(address: str = "JA=a") -> dict[str, Any]:
    return JSON | one_point("Ai", address=address)


@trial("An MQTT packet")
def packet(rig: Rig) -> None:
    rig.run(l=one_point())
    rig.publish([("t", bytes(16 * MIB - 2))])
    rig.shows("the last message was past max_packet_size")


@trial("Nesting in JSON")
def json_nesting(rig: Rig) -> None:
    rig.run(l=_field())
    rig.publish([("t", b"[" * 1025 + b"]" * 1025)])
    rig.logs("nested deeper than 1024 levels")


@trial("Values in JSON")
def json_values(rig: Rig) -> None:
    rig.run(l=_field())
    rig.publish([("t", b"[" + b"0," * 500_000 + b"0]")])
    rig.logs("more than 500000 JSON values")


@trial("JSON that is repaired for its NaN")
def repair(rig: Rig) -> None:
    rig.run(l=_field())
    rig.publish([("t", b'{"a": 1, "b": NaN}'.ljust(256 * 1024 + 1))])
    rig.logs("too large to repair")


@trial("Topics whose station is remembered")
def routes(rig: Rig) -> None:
    rig.run(l={})
    rig.publish((f"t{n}", b"") for n in range(50_001))
    rig.counts("line_topic_cache_resets")


@trial("Topics kept for browsing")
def browsed(rig: Rig) -> None:
    rig.run(l={})
    rig.publish((f"t{n}", b"") for n in range(10_001))
    rig.shows('"dropped":1\\b', "/api/lines/l/browse?limit=1")


@trial("Messages that wait for `ACK_ID`")
def held(rig: Rig) -> None:
    line = one_point()
    line["stations"]["s"]["points"]["id"] = {"type": "Ci", "address": "IN_ID"}
    line["stations"]["s"]["points"]["ack"] = {"type": "Co", "address": "ACK_ID"}
    rig.run(l=line)
    rig.publish([("t", b"1")] * 10_002)
    rig.counts("line_held_dropped")


@trial("Discovered stations and points")
def discovered(rig: Rig) -> None:
    rig.run(l=JSON | {"discover": True})
    payload = json.dumps({f"f{n}": 1 for n in range(99)}).encode()
    rig.publish((f"t{n}", payload) for n in range(501))
    rig.logs(".{0,80}max_discovered.*")


@trial("Fields discovered in one message")
def fields(rig: Rig) -> None:
    rig.run(l=JSON | {"discover": True})
    rig.publish([("t", json.dumps({f"f{n}": 1 for n in range(1001)}).encode())])
    rig.shows('"total":1000\\b')


def _birth(rig: Rig, *metrics: dict[str, Any], **more: object) -> None:
    station = {"address": "G/N", "points": {"p": {"type": "Ci", "address": "SA=a"}}}
    payload = Payload(seq=0, metrics=metrics, **more).SerializeToString()
    rig.run(l={"payload_type": "sparkplug", "reorder_timeout": 60, "stations": {"s": station}})
    rig.publish([("spBv1.0/G/NBIRTH/N", payload)])


@trial("Sparkplug nodes and devices")
def sources(rig: Rig) -> None:
    _birth(rig)
    rig.publish((f"spBv1.0/G/NBIRTH/n{n}", b"\x18\0") for n in range(20_000))
    rig.logs("more than 20000 nodes.*")


@trial("Sparkplug metrics")
def metrics(rig: Rig) -> None:
    _birth(rig, *({"name": f"m{n}", "datatype": 3} for n in range(200_001)))
    rig.logs(".{0,60}max_metrics.*")


@trial("Nested parts of a Sparkplug payload")
def parts(rig: Rig) -> None:
    _birth(rig, {"name": "a", "datatype": 19, "template_value": {"metrics": [{}] * 599_999}})
    rig.logs("more than 600000 nested parts.*")


@trial("An inflated Sparkplug payload")
def inflated(rig: Rig) -> None:
    _birth(rig, uuid="SPBV1.0_COMPRESSED", body=zlib.compress(bytes(16 * MIB + 1)))
    rig.logs("the payload inflates.*")


@trial("Sparkplug messages behind a gap")
def gap(rig: Rig) -> None:
    _birth(rig)
    rig.publish(("spBv1.0/G/NDATA/N", bytes([0x18, seq])) for seq in range(2, 102))
    rig.logs("a message is missing.*")


@trial("Depth of Sparkplug templates")
def templates(rig: Rig) -> None:
    metric: dict[str, Any] = {"name": "a", "datatype": 3}
    for _ in range(17):
        metric = {"name": "a", "datatype": 19, "template_value": {"metrics": [metric]}}
    _birth(rig, metric)
    rig.logs("templates are nested.*")


@trial("A Sparkplug metric's whole name")
def metric_name(rig: Rig) -> None:
    _birth(rig, {"name": "a" * 1025, "datatype": 3})
    rig.logs("longer than 1024.*")


@trial("Elements of an array, cells of a DataSet")
def elements(rig: Rig) -> None:
    _birth(rig, {"name": "a", "datatype": 22, "bytes_value": bytes(100_001)})
    rig.shows('the value has 100001 elements[^"]*')


@trial("CAN ids kept for browsing")
def can_ids(rig: Rig) -> None:
    adapter = rig.enter_context(SlcanAdapter(rig.folder))
    rig.run(l={"protocol": "can", "interface": "slcan", "channel": str(adapter.path)})
    for first in range(0, 10_001, 137):
        adapter.write(b"".join(b"T%08X100\r" % n for n in range(first, first + 137)))
        wait_for(lambda last=first + 137: _frames(rig) == last, pause=0.001)  # type: ignore[misc]
    rig.shows('"dropped":1\\b', "/api/lines/l/browse?limit=1")


def _frames(rig: Rig) -> int:
    counters = rig.kom.lines()[0]["counters"]
    return int(max(counters["received"], counters.get("unrouted", 0)))


def _ask(rig: Rig, expected: str, command: str, **lines: dict[str, Any]) -> None:
    ids = {"serial_number": "01234567", "customer_id": "c", "gateway_id": "g"}
    rig.run(l={"protocol": "juconn", "host": "127.0.0.1", "port": rig.broker.port, **ids}, **lines)
    head = '<request_id _="1"/><serial_number _="01234567"/>'
    rig.publish([("c/fp/g/cmd", f"{head}<cmd>{command}</cmd>".encode())])
    rig.expect(expected, lambda: b"".join(rig.broker.heard).decode(errors="replace"))


@trial("A Juconn request")
def juconn_size(rig: Rig) -> None:
    _ask(rig, "it is larger than [0-9]+ bytes", " " * (4 * MIB - 58))


@trial("Nesting in a Juconn request")
def juconn_nesting(rig: Rig) -> None:
    _ask(rig, "deeper than 32 levels", "<a>" * 32 + "</a>" * 32)


@trial("Elements in a Juconn request")
def juconn_elements(rig: Rig) -> None:
    _ask(rig, "more than 50000 elements", "<a/>" * 49_998)


@trial("Statements in a Juconn request")
def juconn_statements(rig: Rig) -> None:
    _ask(rig, "1 to 100 statements", "<Get/>" * 101)


@trial("Juconn requests that wait")
def juconn_waiting(rig: Rig) -> None:
    _ask(rig, "cmdResult", "<Get/>")
    rig.publish([("c/fp/g/cmd", b"{}")] * 33)
    rig.logs("dropped a request.*")


@trial("Points in the answer to a Juconn Get")
def juconn_points(rig: Rig) -> None:
    points = {f"p{n}": {"type": "Ci", "address": f"input:{n}"} for n in range(10_001)}
    station = {"address": 1, "mode": "off", "points": points}
    bus = {"protocol": "modbus", "host": "127.0.0.1", "port": rig.port, "stations": {"s": station}}
    _ask(rig, '<s omitted="10001"/>', "<Get/>", bus=bus)

"""The limits of the API, of GoCo's server, of the store and of the log."""

import resource
import socket
from typing import Any

from tools.limits.rig import MIB, Rig, trial

EVENTS = "GET /api/events HTTP/1.1\r\nHost: localhost\r\n\r\n"


def one_point(kind: str = "TxtI", **more: object) -> dict[str, Any]:
    point = {"type": kind, "address": "IN_DATA", **more}
    return {"stations": {"s": {"address": "t", "points": {"p": point}}}}


def _closed(link: socket.socket) -> str:
    try:
        return link.recv(1000).decode() or "closed"
    except ConnectionResetError:
        return "closed"


@trial("A request's body")
def body(rig: Rig) -> None:
    rig.run()
    rig.answers("413 .*", "/api/query", b" " * (MIB + 1), "POST")


@trial("Time for a body to arrive")
def slow_body(rig: Rig) -> None:
    rig.run()
    link = rig.connect("POST /api/query HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
    rig.expect("408.*", lambda: _closed(link), patience=0)


@trial("A URL or header")
def url(rig: Rig) -> None:
    rig.run()
    rig.answers("400 .*8190.*", "/" + "a" * 8190)


@trial("Globs in a request")
def globs(rig: Rig) -> None:
    rig.run()
    rig.answers("400 .*20.*", "/api/points?" + "&".join(["match=a"] * 21))
    rig.answers("400 .*500.*", "/api/points?match=" + "a" * 501)


@trial("Names in a query")
def names(rig: Rig) -> None:
    rig.run()
    rig.answers("400 .*", "/api/query", {"names": ["a"] * 1001}, "POST")


@trial("A page of history")
def page(rig: Rig) -> None:
    rig.run()
    rig.answers("400 .*100000.*", "/api/history?limit=100001")


@trial("A number as text")
def number(rig: Rig) -> None:
    rig.run(l=one_point("Ai"))
    rig.publish([("t", b"0." + b"1" * 399)])
    rig.shows("is not a number")


@trial("Connections to the API or to Sedona")
def connections(rig: Rig) -> None:
    rig.run()
    resource.prlimit(rig.kom.process.pid, resource.RLIMIT_NOFILE, (400, 400))
    links = [rig.connect() for _ in range(201)]
    rig.logs("refused a connection.*")
    for link in links:
        link.close()
    rig.connect().close()


@trial("An idle connection")
def idle(rig: Rig) -> None:
    rig.run()
    link = rig.connect()
    rig.expect("closed", lambda: _closed(link), patience=0)


@trial("Event streams")
def streams(rig: Rig) -> None:
    rig.run()
    for _ in range(64):
        rig.connect(EVENTS).recv(1)
    rig.answers("503 .*", "/api/events")


@trial("Trace streams")
def traces(rig: Rig) -> None:
    rig.run(l={})
    for _ in range(8):
        rig.connect(EVENTS.replace("events", "lines/l/trace")).recv(1)
    rig.answers("503 .*", "/api/lines/l/trace")


@trial("Changes that wait for an event reader")
def backlog(rig: Rig) -> None:
    rig.run(l=one_point("Ci"))
    rig.connect(EVENTS).recv(1)
    rig.publish(("t", b"%d" % n) for n in range(150_000))  # the socket takes the first of them
    rig.counts("event_resyncs")


@trial("Text that waits for an event reader")
def text_backlog(rig: Rig) -> None:
    rig.run(l=one_point())
    rig.connect(EVENTS).recv(1)
    rig.publish([("t", b"a" * MIB)] * 40)
    rig.counts("event_resyncs")


@trial("A reader that takes nothing")
def stall(rig: Rig) -> None:
    rig.run(l=one_point())
    rig.connect(EVENTS).recv(1)
    rig.publish([("t", b"a" * MIB)] * 10)
    rig.logs("cut off .*", patience=40)


def _pile_up_writes(rig: Rig, count: int) -> None:
    for number in range(count):
        head = f"PUT /api/points/l.s.p{number} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 11"
        rig.connect(f'{head}\r\n\r\n{{"value":1}}')


@trial("Writes that wait on a line")
def pending_writes(rig: Rig) -> None:
    points = {f"p{n}": {"type": "Co", "topic": "t"} for n in range(1001)}
    rig.run(
        l={"publish_qos": 2, "write_timeout": 60, "stations": {"s": {"points": points}}}
    )  # never completed
    _pile_up_writes(rig, 1001)
    rig.logs(r"1000 writes already wait.*")


@trial("MQTT messages that wait to be sent")
def queued(rig: Rig) -> None:
    points = {f"p{n}": {"type": "Co", "topic": "t"} for n in range(1011)}
    rig.run(
        l={
            "publish_qos": 2,
            "write_timeout": 60,
            "max_pending_writes": 2000,
            "stations": {"s": {"points": points}},
        }
    )
    _pile_up_writes(rig, 1011)  # ten are in flight
    rig.logs("the send queue is full.*")


def _goco(rig: Rig) -> None:
    points = {"p": {"type": "TxtO", "address": "sms:123"}}
    station = {"address": "1234/002/00001", "key": "k", "points": points}
    rig.run(l={"protocol": "goco", "listen": rig.port, "stations": {"s": station}})


@trial("A GoCo request")
def goco_body(rig: Rig) -> None:
    _goco(rig)
    rig.expect("413 BOF005", lambda: rig.request("/", b"a" * 8193, "POST", rig.port), patience=0)


@trial("GoCo connections")
def goco_connections(rig: Rig) -> None:
    _goco(rig)
    links = [rig.connect(port=rig.port) for _ in range(129)]
    rig.expect("closed", lambda: _closed(links[0]), patience=0)


@trial("The life of a GoCo connection")
def goco_timeout(rig: Rig) -> None:
    _goco(rig)
    link = rig.connect("POST / HTTP/1.1\r\n", rig.port)
    rig.expect("closed", lambda: _closed(link), patience=0)


@trial("An SMS")
def sms_length(rig: Rig) -> None:
    _goco(rig)
    rig.answers("400 .*160.*", "/api/points/l.s.p", {"value": "a" * 161})


@trial("SMS that wait for a transmitter")
def sms_count(rig: Rig) -> None:
    _goco(rig)
    for _ in range(100):
        rig.answers("202", "/api/points/l.s.p", {"value": "a"})
    rig.answers("502 .*100 messages.*", "/api/points/l.s.p", {"value": "a"})


@trial("The archive's size")
def archive_size(rig: Rig) -> None:
    rig.run({"store": {"archive_max_size": "1MiB"}}, l=one_point("Ci", archive=True))
    rig.publish(("t", b"%d" % n) for n in range(40_000))
    rig.counts("store_archive_expired")


@trial("The archive's age")
def archive_age(rig: Rig) -> None:
    rig.run({"store": {"archive_max_age": 1}}, l=one_point("Ci", archive=True))

    def metrics_after_a_sample() -> str:
        rig.broker.send([b"\x30\x04\x00\x01t1\x30\x04\x00\x01t2"])
        return rig.request("/metrics")

    rig.expect(r"(?m)^kom_store_archive_expired_total [1-9]\S*", metrics_after_a_sample)


@trial("An outbox")
def outbox(rig: Rig) -> None:
    uplink = {"protocol": "mqtt-publish", "host": f"127.0.0.1:{rig.port}", "publish": "*"}
    rig.run(l=one_point(), up=uplink)
    rig.publish([("t", b"a" * 2**16)] * 1025)
    rig.logs("the outbox of up is full.*")


@trial("Samples that wait for a failed disk")
def pending_samples(rig: Rig) -> None:
    (rig.folder / "state").write_text("no folder")
    rig.run(l=one_point("Ci", archive=True))
    rig.publish(("t", b"%d" % n) for n in range(200_001))
    rig.counts("store_archive_dropped", "1.0")


@trial("Log records of one cause")
def log_rate(rig: Rig) -> None:
    rig.run(l=one_point() | {"payload_encoding": "utf-8"})
    rig.publish([("t", b"\xff")] * 11)
    rig.counts("log_suppressed", "1.0")

from dataclasses import replace
from itertools import pairwise

import pytest

from kom.config.model import Mode
from kom.errors import KomError
from tests.lines.modbus.site import point
from tests.support.waiting import until

TRANSPORTS = ["tcp", "udp", "rtu", "ascii", "rtu-over-tcp", "ascii-over-tcp"]
THREE = {name: {"address": n, "points": {"p": point("Co", 0)}} for n, name in enumerate("abc", 1)}


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_a_silent_unit_goes_invalid_alone_and_recovers(start, transport):
    bus, site = await start(transport, units=(1, 2, 3), stations=THREE, timeout="150ms")
    await until(lambda: site["b.p"].valid and site["c.p"].valid)
    others, second = site.history("a.p"), bus.units.pop(2)
    counters = site["b.p"].station.counters
    await until(lambda: counters["timeouts"] >= 4)
    assert site["b.p"].reason == "no answer within 0.15 s"
    assert (counters["crc_errors"], counters["exceptions"]) == (0, 0)
    second.put(0, 9)
    bus.units[2] = second
    await site.shows(**{"b.p": 9})
    assert (others, site.line.counters["connects"]) == ([], 1)


@pytest.mark.parametrize("transport", TRANSPORTS)
async def test_a_late_reply_is_never_taken_for_the_next(start, transport):
    points = {"a": point("Ci", 100), "b": point("Ci", 200)}
    bus, site = await start(transport, points, timeout="100ms", retries=0, quiet_period="300ms")
    bus.unit.registers.update({100: 1, 200: 2})
    seen = site.history("b")
    bus.script = lambda _, frame: bus.send(frame, after={1: 0.17, 2: 0.08}.get(len(bus.seen), 0))
    await site.shows(a=1, b=2)
    assert set(seen) <= {None, 2}
    assert site.line.counters["late_replies" if transport in ("tcp", "udp") else "stray_bytes"]


async def test_an_illegal_address_splits_the_read_for_good(start):
    bus, site = await start("tcp", {f"p{n}": point("Ci", n) for n in range(8)})
    bus.unit.illegal = {5}
    await site.fails("p5", "reading holding:5: exception 02 (illegal data address)")
    await site.shows(**{f"p{n}": 0 for n in range(8) if n != 5})
    splits = site.station.counters["splits"]
    site.station.set_mode(Mode.OFF)
    await until(lambda: not site.line.connected)
    site.station.set_mode(Mode.ON)
    await site.fails("p5", "exception 02")
    assert (site.station.counters["splits"], site.station.state) == (splits, "StOn")
    bus.unit.illegal.clear()
    await until(lambda: bus.reads()[-1] == (0, 8))


async def test_a_hole_in_a_gap_costs_no_point(start):
    points = {f"p{n}": point("Ci", n) for n in (0, 1, 2, 6)}
    bus, site = await start("tcp", points, max_gap=5)
    bus.unit.illegal = {4}
    await site.shows(p0=0, p6=0)
    assert set(bus.reads()[1:]) == {(0, 3), (6, 1)}


async def test_63_floats_are_two_reads(start):
    bus, site = await start("tcp", {f"p{n}": point("Ai", 2 * n, format="f32") for n in range(63)})
    await site.shows(p0=0, p62=0)
    assert set(bus.reads()) == {(0, 124), (124, 2)}


async def test_a_read_that_is_ignored_does_not_take_the_station_down(start):
    bus, site = await start("tcp", {"a": point("Ci", 0), "b": point("Ci", 9)}, timeout="150ms")
    bus.script = lambda seen, frame: seen.start == 9 or bus.send(frame)
    seen = site.history("a")
    await until(lambda: site.station.counters["timeouts"] >= 4)
    assert (seen, site["b"].reason) == ([0], "reading holding:9: no answer within 0.15 s")


@pytest.mark.parametrize(
    ("transport", "spoil", "counter", "reason"),
    [
        ("rtu", lambda bus, f: f[:3] + b"\x55" + f[4:], "crc_errors", "wrong CRC"),
        ("ascii", lambda bus, f: f[:8] + b"5" + f[9:], "crc_errors", "wrong LRC"),
        ("rtu", lambda bus, f: f[:-1], "bad_frames", "ends after 6 bytes"),
        ("rtu", lambda bus, f: bus.frame(2, b"\3\2\0\7"), "bad_frames", "tolerate: [unit_id]"),
        ("rtu", lambda bus, f: bus.frame(1, b"\3\4\0\7\0\7"), "bad_frames", "6 bytes, not 4"),
        ("tcp", lambda bus, f: bus.frame(2, b"\3\2\0\7"), "bad_frames", "from unit 2"),
        ("tcp", lambda bus, f: bus.frame(1, b"\4\2\0\7"), "bad_frames", "function 4, not 3"),
        ("tcp", lambda bus, f: bus.frame(1, b"\3\3\0\7"), "bad_frames", "byte count"),
        ("udp", lambda bus, f: b"\0\0" + f[2:], "bad_frames", "tolerate: [transaction_id]"),
        ("tcp", lambda bus, f: bus.frame(1, b"\x83\x06"), "exceptions", "device busy"),
        ("tcp", lambda bus, f: bus.frame(1, b"\x83\x0b"), "exceptions", "answer the gateway"),
        ("tcp", lambda bus, f: b"HTTP/1.1 400", "bad_frames", "no Modbus TCP header"),
    ],
)
async def test_a_wrong_reply_is_never_data(start, transport, spoil, counter, reason):
    bus, site = await start(transport, {"p": point("Ci", 0)}, timeout="100ms")
    bus.script = lambda _, frame: bus.send(spoil(bus, frame))
    await site.fails("p", reason)
    assert site["p"].value is None
    assert site.line.counters[counter]
    bus.script = None
    await site.shows(p=0)


@pytest.mark.parametrize("transport", ["rtu", "ascii", "tcp"])
async def test_a_reply_may_come_in_pieces(start, transport):
    bus, site = await start(transport, {"p": point("Ci", 0)})
    bus.unit.put(0, 7)
    bus.script = lambda _, f: [bus.send(f[n : n + 2], 0.01 * n) for n in range(0, len(f), 2)]
    await site.shows(p=7)
    assert site.station.counters["bad_frames"] == site.station.counters["timeouts"] == 0


async def test_requests_keep_the_silence(start):
    bus, site = await start("rtu", {"p": point("Ci", 0)}, poll=0, baudrate=2400)
    await site.polls(8)
    assert min(b.time - a.time for a, b in pairwise(bus.seen)) >= 3.5 * 10 / 2400


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
async def test_a_half_open_connection_is_closed_and_reopened(start, transport):
    bus, site = await start(transport, {"p": point("Ci", 0)}, timeout="100ms")
    await site.shows(p=0)
    old = bus.connections[0]
    bus.deaf.add(old)
    bus.unit.put(0, 1)
    seen = site.history("p")
    await site.shows(p=1)
    assert (seen[0], old.fileno()) == (None, -1)


async def test_a_port_is_opened_exclusively(start, tmp_path):
    bus, site = await start("rtu", {"p": point("Ci", 0)})
    await site.shows(p=0)
    async with type(site)(tmp_path, {"p": point("Ci", 0)}, **bus.settings) as second:
        await second.fails("p", "another program or line is using it")


async def test_a_port_without_rs485_says_so(start):
    _, site = await start("rtu", {"p": point("Ci", 0)}, rs485=True)
    await site.fails("p", "RS485")


async def test_a_point_is_added_while_running(start):
    bus, site = await start("tcp", {"p": point("Ci", 0)})
    bus.unit.put(0, 4, 5)
    await site.shows(p=4)
    site.station.add_point("q", replace(site["p"].config, address="holding:1"), 0)
    site.line.compile()
    await site.shows(q=5)
    await site.polls(3)
    assert (set(bus.reads()[-3:]), site.line.counters["connects"]) == ({(0, 2)}, 1)


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
async def test_scan_needs_no_station_and_only_reads(start, transport):
    bus, site = await start(transport, units=(2, 3, 4))
    bus.units[3].illegal = {0}
    bus.script = lambda seen, f: bus.send(bus.frame(4, b"\x83\x0b") if seen.unit == 4 else f)
    await until(lambda: site.line.connected)
    assert [p.address async for p in site.line.scan(1, 5, 0.2).steps if p.answered] == [2, 3]
    assert {seen.function for seen in bus.seen} == {3}
    assert site.line.scan(None, None, None).addresses == range(1, 248)
    with pytest.raises(KomError, match="cannot scan 9 to 300"):
        site.line.scan(9, 300, None)


async def test_polling_goes_on_during_a_scan(start):
    bus, site = await start("tcp", {"p": point("Ci", 0)}, poll=0)
    await site.shows(p=0)
    assert not [p async for p in site.line.scan(2, 5, 0.02).steps if p.answered]
    assert all(1 in (a.unit, b.unit) for a, b in pairwise(bus.seen))

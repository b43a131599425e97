"""Devices that close connections, ignore reads or wake slowly, and hosts that stand in."""

import asyncio
import time

import pytest

from kom.errors import KomError, WriteFailed, WriteTimeout
from tests.lines.modbus.site import Site, load, point
from tests.support.modbus_bus import Bus
from tests.support.waiting import until

STREAMS = ["tcp", "rtu-over-tcp"]
FOUR = {name: point("Co", 10 * n) for n, name in enumerate("abcd")}
ONE = {"p": point("Co", 0)}


def hang_up(bus, link=None):
    link = link or bus.connections[-1]
    if link.fileno() >= 0:
        bus._close(link)


def close_after_each_reply(bus, lag=0):
    def script(_, frame):
        bus.send(frame)
        if lag:
            bus.deaf.add(bus.connections[-1])
            asyncio.get_running_loop().call_later(lag, hang_up, bus, bus.connections[-1])
        else:
            hang_up(bus)

    bus.script = script


@pytest.mark.parametrize("lag", [0, 0.01])
@pytest.mark.parametrize("transport", STREAMS)
async def test_closing_after_each_reply_is_no_outage(start, transport, lag):
    points = FOUR | {"bit": point("Do", 50, bit=1)}
    bus, site = await start(transport, points, retries=0, quiet_period=0)
    close_after_each_reply(bus, lag)
    await site.shows(a=0, b=0, c=0, d=0)
    seen = site.history("d")
    for value in (1, 2, 3):
        await site.write("a", value)
    await site.write("bit", True)
    await site.polls(6)
    assert bus.writes() == [f"06 00 00 00 0{n}" for n in (1, 2, 3)] + ["06 00 32 00 02"]
    assert (seen, site.line.counters["disconnects"]) == ([], 0)


async def test_the_first_write_waits_to_see_whether_the_device_closes(start):
    bus, site = await start("tcp", ONE, poll="1h")
    close_after_each_reply(bus, lag=0.05)
    await site.shows(p=0)
    await site.write("p", 1)
    assert len(bus.writes()) == 1


@pytest.mark.parametrize("transport", STREAMS)
async def test_a_write_that_meets_a_closed_connection_goes_on_a_new_one(start, transport):
    bus, site = await start(transport, FOUR, poll="1h", max_reconnect_delay="1h")
    await site.shows(d=0)
    seen = site.history("d")
    hang_up(bus)
    await site.write("a", 1)
    assert (len(bus.writes()), len(bus.connections), seen) == (1, 2, [])


async def test_a_write_that_is_answered_by_a_close_is_unknown_and_not_repeated(start):
    bus, site = await start("tcp", ONE, poll="1h")
    bus.script = lambda seen, frame: hang_up(bus) if seen.function == 6 else bus.send(frame)
    with pytest.raises(WriteTimeout, match="closed the connection"):
        await site.write("p", 7)
    await site.shows(p=7)
    assert len(bus.writes()) == 1


async def test_a_write_that_lapses_while_connecting_is_never_sent(start):
    line = {"connect_delay": "200ms", "write_timeout": "50ms", "reconnect_delay": "1h"}
    bus, site = await start("tcp", ONE, poll="1h", max_reconnect_delay="1h", **line)
    await site.shows(p=0)
    hang_up(bus)
    with pytest.raises(WriteFailed):
        await site.write("p", 7)
    assert len([probe async for probe in site.line.scan(1, 1, None).steps]) == 1
    assert (bus.writes(), site["p"].valid) == ([], True)


async def test_a_device_that_dies_between_slow_polls_is_noticed(start):
    bus, site = await start("tcp", ONE, poll="1h")
    close_after_each_reply(bus)
    await site.shows(p=0)
    bus.unplug()
    await site.fails("p", "cannot reach")


async def test_a_peer_that_only_accepts_and_closes_is_asked_ever_more_rarely(start):
    bus, site = await start("tcp", ONE, poll="1h", reconnect_delay="20ms", max_reconnect_delay=9)
    await site.shows(p=0)
    bus.script = lambda *_: hang_up(bus)
    hang_up(bus)
    began = time.monotonic()
    await until(lambda: site.line.counters["disconnects"] == 5)
    assert not site["p"].valid
    assert time.monotonic() - began > 0.6 * (0.02 + 0.04 + 0.08 + 0.16)
    assert len(bus.connections) <= 6 * 5


@pytest.mark.parametrize("retries", [0, 3])
@pytest.mark.parametrize("bad", [{0}, {10}, {0, 10}, {0, 10, 20}])
@pytest.mark.parametrize("closes", [False, True])
async def test_no_read_starves_for_others_that_fail(start, closes, bad, retries):
    bus, site = await start("tcp", FOUR, timeout="30ms", retries=retries)

    def script(seen, frame):
        if seen.start not in bad:
            bus.send(frame)
        elif closes:
            hang_up(bus)

    bus.script = script
    good = [name for n, name in enumerate(FOUR) if 10 * n not in bad]
    await site.shows(**dict.fromkeys(good, 0))
    bus.unit.put(0, *[1] * 31)
    await site.shows(**dict.fromkeys(good, 1))
    assert [name for name in FOUR if site[name].valid] == good


@pytest.mark.parametrize("points", [{"a": FOUR["a"]}, FOUR])
@pytest.mark.parametrize("code", [4, 5, 6, 0x0A, 0x0B])
async def test_a_passing_exception_does_not_wait_for_a_slow_poll(start, code, points):
    bus, site = await start("tcp", points, poll="10m")

    def script(seen, frame):
        is_refused = seen.start == 0 and bus.reads().count((0, 1)) <= 3
        bus.send(bus.frame(1, bytes((0x83, code))) if is_refused else frame)

    bus.script = script
    await site.shows(a=0)
    times = [seen.time for seen in bus.seen if seen.start == 0]
    assert times[3] - times[2] >= 0.6 * 0.03


async def test_connect_delay_holds_on_every_connection(start):
    bus, site = await start("tcp", ONE, connect_delay="100ms")
    began = time.monotonic()
    close_after_each_reply(bus)
    await site.polls(3)
    assert all(seen.time - began >= 0.1 * n for n, seen in enumerate(bus.seen, 1))


def test_a_quiet_period_without_effect_is_noted(tmp_path):
    line = {"host": "127.0.0.1", "quiet_period": "5s"}
    assert "connect_delay" in load(tmp_path, ONE, **line).notes[0]
    assert not load(tmp_path, ONE, transport="rtu-over-tcp", **line).notes


@pytest.fixture(params=["tcp", "udp"])
async def pair(request, tmp_path):
    first, second = Bus(request.param, tmp_path), Bus(request.param, tmp_path)
    first.unit.put(0, 1)
    second.unit.put(0, 2)
    hosts = [f"127.0.0.1:{bus.settings['port']}" for bus in (first, second)]
    async with Site(tmp_path, ONE, transport=request.param, host=hosts, timeout="80ms") as site:
        await site.shows(p=1)
        yield first, second, site
    first.unplug()
    second.unplug()


async def test_hosts_take_turns_as_each_goes(pair):
    first, second, site = pair
    first.unplug()
    await site.shows(p=2)
    first.plug()
    second.unplug()
    await site.shows(p=1)


async def test_a_silent_host_is_left_and_its_write_is_not_resent(pair):
    first, second, site = pair
    first.script = lambda *_: None
    with pytest.raises(WriteTimeout):
        await site.write("p", 7)
    await site.shows(p=2)
    assert (len(first.writes()), second.writes()) == (1, [])


@pytest.mark.parametrize(
    ("host", "hosts"),
    [
        ("plc_1.local.", [("plc_1.local.", 502)]),
        ("fe80::1%eth0", [("fe80::1%eth0", 502)]),
        ("127.0.0.1, 127.0.0.2:503", [("127.0.0.1", 502), ("127.0.0.2", 503)]),
        (["[::1]:503", "::1"], [("::1", 503), ("::1", 502)]),
    ],
)
def test_hosts(tmp_path, host, hosts):
    config = load(tmp_path, host=host).lines["l"].config
    assert config.hosts == hosts
    assert config.host == (host if isinstance(host, str) else ",".join(host))


@pytest.mark.parametrize(
    "host", ["a b", "a,,b", "a:0", "a:70000", "a:b", "tcp://a", "127.0.0.256", "a..b", "[a]", []]
)
def test_a_bad_host_is_a_mistake(tmp_path, host):
    with pytest.raises(KomError, match=r"not a host|outside 1 to 65535|needs a host"):
        load(tmp_path, host=host)


async def test_a_slow_poll_does_not_put_off_a_new_connection(start):
    slow = {"address": 2, "poll": "1h", "points": ONE}
    stations = {"s": {"address": 1, "points": ONE}, "slow": slow}
    bus, site = await start("tcp", units=(1, 2), stations=stations, timeout="60ms")
    await until(lambda: site["p"].valid and site["slow.p"].valid)
    bus.deaf.add(bus.connections[-1])
    await until(lambda: site.line.counters["connects"] > 1 and site["p"].valid)


async def test_a_station_that_jams_each_connection_does_not_starve_the_next(start):
    stations = {"jam": {"address": 2, "points": ONE}, "s": {"address": 1, "points": ONE}}
    bus, site = await start("tcp", units=(1, 2), stations=stations, timeout="60ms")

    def script(_, frame):
        if bus.seen[-1].unit == 2:
            bus.deaf.add(bus.connections[-1])
        else:
            bus.send(frame)

    bus.script = script
    await until(lambda: site.line.counters["disconnects"])
    await site.polls(3)


async def test_a_write_does_not_cross_a_habitual_late_close(start):
    bus, site = await start("tcp", {"bit": point("Do", 0, bit=1)}, connect_delay="20ms")
    close_after_each_reply(bus, lag=0.2)
    await site.polls(4)
    await site.write("bit", True)
    assert bus.writes() == ["06 00 00 00 02"]

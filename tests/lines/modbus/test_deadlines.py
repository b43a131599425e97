"""Nothing of a write leaves after its deadline, its failure or KOM's end."""

import asyncio
import os
import signal
import termios
from contextlib import suppress
from pathlib import Path

import pytest

from kom.errors import KomError, WriteFailed, WriteTimeout
from tests.lines.modbus.site import Site, point, site_text
from tests.support.modbus_bus import Bus
from tests.support.relay import Relay
from tests.support.running import KomProcess
from tests.support.waiting import until

POINTS = {"p": point("Co", 0)}


@pytest.fixture
async def relay(tmp_path, request):
    bus = Bus(getattr(request, "param", "tcp"), tmp_path)
    with Relay(bus.settings["port"]) as relay:
        relay.settings = bus.settings | {"port": relay.port, "poll": "1h"}
        yield relay
    bus.unplug()


def bytes_waiting_for(port):
    """In the kernel, which would deliver them once the link is back."""
    rows = [row.split() for row in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    ours = [row for row in rows if row[2].endswith(f":{port:04X}") and row[3] != "02"]
    return sum(int(row[4].partition(":")[0], 16) for row in ours)


@pytest.mark.parametrize("relay", ["tcp", "rtu-over-tcp"], indirect=True)
@pytest.mark.parametrize("limit", ["timeout", "write_timeout"])
async def test_a_dead_link_keeps_nothing_of_a_failed_write(tmp_path, relay, limit):
    limits = {"timeout": "30s", "write_timeout": "30s", limit: "150ms"}
    async with Site(tmp_path, POINTS, **relay.settings, **limits) as site:
        await site.shows(p=0)
        relay.go_dead()
        with pytest.raises(WriteTimeout, match="may have taken effect"):
            await site.write("p", 7)
        assert bytes_waiting_for(relay.port) == 0
        relay.revive()
        await site.shows(p=0)
        assert not site.line.counters["crashes"]


async def test_nor_of_one_that_a_stop_cuts_off(tmp_path, relay):
    async with Site(tmp_path, POINTS, **relay.settings, timeout="30s") as site:
        await site.shows(p=0)
        relay.go_dead()
        write = asyncio.create_task(site.write("p", 7))
        await until(lambda: bytes_waiting_for(relay.port))
        await site.writer.stop(0)
        assert bytes_waiting_for(relay.port) == 0
        with pytest.raises(WriteTimeout):
            await write


@pytest.mark.parametrize(
    ("number", "write_timeout"), [(signal.SIGKILL, "30s"), (signal.SIGSTOP, "700ms")]
)
async def test_nor_when_the_process_is_killed_or_frozen(tmp_path, relay, number, write_timeout):
    text = site_text(POINTS, **relay.settings, timeout="30s", write_timeout=write_timeout)
    kom = await asyncio.to_thread(KomProcess(text, tmp_path).start)

    def write():
        with suppress(KomError):
            kom.client.write("l.s.p", 7)

    try:
        await until(lambda: kom.point("l.s.p")["valid"])
        relay.go_dead()
        writing = asyncio.create_task(asyncio.to_thread(write))
        await until(lambda: bytes_waiting_for(relay.port))
        kom.signal(number)
        await until(lambda: not bytes_waiting_for(relay.port), timeout=5)
    finally:
        kom.stop(signal.SIGKILL)
    await writing


async def test_an_unanswered_write_that_has_arrived_costs_no_connection(start):
    bus, site = await start("tcp", POINTS, timeout="300ms")
    bus.script = lambda seen, frame: seen.function == 6 or bus.send(frame)
    with pytest.raises(WriteTimeout):
        await site.write("p", 7)
    await site.shows(p=7)
    assert len(bus.connections) == 1


async def test_a_frame_that_cannot_be_out_in_time_is_not_begun(start):
    points = {"short": point("Co", 0), "long": point("TxtO", 1, format="string", length=100)}
    bus, site = await start("rtu", points, baudrate=1200, write_timeout="1s", poll="1h")
    await site.shows(short=0)
    with pytest.raises(WriteFailed, match="frame takes 1742 ms"):
        await site.write("long", "x")
    assert site["long"].valid
    await site.write("short", 1)
    assert bus.writes() == ["06 00 00 00 01"]


@pytest.mark.parametrize("limit", ["timeout", "write_timeout"])
async def test_a_serial_port_is_flushed_when_a_write_fails(start, monkeypatch, limit):
    """A pty holds nothing back, so the call itself is all that there is to see."""
    limits = {"timeout": "30s", "write_timeout": "30s", limit: "100ms"}
    _, site = await start("rtu", {"p": point("Co", 0, write_only=True)}, units=(), **limits)
    await until(lambda: site.line.connected)
    flushed = []
    monkeypatch.setattr(termios, "tcflush", lambda fd, what: flushed.append((os.isatty(fd), what)))
    with pytest.raises(WriteTimeout):
        await site.write("p", 1)
    assert flushed == [(True, termios.TCOFLUSH)]


async def test_no_datagram_queues_behind_one_that_is_stuck(start, monkeypatch):
    bus, site = await start("udp", POINTS)
    await site.shows(p=0)
    monkeypatch.setattr("lines.modbus.channel.unsent_bytes", lambda _: 768)
    with pytest.raises(WriteFailed, match="have not left"):
        await site.write("p", 1)
    await site.polls(2)
    assert not bus.writes()

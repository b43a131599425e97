import asyncio
import time

import pytest

from kom.errors import KomError, WriteFailed, WriteTimeout
from tests.lines.modbus.site import load, point
from tests.lines.modbus.test_connections import hang_up
from tests.support.waiting import until

STATIONS = {
    "all": {"address": 0, "points": {"p": point("Co", 5, write_only=True)}},
    "s": {"address": 1, "points": {"p": point("Co", 0)}},
}


@pytest.mark.parametrize(
    ("transport", "echo"),
    [("rtu", False), ("rtu", True), ("ascii", False), ("rtu-over-tcp", False)],
)
async def test_a_broadcast_is_sent_once_and_the_bus_rests(start, transport, echo):
    bus, site = await start(transport, stations=STATIONS, turnaround="100ms", local_echo=echo)
    bus.echo = echo
    await site.shows(p=0)
    seen, began = site.history("p"), time.monotonic()
    with pytest.raises(WriteTimeout, match=r"broadcast.*may have taken effect"):
        await site.write("all.p", 7)
    await site.polls(2)
    (at,) = [n for n, each in enumerate(bus.seen) if each.unit == 0]
    assert bus.seen[at].pdu.hex(" ") == "06 00 05 00 07"
    assert bus.seen[at + 1].time - began >= 0.1
    assert (seen, site["all.p"].valid) == ([], False)
    assert (site.line.counters["timeouts"], site.line.counters["connects"]) == (0, 1)


async def test_broadcasts_alone_are_no_sign_of_a_dead_connection(start):
    _, site = await start("rtu-over-tcp", stations={"all": STATIONS["all"]}, turnaround="60ms")
    for value in range(4):
        with pytest.raises(WriteTimeout, match="broadcast"):
            await site.write("all.p", value)
    assert site.line.counters["connects"] == 1


@pytest.mark.parametrize("transport", ["tcp", "udp"])
async def test_unit_0_is_an_ordinary_unit_where_replies_are_numbered(start, transport):
    stations = {"s": {"address": 0, "points": {"p": point("Co", 0)}}}
    _, site = await start(transport, units=(0,), stations=stations)
    await site.write("p", 7)
    await site.polls(1)
    await site.shows(p=7)


@pytest.mark.parametrize("kind", ["Ci", "Co"])
def test_nothing_is_read_from_the_broadcast_address(tmp_path, kind):
    stations = {"all": {"address": 0, "points": {"p": point(kind, 0)}}}
    with pytest.raises(KomError, match="write_only: true"):
        load(tmp_path, stations=stations, device="ttyBUS")


def test_a_pulse_whose_end_would_be_repeated_for_ever_is_a_mistake(tmp_path):
    points = {"p": point("Do", "coil:0", write_only=True, pulse="1s")}
    with pytest.raises(KomError, match="pulse cannot be broadcast"):
        load(tmp_path, stations={"all": {"address": 0, "points": points}}, device="ttyBUS")


async def test_a_group_does_not_undo_a_broadcast(start):
    blind = {"write_only": True, "write_group": "g", "start_value": 9}
    points = {"x": point("Co", 5, **blind), "y": point("Co", 6, **blind)}
    stations = STATIONS | {"s": {"address": 1, "points": points}}
    bus, site = await start("rtu", stations=stations, turnaround="20ms", write_timeout="1s")
    await site.write("x", 100)
    with pytest.raises(WriteTimeout):
        await site.write("all.p", 0)
    assert (site["x"].valid, site["y"].valid) == (False, True)
    with pytest.raises(WriteFailed, match="no value for x"):
        await site.write("y", 1)
    assert len(bus.writes()) == 2


async def test_the_bus_rests_though_the_converter_hangs_up(start):
    bus, site = await start("rtu-over-tcp", stations=STATIONS, turnaround="400ms")
    await site.shows(p=0)
    began = time.monotonic()
    writing = asyncio.create_task(site.write("all.p", 7))
    await until(lambda: any(each.unit == 0 for each in bus.seen))
    hang_up(bus)
    with pytest.raises(WriteTimeout):
        await writing
    await site.polls(2)
    (at,) = [n for n, each in enumerate(bus.seen) if each.unit == 0]
    assert bus.seen[at + 1].time - began >= 0.4

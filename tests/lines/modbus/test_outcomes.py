"""What a write sends, what it carries along, and what its point shows afterwards."""

import asyncio

import pytest

from kom.errors import WriteFailed, WriteRejected
from tests.lines.modbus.site import QUICK, load, point
from tests.support.waiting import until

BITS = {"a": point("Do", 0, bit=0), "b": point("Do", 0, bit=1), "word": point("Co", 0)}


def show_writes_late(bus):
    """Until the test itself puts them into the register."""
    shown = bus.unit.registers[0]

    def script(seen, frame):
        if seen.function == 6:
            bus.unit.put(0, shown)
        bus.send(frame)

    bus.script = script


async def test_limits_apply_to_the_rounded_value(start):
    points = {"p": point("Ao", 0, scale=10, max=55), "f": point("Ao", 2, format="f32", max=0.1)}
    bus, site = await start("tcp", points)
    with pytest.raises(WriteRejected, match="above the maximum of 55"):
        await site.write("p", 55)
    await site.write("p", 54)
    await site.write("f", 0.1)
    assert bus.writes() == ["06 00 00 00 05", "10 00 02 00 02 04 3d cc cc cd"]


async def test_a_scaled_f32_has_no_binary_noise(start):
    points = {"in": point("Ai", 0, format="f32", scale=100)}
    points["out"] = point("Ao", 2, format="f32", scale=100, min=57, max=57, write_only=True)
    bus, site = await start("tcp", points)
    bus.unit.put(0, 0x3F11, 0xEB85)
    await site.write("out", 57)
    await site.shows(**{"in": 57, "out": 57})
    assert bus.writes() == ["10 00 02 00 02 04 3f 11 eb 85"]


async def test_a_write_that_never_left_is_not_done_and_leaves_its_point_alone(start):
    bus, site = await start("rtu", {"p": point("Co", 0)}, timeout="30s", write_timeout="50ms")
    await site.shows(p=0)
    held, seen = [], site.history("p")
    bus.script = lambda _, frame: held.append(frame)
    await until(lambda: held)
    with pytest.raises(WriteFailed, match="was not written"):
        await site.write("p", 1)
    assert (site["p"].valid, seen) == (True, [])


@pytest.mark.parametrize(
    ("unit", "output", "sent"),
    [
        (1, point("Co", 9), (1, "06 00 09 00 07")),
        (2, point("Co", 0), (2, "06 00 00 00 07")),
        (1, point("Co", 0, format="u32"), (1, "10 00 00 00 02 04 00 00 00 07")),
    ],
)
async def test_a_waiting_write_goes_to_the_target_of_a_reload(start, tmp_path, unit, output, sent):
    bus, site = await start("rtu", {"p": point("Co", 0)}, units=(1, 2), timeout="30s")
    await site.shows(p=0)
    held = []
    bus.script = lambda _, frame: held.append(frame)
    await until(lambda: held)
    write = asyncio.create_task(site.write("p", 7))
    await until(lambda: site.line.poller()._writes)
    stations = {"s": {"address": unit, "points": {"p": output}}}
    load(tmp_path, stations=stations, **QUICK, **bus.settings, timeout="30s")
    await site.reload()
    bus.script = None
    bus.send(held[0])
    await write
    assert [(s.unit, s.pdu.hex(" ")) for s in bus.seen if s.function > 4] == [sent]


async def test_a_written_value_is_commanded_until_it_is_read_back(start):
    points = {"p": point("Co", 0), "blind": point("Co", 5, write_only=True)}
    _, site = await start("tcp", points, poll="1h")
    await site.shows(p=0)
    seen = []
    site["p"].taps += (lambda each: seen.append((each.value, each.origin)),)
    await site.write("blind", 4)
    await site.write("p", 9)
    await until(lambda: site["p"].origin == "live")
    assert seen == [(9, "commanded"), (9, "live")]
    assert (site["blind"].value, site["blind"].origin) == (4, "commanded")


async def test_a_device_that_shows_a_write_late_is_read_until_it_does(start):
    bus, site = await start("tcp", {"p": point("Co", 0)}, poll="1h")
    await site.shows(p=0)
    show_writes_late(bus)
    await site.write("p", 9)
    await site.shows(p=0)
    bus.unit.put(0, 9)
    await site.shows(p=9)


async def test_a_crowded_bus_does_not_let_a_written_value_lapse(start):
    points = {f"p{n}": point("Ci", 2 * n + 2, poll=0) for n in range(100)}
    points["out"] = point("Co", 0, readback_timeout="800ms")
    bus, site = await start("tcp", points, poll="1h")
    await site.shows(out=0)
    bus.script = lambda _, frame: bus.send(frame, after=0.02)
    seen = site.history("out")
    await site.write("out", 9)
    await until(lambda: site["out"].origin == "live")
    assert set(seen) == {9}


@pytest.mark.parametrize(("first", "value", "word"), [("a", True, 0x83), ("word", 0x90, 0x92)])
async def test_a_bit_carries_an_earlier_write_that_does_not_show_yet(start, first, value, word):
    bus, site = await start("tcp", BITS)
    show_writes_late(bus)
    await site.write(first, value)
    bus.unit.put(0, 0x80)  # the device's own doing
    await site.write("b", True)
    assert bus.writes()[-1] == f"06 00 00 00 {word:02x}"


async def test_a_bit_that_the_device_has_shown_and_cleared_is_not_set_again(start):
    bus, site = await start("tcp", BITS, poll="1h")
    await site.write("a", True)
    await site.shows(word=1)
    bus.unit.put(0, 0)
    await site.write("b", True)
    assert bus.writes()[-1] == "06 00 00 00 02"


async def test_nor_is_one_that_it_has_ignored_for_the_readback_timeout(start):
    bus, site = await start("tcp", BITS | {"a": point("Do", 0, bit=0, readback_timeout="20ms")})
    show_writes_late(bus)
    await site.write("a", True)
    await site.polls(4)
    await site.write("b", True)
    assert bus.writes()[-1] == "06 00 00 00 02"


@pytest.mark.parametrize("declared_by", ["a", "word"])
async def test_a_marker_for_no_value_gives_no_neighbours(start, declared_by):
    marked = {declared_by: BITS[declared_by] | {"invalid_values": ["0xFFFF"]}}
    bus, site = await start("tcp", BITS | marked)
    bus.unit.put(0, 0xFFFF)
    with pytest.raises(WriteFailed, match="marker for no value"):
        await site.write("a", False)
    assert not bus.writes()


async def test_a_reading_from_before_two_writes_agrees_with_neither(start):
    bus, site = await start("tcp", BITS)
    show_writes_late(bus)
    for value in (True, False):
        await site.write("a", value)
    await site.polls(2)
    bus.unit.put(0, 1)
    await site.write("b", True)
    assert bus.writes()[-1] == "06 00 00 00 02"


async def test_a_written_bit_outlasts_a_reconnect(start):
    bus, site = await start("tcp", BITS | {"a": point("Do", 0, bit=0, readback_timeout="1m")})
    show_writes_late(bus)
    await site.write("a", True)
    bus.unplug()
    bus.plug()
    await until(lambda: site["a"].station.line.counters["connects"] == 2)
    await site.write("b", True)
    assert bus.writes()[-1] == "06 00 00 00 03"

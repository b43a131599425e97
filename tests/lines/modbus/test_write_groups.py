import asyncio

import pytest

from kom.config.problems import ConfigError
from kom.errors import WriteFailed, WriteRefused, WriteTimeout
from tests.lines.modbus.site import load, point
from tests.support.waiting import until


def member(address, kind="Co", **more):
    return point(kind, address, write_group="g", **more)


PAIR = {"a": member(0), "b": member(1)}
BLIND = {"a": member(0, write_only=True), "b": member(1, write_only=True)}


def pair(a, b):
    return "10 00 00 00 02 04 " + (a.to_bytes(2) + b.to_bytes(2)).hex(" ")


def ignore_writes(bus):
    answer = bus.unit.answer
    bus.unit.answer = lambda pdu: pdu[:5] if pdu[0] > 4 else answer(pdu)


async def together(site, **values):
    writes = (site.write(name, value) for name, value in values.items())
    return await asyncio.gather(*writes, return_exceptions=True)


async def test_the_others_are_read_just_before_and_not_over_a_write_only_one(start):
    points = {
        "a": member(0),
        "blind": member(1, write_only=True, start_value=7),
        "long": member(2, format="u32", order="CDAB"),
        "flag": member(4, "Do", bit=1),
    }
    bus, site = await start("rtu", points, poll="1h")
    await site.shows(a=0, long=0)
    bus.unit.put(0, 1, 2, 3, 4, 0x50)
    await site.write("flag", True)
    assert bus.writes() == ["10 00 00 00 05 0a 00 01 00 07 00 03 00 04 00 52"]
    assert set(bus.reads()) == {(0, 1), (2, 3)}


async def test_coils_go_in_function_15_and_carry_a_write_that_does_not_show_yet(start):
    bus, site = await start("tcp", {f"c{n}": member(f"coil:{n}", "Do") for n in range(10)})
    bus.unit.bits[8] = 1
    ignore_writes(bus)
    await site.write("c0", True)
    await site.write("c9", True)
    assert bus.writes() == ["0f 00 00 00 0a 02 01 01", "0f 00 00 00 0a 02 01 03"]


async def test_a_value_that_does_not_show_yet_is_carried_whole(start):
    bus, site = await start("tcp", PAIR)
    ignore_writes(bus)
    await site.write("a", 100)
    await site.polls(2)
    bus.unit.put(0, 80)  # bit by bit, 100 and 80 would make 116
    await site.write("b", 1)
    assert bus.writes()[-1] == pair(100, 1)


async def test_a_value_that_has_shown_is_the_devices_to_change(start):
    bus, site = await start("tcp", PAIR)
    await site.write("a", 100)
    await until(lambda: site["a"].origin == "live")
    bus.unit.put(0, 80)
    await site.write("b", 1)
    assert bus.writes()[-1] == pair(80, 1)


@pytest.mark.parametrize(
    ("other", "word"),
    [
        (member(1, invalid_values=["0xFFFF"]), 0xFFFF),
        (member(1, "Ao", format="f32"), 0x7FC0),
        (member(1, write_only=True), 0),
    ],
)
async def test_a_member_without_a_value_refuses_the_write_until_it_is_written_too(
    start, other, word
):
    bus, site = await start("tcp", PAIR | {"b": other}, write_timeout="600ms")
    bus.unit.put(1, word)
    with pytest.raises(WriteFailed, match="no value for b"):
        await site.write("a", 1)
    assert not bus.writes()
    first = asyncio.create_task(site.write("a", 2))
    await site.polls(2)
    await site.write("b", 3)
    await first
    assert (len(bus.writes()), bus.unit.registers[0]) == (1, 2)


async def test_write_only_members_carry_the_last_write_until_it_is_in_doubt(start):
    bus, site = await start("tcp", BLIND, timeout="100ms", write_timeout="400ms")
    await together(site, a=1, b=2)
    await site.write("a", 3)
    await site.write("b", 4)
    bus.script = lambda *_: None
    with pytest.raises(WriteTimeout):
        await site.write("a", 5)
    with pytest.raises(WriteFailed, match="no value for a"):
        await site.write("b", 6)
    assert bus.writes() == [pair(1, 2), pair(3, 2), pair(3, 4), pair(5, 4)]


async def test_a_write_right_behind_another_carries_it(start):
    bus, site = await start("tcp", BLIND)
    await together(site, a=1, b=2)
    bus.script = lambda _, frame: bus.send(frame, after=0.05)
    first = asyncio.create_task(site.write("a", 3))
    await until(lambda: len(bus.writes()) == 2)
    await site.write("b", 4)
    await first
    assert bus.writes()[-1] == pair(3, 4)


async def test_writes_that_share_a_request_share_its_outcome(start):
    bus, site = await start("tcp", BLIND, timeout="50ms")
    bus.unit.illegal.add(1)
    assert list(map(type, await together(site, a=1, b=2))) == [WriteRefused] * 2
    bus.script = lambda *_: None
    assert list(map(type, await together(site, a=1, b=2))) == [WriteTimeout] * 2
    assert len(bus.writes()) == 2


async def test_a_start_value_does_not_replace_a_held_value(start):
    points = BLIND | {"b": member(1, write_only=True, start_value=7)}
    bus, site = await start("tcp", points, write_timeout="200ms")
    site.writer.set_hold("l.s.b", 3)  # as after a restart
    with pytest.raises(WriteFailed, match=r"b \(held"):
        await site.write("a", 1)
    await asyncio.gather(site.write("a", 1), site.writer.write(site["b"], 9, 3))
    await together(site, a=2, b=8)
    assert bus.writes() == [pair(1, 9), pair(2, 9)]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"b": member(3)}, "gap at holding:1-2, between a and b"),
        ({"b": member("coil:1", "Do")}, "mixes coils and registers"),
        ({"b": member(1, "Ci")}, "is for outputs"),
        ({"b": member(1, "TxtO", format="string", length=123)}, "takes 124 addresses"),
        ({"b": point("Do", 0, bit=1)}, "lies within write_group g"),
        ({"b": member(0, write_only=True)}, "on one address"),
        ({"b": member(1, "Do", pulse="1s")}, "cannot be in a write_group"),
        ({"b": point("Co", 1, pulse="1s")}, "pulse is for a Do"),
    ],
)
def test_check_names_the_mistake(tmp_path, points, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, {"a": member(0), **points}, host="127.0.0.1")

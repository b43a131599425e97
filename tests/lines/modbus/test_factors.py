import asyncio
import itertools

import pytest

from kom.driver import Driver
from kom.errors import KomError, Outcome, WriteError
from tests.lines.modbus.site import load, point
from tests.support.waiting import until


def pair(value_at=0, factor_at=10, kind="Ai", **more):
    return {
        "v": point(kind, value_at, format="i16", scale_from="sf", **more),
        "sf": point("Ci", factor_at, format="i16", invalid_values=["0x8000"]),
    }


async def is_refused(site, name, value, reason):
    with pytest.raises(WriteError, match=reason) as refusal:
        await site.write(name, value)
    return refusal.value.outcome is Outcome.NOT_DONE


async def test_value_and_factor_share_a_read_across_a_gap(start):
    bus, site = await start("tcp", pair())
    for raw, power, value in [(33, -1, 3.3), (57, -2, 0.57), (-7, 0, -7), (11, 2, 1100)]:
        bus.unit.registers.update({0: raw & 0xFFFF, 10: power & 0xFFFF})
        await site.shows(v=value, sf=power)
    assert set(bus.reads()) == {(0, 11)}


@pytest.mark.parametrize("factor_at", [10, 500])
async def test_a_bad_factor_invalidates_its_value_alone(start, factor_at):
    bus, site = await start("tcp", pair(0, factor_at) | {"plain": point("Ci", 1)})
    bus.unit.put(0, 5, 6)
    for word, reason in [(0x8000, "marker"), (11, "11 is no power"), (0xFF00, "-256 is no power")]:
        bus.unit.put(factor_at, word)
        await site.fails("v", reason)
        assert site["v"].reason.startswith("its scale factor sf is invalid")
        assert site["plain"].valid
    bus.unit.put(factor_at, 1)
    await site.shows(v=50)


async def test_it_combines_with_scale_offset_deadband_and_markers(start):
    points = pair(scale=0.1, offset=1, deadband=0.5, invalid_values=[33])
    points["sf"] |= {"deadband": 5, "poll": "1m"}  # neither may hide a change from the value
    bus, site = await start("tcp", points)
    bus.unit.registers.update({0: 330, 10: 0xFFFF})
    await site.shows(v=4.3)
    bus.unit.put(0, 340)
    await site.polls(3)
    assert site["v"].value == 4.3
    bus.unit.put(10, 0)
    await site.shows(v=35)
    bus.unit.put(0, 33)
    await site.fails("v", "marker")


async def test_a_factor_is_its_points_value(start):
    points = pair() | {"sf": point("Ci", 10, bits="4-7", scale=-1)}
    bus, site = await start("tcp", points)
    bus.unit.registers.update({0: 1234, 10: 0xFF2F})
    await site.shows(v=12.34)


async def test_a_refused_gap_parts_only_the_values_beyond_it(start):
    points = {f"v{n}": point("Ai", n, scale_from="sf") for n in (0, 1, 2, 3, 7)}
    bus, site = await start("tcp", points | {"sf": point("Ci", 10)})
    bus.unit.illegal.add(5)
    bus.unit.put(0, 1, 2, 3, 4, 0, 0, 0, 8, 0, 0, 1)
    await site.shows(v0=10, v1=20, v2=30, v3=40, v7=80)
    await site.polls(6)
    bus.seen.clear()
    await site.polls(6)
    assert set(bus.reads()) == {(0, 4), (10, 1), (7, 4)}


async def test_a_gap_that_is_met_with_silence_is_left_out(start):
    bus, site = await start("tcp", pair(), timeout="40ms")
    bus.unit.registers.update({0: 33, 10: 0xFFFF})
    bus.script = lambda seen, frame: seen.count == 1 and bus.send(frame)
    await site.shows(v=3.3)
    await site.polls(6)
    bus.seen.clear()
    await site.polls(6)
    assert set(bus.reads()) == {(0, 1), (10, 1)}


async def test_a_device_that_was_only_off_gets_its_one_read(start):
    bus, site = await start("tcp", pair(), timeout="40ms")
    bus.script = lambda *_: None
    await until(lambda: (10, 1) in bus.reads())
    bus.script = None
    await site.polls(3)
    assert bus.reads()[-1] == (0, 11)


async def test_a_missing_factor_costs_its_own_values_until_it_appears(start):
    points = pair(0, 500) | {"w": point("Ai", 1, scale_from="sg"), "sg": point("Ci", 501)}
    bus, site = await start("tcp", points)
    bus.unit.illegal.add(500)
    bus.unit.put(0, 3, 4)
    await site.shows(w=4)
    await site.fails("v", "illegal data address")
    bus.unit.illegal.clear()
    await site.shows(v=3)


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
async def test_a_far_factor_that_changes_never_shows_a_wrong_value(start, transport):
    bus, site = await start(transport, pair(0, 500), poll=0)
    states = itertools.cycle([(2300, 0xFFFF), (230, 0), (23, 1)])
    requests, every = itertools.count(1), 7

    def change_range(_, frame):
        bus.send(frame)
        if next(requests) % every == 0:
            bus.unit.registers.update(zip((0, 500), next(states), strict=True))

    bus.script, shown = change_range, site.history("v")
    bus.unit.put(0, 230)
    await site.polls(30)
    assert shown == [230]
    every = 1
    await site.fails("v", "kept changing")
    assert shown == [230, None]


@pytest.mark.parametrize("more", [{}, {"write_group": "g"}])
async def test_a_write_uses_the_factor_of_that_moment(start, more):
    bus, site = await start("tcp", pair(kind="Ao", max=55, **more), poll="1m")
    await site.shows(v=0)
    bus.unit.put(10, 0xFFFE)
    await site.write("v", 0.57)
    assert (bus.unit.registers[0], site["v"].value) == (57, 0.57)
    bus.unit.put(10, 1)
    await site.write("v", 44)
    assert (bus.unit.registers[0], site["v"].value) == (4, 40)
    assert await is_refused(site, "v", 55, "60 is above the maximum")
    for word, reason in [(0xFFFC, "does not fit i16"), (0x8000, "marker"), (99, "no power")]:
        bus.unit.put(10, word)
        assert await is_refused(site, "v", 50, reason)
    bus.unit.illegal.add(10)
    assert await is_refused(site, "v", 50, "illegal data address")
    assert len(bus.writes()) == 2


async def test_a_group_scales_each_of_its_writes(start):
    points = pair(kind="Ao", write_group="g")
    points["w"] = point("Ao", 1, scale_from="sf", scale=2, write_group="g")
    bus, site = await start("tcp", points)
    bus.unit.put(10, 0xFFFF)
    await site.shows(sf=-1)
    await asyncio.gather(site.write("v", 3.3), site.write("w", 5))
    assert bus.writes() == ["10 00 00 00 02 04 00 21 00 19"]


def test_the_plan_keeps_pairs_whole_and_counts_far_factors(tmp_path):
    points = {f"p{n}": point("Ci", n) for n in range(8)} | pair(8, 12)
    points["far"] = point("Ai", "input:0", scale_from="sf")
    site = load(tmp_path, points, device="ttyBUS", max_registers=10, poll="100ms")
    rows = list(Driver(site).lines["l"].explain())
    assert [row.split()[2] for row in rows[1:-1]] == [
        "holding:0-7",
        "holding:8-12",
        "input:0",
        "holding:12",
    ]
    assert "50 requests a second, bus load 138%" in rows[-1]
    assert "need 138% of the bus" in site.notes[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v": point("Ai", 0, scale_from="sff")}, r"(?s)no point 'sff'.*did you mean sf"),
        ({"v": point("Ai", 0, scale_from="v")}, "cycle: v -> v"),
        ({"sf": point("Ci", 1, scale_from="v")}, "cycle: v -> sf -> v"),
        ({"sf": point("Di", 1)}, "not a number"),
        ({"sf": point("Co", 1, write_only=True)}, "must be read"),
        ({"v": point("TxtI", 0, scale_from="sf")}, "needs a numeric point"),
        ({"v": point("Ai", "coil:0", scale_from="sf")}, "is for registers"),
    ],
)
def test_mistakes_are_named(tmp_path, changes, message):
    with pytest.raises(KomError, match=message):
        load(tmp_path, pair() | changes, host="127.0.0.1")

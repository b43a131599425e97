"""What a write does to, or depends on, besides its own point."""

import pytest

from kom.config.problems import ConfigError
from kom.errors import WriteFailed
from tests.lines.modbus.site import load, point
from tests.lines.modbus.test_write_groups import ignore_writes, member, pair, together
from tests.support.waiting import until

PUMPS = {
    "a": point("Do", 0, bit=0, status_address="holding:10"),
    "b": point("Do", 0, bit=1, status_address="holding:10"),
}


@pytest.mark.parametrize(("command", "status"), [(0, 1), (1, 0)])
async def test_a_neighbour_is_not_commanded_against_its_status(start, command, status):
    bus, site = await start("tcp", PUMPS)
    bus.unit.put(0, command)
    bus.unit.put(10, status)
    await site.polls(2)
    await site.shows(a=bool(status))
    with pytest.raises(WriteFailed, match="would also command a,"):
        await site.write("b", True)
    assert bus.writes() == []
    bus.unit.put(0, status)
    await site.write("b", True)
    assert bus.writes() == [f"06 00 00 00 0{2 + status}"]


async def test_a_group_does_not_zero_a_member_whose_register_reads_as_zero(start):
    points = {"a": member(0, status_address="holding:10"), "b": member(1)}
    bus, site = await start("tcp", points, write_timeout="600ms")
    bus.unit.put(10, 50)
    await site.shows(a=50)
    with pytest.raises(WriteFailed, match="would also command a,"):
        await site.write("b", 7)
    assert await together(site, a=50, b=7) == [None, None]
    assert bus.writes() == [pair(50, 7)]


async def test_a_scaled_write_is_refused_until_its_written_factor_shows(start):
    points = {"f": point("Co", 0), "v": point("Ao", 1, scale_from="f")}
    bus, site = await start("tcp", points)
    ignore_writes(bus)
    await site.write("f", 1)
    with pytest.raises(WriteFailed, match="does not show yet"):
        await site.write("v", 50)
    bus.unit.put(0, 1)
    await site.write("v", 50)
    assert bus.writes() == ["06 00 00 00 01", "06 00 01 00 05"]


async def test_a_value_does_not_share_a_request_with_a_new_factor(start):
    bus, site = await start("tcp", {"f": member(0), "v": member(1, "Ao", scale_from="f")})
    await site.shows(v=0)
    for outcome in await together(site, f=1, v=50):
        assert "would change at once" in str(outcome)
    assert bus.writes() == []


async def test_a_marker_does_not_keep_a_masked_pulse_on(start):
    points = {
        "p": point("Do", 0, bit=0, pulse="200ms"),
        "word": point("Ci", 0, invalid_values=[0xFFFF]),
    }
    bus, site = await start("tcp", points, mask_write=True)
    await site.write("p", True)
    bus.unit.put(0, 0xFFFF)
    await until(lambda: len(bus.writes()) == 2)
    assert bus.writes()[1] == "16 00 00 ff fe 00 00"


def test_one_bit_of_status_cannot_show_a_larger_map(tmp_path):
    def mode(names):
        return {"m": point("TxtO", 0, status_address="coil:0", map=names)}

    load(tmp_path, mode({0: "off", 1: "on"}), host="127.0.0.1")
    with pytest.raises(ConfigError, match="only 0 and 1"):
        load(tmp_path, mode({0: "off", 1: "slow", 2: "fast"}), host="127.0.0.1")

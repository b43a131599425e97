import pytest

from kom.errors import WriteFailed, WriteTimeout
from tests.lines.modbus.site import point

BIT = {"p": point("Do", 0, bit=1)}


@pytest.mark.parametrize("transport", ["tcp", "rtu", "ascii"])
async def test_function_22_changes_the_one_register_that_holds_the_bit(start, transport):
    points = BIT | {"high": point("Do", 2, format="u32", order="CDAB", bit=31)}
    bus, site = await start(transport, points, mask_write=True)
    bus.unit.put(0, 0x50, 0, 0xFFFF, 0xFFFF)
    await site.write("p", True)
    await site.write("high", False)
    assert bus.writes() == ["16 00 00 ff fd 00 02", "16 00 03 7f ff 00 00"]


async def test_exception_01_leads_to_one_ordinary_write_and_is_remembered(start):
    bus, site = await start("rtu", BIT, mask_write=True)
    bus.unit.has_mask_write = False
    bus.unit.put(0, 0x50)
    await site.write("p", True)
    await site.write("p", False)
    assert bus.writes() == ["16 00 00 ff fd 00 02", "06 00 00 00 52", "06 00 00 00 50"]
    assert site.line.counters["mask_writes_refused"] == 1


async def test_silence_is_an_unknown_outcome_with_a_hint_and_no_second_write(start):
    bus, site = await start("tcp", BIT, mask_write=True, timeout="100ms")
    bus.script = lambda seen, frame: seen.function == 22 or bus.send(frame)
    with pytest.raises(WriteTimeout, match="mask_write: false"):
        await site.write("p", True)
    await site.polls(2)
    assert len(bus.writes()) == 1


async def test_a_marker_is_not_turned_into_a_value(start):
    points = BIT | {"word": point("Ci", 0, invalid_values=["0xFFFF"])}
    bus, site = await start("tcp", points, mask_write=True)
    bus.unit.put(0, 0xFFFF)
    with pytest.raises(WriteFailed, match="marker"):
        await site.write("p", False)
    assert not bus.writes()

import pytest

from kom.errors import WriteFailed
from tests.lines.modbus.site import point

FIELDS = {"mode": point("Co", 0, bits="4-7"), "flag": point("Do", 0, bit=0)}


async def test_a_field_that_does_not_show_yet_is_carried_whole(start):
    bus, site = await start("tcp", FIELDS)
    answer = bus.unit.answer
    bus.unit.answer = lambda pdu: pdu[:5] if pdu[0] > 4 else answer(pdu)
    await site.write("mode", 8)
    await site.polls(2)
    bus.unit.put(0, 0x8030)  # bit by bit, 8 and 3 would make 11
    await site.write("flag", True)
    assert bus.writes() == ["06 00 00 00 80", "06 00 00 80 81"]


async def test_function_22_takes_a_field_unless_it_lies_across_registers(start):
    points = FIELDS | {"wide": point("Co", 2, format="u32", bits="12-19")}
    bus, site = await start("tcp", points, mask_write=True)
    bus.unit.put(2, 0xF000, 0x0001)
    await site.write("mode", 5)
    await site.write("wide", 0xAB)
    assert bus.writes() == ["16 00 00 ff 0f 00 50", "10 00 02 00 02 04 f0 0a b0 01"]


@pytest.mark.parametrize("more", [{}, {"write_group": "g"}])
async def test_a_field_at_its_marker_can_be_written_but_not_carried(start, more):
    points = {
        "mode": FIELDS["mode"] | more | {"invalid_values": [15]},
        "flag": FIELDS["flag"] | more,
    }
    bus, site = await start("tcp", points, write_timeout="400ms")
    bus.unit.put(0, 0x00F2)
    with pytest.raises(WriteFailed, match="marker"):
        await site.write("flag", True)
    await site.write("mode", 1)
    await site.write("flag", True)
    assert (len(bus.writes()), bus.unit.registers[0]) == (2, 0x0013)

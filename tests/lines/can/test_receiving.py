import errno

import pytest

from kom.config.model import Mode
from kom.errors import WriteFailed
from tests.lines.can.site import ERROR, EXTENDED, REMOTE
from tests.support.waiting import until

TWO = """
    stations:
      s:
        address: 0x100
        points:
          low: {type: Ci, address: "0|16@1+"}
          high: {type: Ai, address: "55|16@0+", scale: 0.01}
      out: {address: 0x200, points: {x: {type: Co, address: "0|8@1+"}}}
    """
FRAME = "00 00 73 D9 FF 1D 06 C3"


def one_point(station, point):
    return f"stations:\n  s: {{{station}, points: {{p: {{{point}}}}}}}"


async def test_a_motorola_start_bit_is_the_most_significant_one(start):
    site = await start(TWO)
    await site.receive(0x100, FRAME)
    assert site.values("s") == {"low": 0, "high": 17.31}


async def test_a_short_frame_updates_what_fits_and_reading_goes_on(start):
    site = await start(TWO)
    await site.receive(0x100, FRAME)
    await site.receive(0x100, "0201")
    assert site.values("s") == {"low": 258}
    assert site["s.high"].reason == "the frame has only 2 bytes"
    await site.receive(0x100, FRAME)
    assert site["s.high"].valid


@pytest.mark.parametrize("can_id", [0x100 | REMOTE, 0x100 | EXTENDED, 0x101, 0x100 | ERROR])
async def test_other_frames_are_no_sign_of_life(start, can_id):
    site = await start(TWO)
    await site.receive(can_id, FRAME)
    assert (site.values("s"), site["s.low"].station.state) == ({}, "StCommErr")
    assert site.line.counters["received"] == 0


async def test_silence_invalidates(start):
    site = await start(one_point("address: 1, timeout: 30ms", 'type: Di, address: "0|1@1+"'))
    await site.receive(1, "01")
    await until(lambda: site["s.p"].reason == "no data for 0.03 s")
    assert site["s.p"].value is True


async def test_fd_floats_and_nan(start):
    site = await start("fd: true\n" + one_point("address: 1", 'type: Ai, address: "487|32@0f"'))
    await site.receive(1, "00" * 60 + "3fc00000")
    assert site.values("s") == {"p": 1.5}
    await site.receive(1, "00" * 60 + "7fc00000")
    assert "not a finite number" in site["s.p"].reason


async def test_a_multiplexer_without_a_dbc_file(start):
    point = 'type: Ci, address: "8|8@1-", multiplexer: "0|4@1+", multiplexer_value: 2'
    site = await start(one_point("address: 1", point))
    await site.receive(1, "f2fe")
    await site.receive(1, "0307")
    await site.receive(1, "03")
    assert site.values("s") == {"p": -2}


@pytest.mark.parametrize("sign_of_life", [(ERROR | 0x100, "00" * 8), (0x100, FRAME)])
async def test_bus_off_invalidates_refuses_writes_and_ends(start, sign_of_life):
    site = await start(TWO)
    await site.receive(0x100, FRAME)
    await site.receive(ERROR | 0x40, "00" * 8)
    assert "bus-off" in site["s.low"].reason
    with pytest.raises(WriteFailed, match="bus-off"):
        await site.write("out.x", 1)
    await site.receive(*sign_of_life)
    await site.write("out.x", 2)
    assert site.kernel.payloads() == ["0200000000000000"]
    assert site["out.x"].station.state == "StOn"


async def test_lesser_errors_are_named_and_leave_the_points(start):
    site = await start(TWO)
    await site.receive(0x100, FRAME)
    await site.receive(ERROR | 0x24, "0020000000000000")
    assert "no acknowledgement" in site.line.last_error
    assert "error passive" in site.line.last_error
    assert site["s.low"].valid


async def test_an_interface_that_goes_down_is_reopened(start):
    site = await start(TWO)
    await site.receive(0x100, FRAME)
    site.kernel.receive_errors = iter([errno.ENETDOWN])
    site.kernel.send(0x100, FRAME)
    await until(lambda: site.line.counters["connects"] == 2)
    assert (site.values("s"), site.line.last_error) == ({}, "lost can0: Network is down")
    await site.receive(0x100, FRAME)
    assert site["s.low"].valid


async def test_kernel_filters_follow_the_stations(start):
    site = await start(TWO)
    assert site.kernel.filters == [(0x100, 0x800007FF), (0x200, 0x800007FF)]
    assert list(site.line.explain())[-1].endswith("0x100/0x7FF, 0x200/0x7FF")
    site["s.low"].station.set_mode(Mode.OFF)
    assert site.kernel.filters == [(0x200, 0x800007FF)]


@pytest.mark.parametrize(
    ("station", "can_id", "is_for_it"),
    [
        ("pgn:61444", 0x0CF00400, True),
        ("pgn:61444", 0x18F00417, True),
        ("pgn:61444", 0x0DF00400, False),
        ("pgn:61444", 0x0EF00400, False),
        ("pgn:61444", 0x0CF00500, False),
        ("pgn:0x1F004", 0x0DF00400, True),
        ("pgn:61444, source: 0", 0x0CF00400, True),
        ("pgn:61444, source: 0", 0x0CF00401, False),
        ("pgn:0", 0x0C002103, True),
        ("pgn:0xEF00, destination: 5", 0x18EF0503, True),
        ("pgn:0xEF00, destination: 5", 0x18EFFF03, True),
        ("pgn:0xEF00, destination: 5", 0x18EF0603, False),
    ],
)
async def test_j1939_addresses(start, station, can_id, is_for_it):
    site = await start(one_point(f"address: {station}", 'type: Ci, address: "0|8@1+"'))
    await site.receive(can_id | EXTENDED, "07")
    assert site["s.p"].valid is is_for_it
    passes = any((can_id | EXTENDED) & mask == wanted for wanted, mask in site.kernel.filters)
    assert passes is is_for_it


@pytest.mark.parametrize(
    ("bits", "largest", "others"),
    [
        (2, "01", {"02": "error", "03": "not available"}),
        (8, "fa", {"fb": "parameter-specific", "fd": "reserved", "fe": "error", "ff": "not av"}),
        (16, "fffa", {"00fb": "parameter-specific", "12fe": "error", "00ff": "not available"}),
        (32, "fffffffa", {"000000fc": "reserved", "000000fe": "error", "000000ff": "not av"}),
    ],
)
async def test_j1939_special_values(start, bits, largest, others):
    site = await start(one_point("address: pgn:61444", f'type: Ci, address: "0|{bits}@1+"'))
    await site.receive(0x8CF00400, largest)
    assert site.values("s") == {"p": int.from_bytes(bytes.fromhex(largest), "little")}
    for data, meaning in others.items():
        await site.receive(0x8CF00400, data)
        assert meaning in site["s.p"].reason


async def test_two_sources_of_one_pgn_are_pointed_out(start):
    point = 'type: Ci, address: "0|8@1+", special_values: false'
    site = await start(one_point("address: pgn:61444", point))
    await site.receive(0x8CF00400, "01")
    await site.receive(0x8CF00401, "ff")
    assert site.values("s") == {"p": 255}
    assert "sources 0 and 1" in site.line.last_error


async def test_a_dbc_file_alone_gives_stations_and_points(start):
    site = await start("dbc: bus.dbc")
    assert list(site.line.stations) == ["Status", "Paged", "EEC1"]
    await site.receive(0x100, "c306410a00000000")
    assert site.values("Status") == {"Speed": 17.31, "Temp": 25, "Gear": "Drive", "Lamp": True}
    assert (site["Status.Temp"].config.unit, site["Status.Temp"].config.type) == ("°C", "Ai")
    assert site.line.stations["Status"].config.timeout == 10
    await site.receive(0x100, "c306410400000000")
    assert site["Status.Gear"].value == "4"
    await site.receive(0x200, "01020304")
    await site.receive(0x200, "02000105")
    assert site.values("Paged") == {"Page": 2, "A": 2, "B": 3, "C": 256, "Common": 5}
    await site.receive(0x98F00417, "ffffff6813ffffff")
    assert site.values("EEC1") == {"Rpm": 621}


async def test_a_points_scale_follows_the_files(start):
    point = "type: Ai, address: Temp, scale: 1.8, offset: 32"
    site = await start("dbc: bus.dbc\n" + one_point("address: Status", point))
    await site.receive(0x100, "00004d")
    assert site.values("s") == {"p": 98.6}

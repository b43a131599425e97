import struct

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kom.errors import BadValue
from kom.floats import shortest
from lines.modbus.formats import Codec, Format, Order
from tests.lines.modbus.site import point

LAYOUTS = [
    ("f32", "CDAB", "0000 4368", 232.0),
    ("f32", "ABCD", "4366 199a", 230.1),
    ("f32", "BADC", "6643 9a19", 230.1),
    ("f32", "DCBA", "9a19 6643", 230.1),
    ("u32", "CDAB", "5678 1234", 0x12345678),
    ("i32", "DCBA", "feff ffff", -2),
    ("u64", "CDAB", "0708 0506 0304 f102", 0xF102030405060708),
    ("i64", "BADC", "ffff ffff ffff fdff", -3),
    ("f64", "CDAB", "0000 0000 0000 3ff8", 1.5),
    ("i16", "ABCD", "fff6", -10),
    ("u16", "CDAB", "1234", 0x1234),
    ("u16", "BADC", "3412", 0x1234),
    ("bcd16", "ABCD", "0123", 123),
    ("bcd32", "CDAB", "5678 1234", 12345678),
    ("string", "CDAB", "4b4f 4d00", "KOM"),
    ("string", "BADC", "4f4b 004d", "KOM"),
]


async def test_every_layout_is_written_and_read_alike(start):
    points = {}
    for n, (form, order, _, value) in enumerate(LAYOUTS):
        kind = {float: "Ao", int: "Co", str: "TxtO"}[type(value)]
        more = {"format": form, "order": order} | ({"length": 2} if form == "string" else {})
        points[f"w{n}"] = point(kind, 4 * n, **more)
        points[f"r{n}"] = point(kind, f"input:{4 * n}", **more) | {
            "type": {"Ao": "Ai", "Co": "Ci", "TxtO": "TxtI"}[kind]
        }
    bus, site = await start("tcp", points, max_gap=3)
    for n, (_, _, wire, value) in enumerate(LAYOUTS):
        await site.write(f"w{n}", value)
        words = wire.split()
        assert [f"{bus.unit.registers[4 * n + at]:04x}" for at in range(len(words))] == words
        assert site[f"w{n}"].value == value
    await site.shows(**{f"r{n}": layout[3] for n, layout in enumerate(LAYOUTS)})


@given(st.integers(30 << 24, 150 << 23), st.booleans())
@example(0x4B7FFFFF, False)
def test_an_f32_becomes_the_shortest_decimal_with_the_same_bits(bits, negative):
    check_shortest(bits | negative << 31)


def test_powers_of_two_keep_their_bits():
    for exponent in range(255):
        check_shortest(exponent << 23)


def check_shortest(bits):
    data = bits.to_bytes(4)
    (exact,) = struct.unpack(">f", data)
    (short,) = shortest([exact], [bits >> 16])
    assert struct.pack(">f", short) == data
    if 1e-13 < abs(exact) < 2**23:
        decimals = (float(f"{exact:.{digits}g}") for digits in range(1, 10))
        best = next(each for each in decimals if struct.pack(">f", each) == data)
        assert len(repr(short)) <= len(repr(best))


@pytest.mark.parametrize("form", ["u32", "i32", "f32", "bcd32"])
@pytest.mark.parametrize("marker", ["0x80000000", "-2147483648"])
async def test_a_marker_invalidates_before_scaling(start, form, marker):
    bus, site = await start(
        "tcp", {"p": point("Ai", 0, format=form, scale=0.1, invalid_values=[marker])}
    )
    bus.unit.put(0, 0x8000, 0)
    await site.fails("p", "0x80000000, its marker for no value")
    bus.unit.put(0, 0, 0)
    await site.shows(p=0)


def test_a_decimal_marker_is_a_value():
    with pytest.raises(BadValue, match="marker"):
        Codec(Format.F32, Order.ABCD, 2, None, ("3.4028235e38",)).decode(b"\x7f\x7f\xff\xff")
    assert Codec(Format.BCD16, Order.ABCD, 1, None, ("16",)).decode(b"\x00\x10") == 10


async def test_a_bad_value_invalidates_its_point_alone(start):
    points = {name: point("Ai", 2 * n, format="f32") for n, name in enumerate("abc")}
    bus, site = await start("tcp", points | {"d": point("Ci", 6, format="bcd16")})
    await site.shows(a=0, b=0, c=0, d=0)
    bus.unit.put(0, 0x7FC0, 0, 0x4368, 0, 0xFF80, 0, 0x12A4)
    await site.shows(b=232)
    assert [site[name].reason for name in "acd"] == [
        "nan is not a finite number",
        "-inf is not a finite number",
        "0x12A4 is not a BCD number",
    ]


async def test_overlapping_values_bits_and_coils(start):
    points = {
        "whole": point("Ci", "40001", format="u32"),
        "low": point("Ci", "400002"),
        "bit": point("Di", 0, format="u32", bit=17),
        "first": point("Di", "00001"),
        "tenth": point("Di", "coil:9"),
        "since": point("TiA", 2, format="u32"),
    }
    bus, site = await start("tcp", points, max_gap=8)
    bus.unit.put(0, 2, 5, 0x6000, 0)
    bus.unit.bits[9] = 1
    await site.shows(
        whole=0x20005, low=5, bit=True, first=False, tenth=True, since=0x60000000 * 1000
    )
    assert set(bus.reads()) == {(0, 10), (0, 4)}

import struct

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kom.errors import BadValue, KomError, WriteError
from kom.floats import shortest
from lines.modbus.formats import Codec, Format, Order
from tests.lines.modbus.site import load, point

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
    ("chars", "CDAB", "0041 010d", "A\u010d"),
    ("chars", "BADC", "4100 0000", "A"),
    ("f16", "ABCD", "2e66", 0.1),
    ("f16", "BADC", "ff7b", 65504.0),
    ("u48", "CDAB", "0506 0304 f102", 0xF10203040506),
    ("i48", "ABCD", "ffff ffff fffe", -2),
    ("mod10k32", "CDAB", "162e 04d2", 12345678),
    ("mod10k64", "ABCD", "270f 0000 0001 0002", 9999000000010002),
    ("ipv4", "CDAB", "7f00 0001", "127.0.0.1"),
    ("mac", "ABCD", "0a0b 0c0d 0e0f", "0A:0B:0C:0D:0E:0F"),
]


async def test_every_layout_is_written_and_read_alike(start):
    points = {}
    for n, (form, order, _, value) in enumerate(LAYOUTS):
        kind = {float: "Ao", int: "Co", str: "TxtO"}[type(value)]
        more = {"format": form, "order": order} | (
            {"length": 2} if not Format(form).registers else {}
        )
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


def decoded(form, words, markers=()):
    data = bytes.fromhex(words)
    return Codec(Format(form), Order.ABCD, len(data) // 2, None, markers).decode(data)


@pytest.mark.parametrize(
    ("form", "words", "reason"),
    [
        ("string", "0041 0042", "format: chars"),
        ("string", "0041", "format: chars"),
        ("string", "4100 4200", "format: chars"),
        ("chars", "4142 4344", "format: string"),
        ("chars", "4100 4200", "order"),
        ("mod10k32", "0001 2710", "holds 10000"),
        ("mod10k64", "ffff 0000 0000 0000", "holds 65535"),
        ("f16", "7e00", "not a finite number"),
    ],
)
def test_what_does_not_fit_its_format_is_invalid(form, words, reason):
    with pytest.raises(BadValue, match=reason):
        decoded(form, words)


def test_short_and_cleared_strings_stay_valid():
    texts = [decoded("string", words) for words in ("0000 0000", "4100 0000", "0042 4344")]
    assert texts == ["", "A", ""]


def test_every_finite_f16_is_written_back_with_its_bits():
    codec = Codec(Format.F16, Order.ABCD, 1, None, ())
    for data in (bits.to_bytes(2) for bits in range(0x7C00)):
        assert codec.encode(codec.decode(data), may_round=False) == data


@pytest.mark.parametrize(
    ("form", "value"),
    [
        ("f16", 70000),
        ("u48", 2**48),
        ("i48", 2**47),
        ("mod10k32", 10**8),
        ("mod10k64", -1),
        ("chars", "ABC"),
        ("chars", "\U0001f600"),
        ("ipv4", "::1"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(form, value):
    codec = Codec(Format(form), Order.ABCD, Format(form).registers or 2, None, ())
    with pytest.raises(BadValue):
        codec.encode(value, may_round=False)


async def test_a_field_of_bits_is_read_and_written_alone(start):
    more = {"format": "i32", "order": "CDAB", "bits": "19-12", "invalid_values": [255, -2]}
    bus, site = await start("tcp", {"p": point("Co", 0, **more)})
    bus.unit.put(0, 0x5FFF, 0xFFFA)
    await site.shows(p=0xA5)
    await site.write("p", 0x12)
    assert bus.writes() == ["10 00 00 00 02 04 2f ff ff f1"]
    with pytest.raises(WriteError, match="does not fit bits 12-19"):
        await site.write("p", 256)
    bus.unit.put(0, 255, 0)  # a marker that fits the field says nothing of the whole
    await site.shows(p=0)
    bus.unit.put(0, 0xF000, 0xF)
    await site.fails("p", "255, its marker")
    bus.unit.put(0, 0xFFFE, 0xFFFF)
    await site.fails("p", "0xFFFFFFFE, its marker")


def test_vendors_spellings(tmp_path):
    meant = {"INT16": "i16", "UINT32": "u32", "FLOAT32": "f32", "WORD": "u16", "DWORD": "u32"}
    meant |= {"REAL": "f32", "S32": "i32", "double": "f64", "INT16U": "u16", "Uint 64": "u64"}
    points = {f"p{n}": point("Ai", 0, format=name) for n, name in enumerate(meant)}
    loaded = load(tmp_path, points, host="127.0.0.1").lines["l"].stations["s"].points
    assert [each.format for each in loaded.values()] == list(meant.values())


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"format": "INT"}, "write i16 or i32"),
        ({"format": "unsigned long"}, "write u32 or u64"),
        ({"format": "chars"}, "needs a length"),
        ({"bits": "4-Jul"}, "not a range of bits"),
        ({"bits": "8-16"}, "bits 0 to 15"),
        ({"bits": "0-3", "bit": 1}, "not both"),
        ({"bits": "0-3", "format": "mod10k32"}, "binary integer"),
    ],
)
def test_mistakes_are_named(tmp_path, more, message):
    with pytest.raises(KomError, match=message):
        load(tmp_path, {"p": point("Ci", 0, **more)}, host="127.0.0.1")

import gzip
import struct
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kom.errors import BadValue
from kom.floats import shortest_one
from kom.times import from_datetime
from lines.sparkplug.datatypes import INTEGERS, DataType, read_value, write_value
from lines.sparkplug.host.sequence import Sequencer
from lines.sparkplug.payloads import COMPRESSED, decode
from lines.sparkplug.schema import Payload
from tests.lines.sparkplug.edge import double, encode, metric


def carrying(**field):
    return Payload().metrics.add(**field)


@pytest.mark.tck("payloads-metric-datatype-value")
@pytest.mark.parametrize(
    ("kind", "field", "carried", "value"),
    [
        ("INT16", "int_value", 4294967209, -87),
        ("INT16", "int_value", 65449, -87),
        ("INT8", "int_value", 0xE9, -23),
        ("INT32", "int_value", 2**31, -(2**31)),
        ("INT64", "long_value", 2**64 - 2, -2),
        ("UINT8", "int_value", 255, 255),
        ("UINT32", "int_value", 4000000000, 4000000000),
        ("UINT32", "long_value", 4000000000, 4000000000),
        ("UINT64", "long_value", 2**64 - 1, 2**64 - 1),
        ("FLOAT", "float_value", 230.1, 230.1),
        ("UUID", "string_value", "a-b", "a-b"),
        ("INT8_ARRAY", "bytes_value", "e9 7b", [-23, 123]),
        ("INT16_ARRAY", "bytes_value", "fe ff 02 01", [-2, 258]),
        ("INT32_ARRAY", "bytes_value", "fe ff ff ff 01 00 00 00", [-2, 1]),
        ("INT64_ARRAY", "bytes_value", "fe ff ff ff ff ff ff ff", [-2]),
        ("UINT8_ARRAY", "bytes_value", "01 ff", [1, 255]),
        ("UINT16_ARRAY", "bytes_value", "01 00 fe ff", [1, 65534]),
        ("UINT32_ARRAY", "bytes_value", "00 28 6b ee", [4000000000]),
        ("UINT64_ARRAY", "bytes_value", "01 00 00 00 00 00 00 80", [2**63 + 1]),
        ("FLOAT_ARRAY", "bytes_value", "00 00 c0 3f 00 00 00 c0", [1.5, -2.0]),
        ("DOUBLE_ARRAY", "bytes_value", "00 00 00 00 00 00 f8 3f", [1.5]),
        ("BOOLEAN_ARRAY", "bytes_value", "09 00 00 00 b0 80", [1, 0, 1, 1, 0, 0, 0, 0, 1]),
        ("STRING_ARRAY", "bytes_value", "61 62 00 00 c3 a9 00", ["ab", "", "é"]),
    ],
)
def test_values(kind, field, carried, value):
    carried = bytes.fromhex(carried) if field == "bytes_value" else carried
    assert read_value(DataType[kind], carrying(**{field: carried})) == value


def test_a_date_time_array():
    wire = carrying(bytes_value=bytes.fromhex("00 68 e5 cf 8b 01 00 00"))
    assert list(map(from_datetime, read_value(DataType.DATE_TIME_ARRAY, wire))) == [1700000000000]


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        ("INT16_ARRAY", {"bytes_value": b"abc"}),
        ("BOOLEAN_ARRAY", {"bytes_value": b"\xff\xff\xff\xff\0"}),
        ("UINT8_ARRAY", {"bytes_value": bytes(100_001)}),
        ("STRING_ARRAY", {"bytes_value": b"\xff\0"}),
        ("DATE_TIME", {"long_value": 2**63}),
        ("FLOAT", {"int_value": 1}),
    ],
)
def test_values_that_make_no_sense(kind, field):
    with pytest.raises(BadValue):
        read_value(DataType[kind], carrying(**field))


@given(st.sampled_from(sorted(INTEGERS)), st.integers(-(2**64), 2**65) | st.integers(-300, 300))
def test_an_integer_comes_back_or_is_refused(kind, number):
    bits, signed = INTEGERS[kind]
    wire = carrying()
    if number in (range(-(2 ** (bits - 1)), 2 ** (bits - 1)) if signed else range(2**bits)):
        write_value(wire, kind, number)
        assert read_value(kind, wire) == number
    else:
        with pytest.raises(BadValue):
            write_value(wire, kind, number)


@given(st.floats(width=32, allow_nan=False))
def test_a_shortened_float_is_the_same_float(number):
    assert struct.unpack("f", struct.pack("f", shortest_one(number))) == (number,)


def test_payloads_of_tahus_encoder():
    data = bytes.fromhex(
        "08e807121e100118e80720094a100a075175616c6974791205080318f403650000c03f1801"
    )
    payload, is_plain = decode(data, 1000, 10)
    assert (payload.seq, payload.metrics[0].float_value, is_plain) == (1, 1.5, False)
    payload, is_plain = decode(bytes.fromhex("121220108a010d0801120161180322040a020805"), 1000, 10)
    assert (read_value(DataType.DATA_SET, payload.metrics[0]), is_plain) == ((["a"], [[5]]), True)


@pytest.mark.parametrize("flag", ["is_null", "is_historical", "is_transient"])
@pytest.mark.parametrize("is_set", [False, True])
def test_one_flag_among_many_metrics_is_noticed(flag, is_set):
    data = encode(double("a", 1, **{flag: is_set}), double("b", 1, **{flag: False}))
    assert decode(data, 1000, 10)[1] is not is_set


def compressed(body, algorithm=None):
    named = [metric("algorithm", "STRING", string_value=algorithm)] if algorithm else []
    return encode(*named, uuid=COMPRESSED, body=body)


@pytest.mark.parametrize(
    ("pack", "algorithm"),
    [(zlib.compress, None), (zlib.compress, "DEFLATE"), (gzip.compress, "gzip")],
)
def test_compression(pack, algorithm):
    payload, _ = decode(compressed(pack(encode(double("a", 1), seq=7)), algorithm), 1000, 10)
    assert (payload.seq, payload.metrics[0].name) == (7, "a")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (compressed(zlib.compress(bytes(10**7))), "inflates to more than 1000 bytes"),
        (compressed(zlib.compress(encode(seq=1))[:-3]), "cut short"),
        (compressed(b"x", "LZ4"), "neither"),
        (compressed(zlib.compress(compressed(b""))), "twice"),
        (b"\x12\x00" * 10**6, "more than 50 metrics"),
        (b"\xff\xff", "not a Sparkplug B message"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_limits(data, cause):
    with pytest.raises(BadValue, match=cause):
        decode(data, 1000, 50)


@pytest.mark.tck("payloads-sequence-num-incrementing")
@given(st.integers(0, 255), st.permutations(range(1, 40)))
def test_any_order_of_arrival_comes_out_in_sequence(first, order):
    sequence = Sequencer()
    sequence.restart(first)
    due = [item for step in order for item in sequence.offer((first + step) % 256, step, 1)]
    assert (due, sequence.has_gap, sequence.held_size) == (list(range(1, 40)), False, 0)

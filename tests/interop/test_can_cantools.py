"""Decoding and encoding, checked against cantools on generated DBC files."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kom.driver import Driver
from lines.can.image import FrameImage
from tests.lines.can.site import load

cantools = pytest.importorskip("cantools")


@st.composite
def messages(draw):
    size = draw(st.sampled_from([1, 3, 8, 12, 64]))
    is_float = size >= 8 and draw(st.integers(0, 3)) == 0
    length = draw(st.sampled_from([32, 64]) if is_float else st.integers(1, min(64, 8 * size)))
    first = draw(st.integers(0, 8 * size - length))
    is_little, sign = draw(st.booleans()), draw(st.sampled_from("+-"))
    factor, offset = draw(st.sampled_from([(1, 0), (0.1, 0), (0.125, -40), (-2, 0.5)]))
    bits = f"{first if is_little else first ^ 7}|{length}@{int(is_little)}{sign}"
    dbc = f'VERSION ""\nBO_ 1 M: {size} E\n SG_ S : {bits} ({factor},{offset}) [0|0] "" E\n'
    if is_float:
        dbc += f"SIG_VALTYPE_ 1 S : {length // 32};\n"
    frames = st.binary(min_size=size, max_size=size)
    return dbc, draw(frames), draw(frames)


@settings(max_examples=250)
@given(messages())
def test_signals_agree_with_cantools(tmp_path, case):
    dbc, data, other = case
    message = cantools.database.load_string(dbc, "dbc").get_message_by_name("M")
    driver = Driver(load(tmp_path, "dbc: bus.dbc\nfd: true", dbc))
    point = driver.table.get("l.M.S")
    for frame in (other, data):  # the second takes the shortcut
        driver.lines["l"].on_frames([(1, frame)])
    expected = message.decode(data)["S"]
    if not math.isfinite(expected):
        assert not point.valid
        return
    if abs(expected) < 1e300:
        assert point.valid
        exact = isinstance(point.value, int)
        assert point.value == (expected if exact else pytest.approx(expected, rel=1e-12))

    raw = message.decode(data, scaling=False)["S"]
    image = FrameImage(point.station.config, ())
    image.received(other)
    written = image.with_signal(point.config.signal, point.config.signal.bits.encode(raw))
    assert message.decode(written, scaling=False)["S"] == raw
    ours = message.encode({"S": raw}, scaling=False, strict=False)
    signal = message.signals[0]
    signal_bits = cantools.database.load_string(
        dbc.split("SIG_VALTYPE_")[0].replace("- (", "+ ("), "dbc"
    ).encode_message("M", {"S": 2**signal.length - 1}, scaling=False, strict=False)
    kept = int.from_bytes(other) & ~int.from_bytes(signal_bits)
    assert int.from_bytes(written) == kept | int.from_bytes(ours)


NESTED = """VERSION ""
BO_ 1 M: 4 E
 SG_ Outer M : 0|2@1+ (1,0) [0|0] "" E
 SG_ Inner m1M : 2|1@1+ (1,0) [0|0] "" E
 SG_ A m0 : 8|8@1+ (1,0) [0|0] "" E
 SG_ B m0 : 15|12@0- (1,0) [0|0] "" E
 SG_ C m1 : 8|16@1+ (1,0) [0|0] "" E
SG_MUL_VAL_ 1 Inner Outer 1-1;
SG_MUL_VAL_ 1 A Outer 0-0, 2-3;
SG_MUL_VAL_ 1 B Inner 0-0;
SG_MUL_VAL_ 1 C Inner 1-1;
"""


@settings(max_examples=60)
@given(st.integers(0, 7), st.binary(min_size=3, max_size=3))
def test_nested_multiplexing_agrees_with_cantools(tmp_path, selectors, rest):
    data = bytes([selectors]) + rest
    line = Driver(load(tmp_path, "dbc: bus.dbc", NESTED)).lines["l"]
    line.on_frames([(1, data)])
    values = {each.short_name: each.value for each in line.stations["M"].points if each.valid}
    assert values == cantools.database.load_string(NESTED, "dbc").decode_message(1, data)

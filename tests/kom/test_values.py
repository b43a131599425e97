from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kom import times
from kom.conversion import conversion_for, round_half_up
from kom.errors import BadValue
from kom.values import NUMERIC_KINDS, PointType, presented


def read(point_type, raw, scale=1.0, offset=0.0, markers=()):
    point_type = PointType(point_type)
    value = conversion_for(point_type, scale, offset, markers).from_raw(raw)
    return presented(point_type.kind, value)


@pytest.mark.parametrize(
    ("point_type", "raw", "expected"),
    [
        ("Ai", "21.5", 21.5),
        ("Ai", " -1e3\n", -1000.0),
        ("Ai", 7, 7.0),
        ("Ci", "007", 7),
        ("Ci", 21.0, 21),
        ("Ci", "0x1F", 31),
        ("Ci", str(2**64 - 1), 2**64 - 1),
        ("Ci", True, 1),
        ("Di", "ON", True),
        ("Di", "off", False),
        ("Di", 1, True),
        ("Di", "true", True),
        ("Di", "0.0", False),
        ("TxtI", 5, "5"),
        ("TxtI", True, "true"),
        ("TxtI", {"a": [1]}, '{"a":[1]}'),
        ("TiA", "2021-09-14T06:32:07.507569+00:00", "2021-09-14T06:32:07.507Z"),
        ("TiA", "2021-09-14 08:32:07+02:00", "2021-09-14T06:32:07.000Z"),
        ("TiA", 1648731311, "2022-03-31T12:55:11.000Z"),
        ("TiA", 1648731311123, "2022-03-31T12:55:11.123Z"),
        ("TiA", 2**32, "2106-02-07T06:28:16.000Z"),
        ("TiR", "500ms", 0.5),
        ("TiR", "1:02:03", 3723.0),
        ("TiR", 90, 90.0),
        ("Qi", "Trans", 0),
        ("Qi", False, 1),
        ("Qi", "on", 2),
        ("Qi", 3, 3),
    ],
)
def test_values_are_read_as_a_person_would(point_type, raw, expected):
    value = read(point_type, raw)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("point_type", "raw", "reason"),
    [
        ("Ai", "warm", "'warm' is not a number"),
        ("Ai", "1_0", "not a number"),
        ("Ai", "21,5", "not a number"),
        ("Ai", "", "not a number"),
        ("Ai", float("nan"), "not a finite number"),
        ("Ai", "1e999", "not a finite number"),
        ("Ai", "9" * 390, "too large"),
        ("Ai", None, "null"),
        ("Ai", [1], "an array is not a number"),
        ("Ci", 21.5, "not a whole number"),
        ("Ci", 1e20, "too large"),
        ("Ci", str(2**64), "64 bits"),
        ("Di", "maybe", "not on/off"),
        ("Di", 2, "not on/off"),
        ("TxtI", "\ud800", "not valid Unicode"),
        ("TiA", "yesterday", "not an ISO 8601 time"),
        ("TiA", -5, "between the years"),
        ("TiA", True, "not a time"),
        ("TiR", "soon", "not a duration"),
        ("Qi", 4, "not 0-3"),
    ],
)
def test_what_is_no_such_value_is_refused_with_the_reason(point_type, raw, reason):
    with pytest.raises(BadValue, match=reason):
        read(point_type, raw)


@given(
    st.sampled_from(PointType),
    st.sampled_from([1.0, 0.1, 1e300]),
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.lists(st.none())),
)
def test_any_raw_value_gives_a_value_or_a_reason(point_type, scale, raw):
    try:
        value = read(point_type, raw, scale if point_type.kind in NUMERIC_KINDS else 1.0)
    except BadValue as error:
        assert 0 < len(str(error)) < 600
    else:
        assert isinstance(value, bool | int | str) or value - value == 0


@pytest.mark.parametrize(
    ("raw", "scale", "offset", "expected"),
    [(1731, 0.01, 0, 17.31), (3, 0.1, 0, 0.3), (2931, 0.1, -273.15, 19.95), ("4", -0.125, 1, 0.5)],
)
def test_scaling_adds_no_binary_noise(raw, scale, offset, expected):
    assert read("Ai", raw, scale, offset) == expected


def test_a_scaled_integer_is_rounded_and_stays_exact():
    assert [read("Ci", raw, 0.1) for raw in (24, 25, -25)] == [2, 3, -3]
    assert read("Ci", 2**60 + 1, 1.0, 1.0) == 2**60 + 2
    assert round_half_up(0.49999999999999994) == 0


@given(st.integers(-(2**31), 2**31), st.sampled_from([0.1, 0.001, 0.125, 3.0, -0.05]))
def test_writing_a_read_value_gives_the_raw_value_back(raw, scale):
    conversion = conversion_for(PointType.AO, scale, -40.5, ())
    assert conversion.to_raw(conversion.from_raw(raw)) == raw


@pytest.mark.parametrize("raw", [-999, -999.0, "-999.0", 32768, " n/a"])
def test_markers_apply_before_scaling(raw):
    with pytest.raises(BadValue, match="marker"):
        read("Ai", raw, 0.1, markers=("-999", "0x8000", "n/a"))
    assert read("Ai", -9990, 0.1, markers=("-999",)) == -999


@pytest.mark.parametrize("hour", [0, 1])
def test_the_hour_that_comes_twice_is_the_one_nearer_to_now(monkeypatch, hour):
    true_time = times.from_datetime(datetime(2025, 10, 26, hour, 30, tzinfo=UTC))
    monkeypatch.setattr(times, "now", lambda: true_time + 2000)
    local = datetime.fromisoformat("2025-10-26 02:30")
    assert times.from_datetime(local, ZoneInfo("Europe/Bratislava")) == true_time

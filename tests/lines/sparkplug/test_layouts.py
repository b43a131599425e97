"""Whatever the direct reader or a learnt layout reads must be what protobuf reads."""

from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from kom.config.loader import load_site
from kom.driver import Driver
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.host import direct, layouts
from tests.lines.mqtt.site import line_yaml
from tests.lines.sparkplug.edge import encode
from tests.support.clock import on_virtual_time
from tests.support.running import write_site

METRICS = [
    (DataType.FLOAT, "float_value", st.floats(width=32)),
    (DataType.INT16, "int_value", st.sampled_from([0, 1, 200, 300, 65449, 4294967209])),
    (DataType.STRING, "string_value", st.sampled_from(["ab", "é", "cd"])),
    (DataType.DOUBLE, "double_value", st.floats()),
    (DataType.INT64, "long_value", st.sampled_from([2**64 - 1, 2**63, 2**63 + 5])),
    (DataType.BOOLEAN, "boolean_value", st.booleans()),
]
STAMPS = st.lists(st.sampled_from([2**40, 2**40 + 1]), min_size=7, max_size=7)
DAMAGE = st.none() | st.tuples(st.integers(0, 200), st.integers(0, 255))
LEFT_OUT = st.just(()) | st.just(()) | st.sets(st.integers(0, 5), max_size=5)
MESSAGES = st.lists(
    st.tuples(st.tuples(*(values for *_, values in METRICS)), STAMPS, DAMAGE, LEFT_OUT),
    min_size=6,
    max_size=12,
)
SITE = """
payload_type: sparkplug
reorder_timeout: 0
stations: {s: {address: G/N, discover: %s, points: {
  a: {type: Ai, address: SA=m0}, b: {type: Ai, address: SA=m0, scale: 2}}}}
"""


def packets(messages, key, stamped):
    declared = [
        {"name": f"m{n}", "alias": n, "datatype": kind, "is_null": True}
        for n, (kind, *_) in enumerate(METRICS)
    ]
    yield "spBv1.0/G/NBIRTH/N", encode(*declared, seq=0), 0, 0
    for seq, (values, stamps, damage, left_out) in enumerate(messages, start=1):
        metrics = [
            {key: declared[n][key], field: values[n], "timestamp": stamps[n] if stamped else None}
            for n, (_, field, _) in enumerate(METRICS)
        ]
        metrics = [each for n, each in enumerate(metrics) if n not in left_out]
        data = bytearray(encode(*metrics, seq=seq, timestamp=stamps[-1]))
        if damage and seq > 2:
            data[damage[0] % len(data)] = damage[1]
        yield "spBv1.0/G/NDATA/N", bytes(data), 0, 0


def states_after_each(site, messages):
    driver, states = Driver(site), []
    for message in messages:
        driver.lines["l"].on_messages([message])
        states.append([point.describe() for point in driver.table])
    return states


def test_layouts_and_protobuf_agree(tmp_path, monkeypatch):
    monkeypatch.setattr("kom.times.now", lambda: 5)
    sites = [load_site(write_site(line_yaml(SITE % flag), tmp_path)) for flag in (True, False)]

    @settings(max_examples=250)
    @given(st.sampled_from(sites), MESSAGES, st.sampled_from(["name", "alias"]), st.booleans())
    @on_virtual_time
    async def compare(site, messages, key, stamped):
        sent = list(packets(messages, key, stamped))
        with mock.patch.object(direct, "read", return_value=None):
            expected = states_after_each(site, sent)
        assert states_after_each(site, sent) == expected
        with mock.patch.object(layouts, "learn"):
            assert states_after_each(site, sent) == expected

    original = layouts.Layout.apply
    with (
        mock.patch.object(layouts.Layout, "apply", autospec=True, side_effect=original) as learnt,
        mock.patch.object(direct, "apply", side_effect=direct.apply) as unlearnt,
    ):
        compare()
    assert (
        min(learnt.call_count, unlearnt.call_count) > 100
    )  # or the comparison would prove nothing

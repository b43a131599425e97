"""The edge's own encoder gives the very bytes that protobuf does."""

from hypothesis import given, settings
from hypothesis import strategies as st

from kom.errors import BadValue
from kom.keeping import Record
from kom.values import Kind, PointType
from lines.sparkplug.datatypes import DataType, write_value
from lines.sparkplug.edge import encoding
from lines.sparkplug.edge.catalogue import Device, Metric
from lines.sparkplug.edge.samples import SampleEncoder
from lines.sparkplug.schema import Payload

quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)
TEXTS = st.text(max_size=5) | st.text(max_size=5).map(lambda text: text * 60)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
VALUES = FLOATS | st.integers(-(2**63), 2**64 - 1) | st.booleans() | TEXTS | st.lists(FLOATS)
TIMES = st.sampled_from([0, 2**35 - 1, 2**35, 2**40, 2**42 - 1, 2**42]) | st.integers(0, 2**48)
TYPES = [DataType[name] for name in ("DOUBLE", "DOUBLE", "INT64", "BOOLEAN", "STRING", "DATE_TIME")]
METRICS = st.builds(
    Metric,
    device=st.just(Device("d", None)),
    name=TEXTS,
    alias=st.integers(1, 10**6),
    datatype=st.sampled_from(TYPES),
    kind=st.just(Kind.FLOAT),
    unit=st.none() | TEXTS,
    point=st.none(),
    head=st.just(b""),
)
REASONS = st.sampled_from([None, None, None, "stale", "link down: x", "unfit"])
SAMPLES = st.tuples(st.integers(0, 1), TIMES, FLOATS | VALUES, REASONS, st.booleans())


def fill(wire, metric, time, value, reason):
    wire.timestamp = time
    try:
        if reason is None:
            write_value(wire, metric.datatype, value)
            return
    except BadValue:
        pass
    wire.is_null = True
    wire.properties.keys.append("Quality")
    wire.properties.values.add(type=3, int_value=500 * (reason in ("stale", "link down: x")))


@quick
@given(
    st.tuples(METRICS, METRICS), st.lists(SAMPLES, max_size=6), st.booleans(), st.booleans(), TIMES
)
def test_data(metrics, samples, use_aliases, datatype_in_data, now):
    expected, records = Payload(timestamp=now, seq=now % 256), []
    for number, (index, time, value, reason, is_past) in enumerate(samples * 2, 1):
        metric, value = metrics[index], None if reason else value
        records.append(Record(number, str(index), PointType.AI, time, value, reason, is_past))
        wire = expected.metrics.add(
            **({"alias": metric.alias} if use_aliases else {"name": metric.name}),
            datatype=metric.datatype if datatype_in_data else None,
            is_historical=is_past or number <= 2 or None,
        )
        fill(wire, metric, time, value, reason)
    encoder = SampleEncoder(use_aliases=use_aliases, datatype_in_data=datatype_in_data)
    encoded = encoder.many([metrics[int(each.name)] for each in records], records, born_at=2)
    assert encoding.payload(now, b"".join(encoded), now % 256) == expected.SerializeToString()


@quick
@given(METRICS, TIMES, VALUES, REASONS, st.booleans())
def test_births(metric, time, value, reason, use_aliases):
    expected, alias = Payload(), metric.alias if use_aliases else None
    wire = expected.metrics.add(name=metric.name, alias=alias, datatype=metric.datatype)
    fill(wire, metric, time, value, reason)
    if metric.unit:
        wire.properties.keys.append("engUnit")
        wire.properties.values.add(type=12, string_value=metric.unit)
    encoder = SampleEncoder(use_aliases=use_aliases, datatype_in_data=False)
    assert encoder.for_birth(metric, time, value, reason) == expected.SerializeToString()


def test_padding_is_a_body_of_the_size_asked_for():
    for size in (*range(1, 140), *range(16_380, 16_395)):
        padding = encoding.padding(size)
        assert size <= len(padding) <= size + 1
        assert Payload.FromString(padding).HasField("body")

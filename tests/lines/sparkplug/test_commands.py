import pytest

from kom.errors import WriteFailed, WriteRejected
from tests.lines.sparkplug.edge import double, metric
from tests.support.waiting import until

tck = pytest.mark.tck


def output(kind, address, more=""):
    return f'p: {{type: {kind}, address: "{address}"{more}}}'


@tck(
    "topics-dcmd-mqtt",
    "payloads-dcmd-seq",
    "topics-dcmd-timestamp",
    "operational-behavior-data-commands-dcmd-metric-value",
)
@pytest.mark.parametrize(
    ("number", "label", "kind", "value", "field", "carried"),
    [
        (1, "Int8", "Co", -23, "int_value", 0xFFFFFFE9),
        (2, "Int16", "Co", -87, "int_value", 4294967209),
        (3, "Int32", "Ao", 0, "int_value", 0),
        (4, "Int64", "Co", -2, "long_value", 2**64 - 2),
        (5, "UInt8", "Do", True, "int_value", 1),
        (6, "UInt16", "Co", 65535, "int_value", 65535),
        (7, "UInt32", "Co", 4000000000, "int_value", 4000000000),
        (8, "UInt64", "Co", 2**64 - 1, "long_value", 2**64 - 1),
        (9, "Float", "Ao", 1.5, "float_value", 1.5),
        (10, "Double", "ToR", "100ms", "double_value", 0.1),
        (11, "Boolean", "Do", False, "boolean_value", False),
        (12, "String", "TxtO", "é", "string_value", "é"),
        (13, "DateTime", "ToA", "2022-03-31T12:55:11Z", "long_value", 1648731311000),
        (14, "Text", "TxtO", "", "string_value", ""),
    ],
)
async def test_every_simple_type(start, number, label, kind, value, field, carried):
    edge = await start(output(kind, f"ST={label};SA=x"))
    topic, payload = await edge.command("dev.p", value)
    (sent,) = payload.metrics
    assert (topic, payload.HasField("seq"), payload.timestamp > 0) == (
        "spBv1.0/G/DCMD/N/D",
        False,
        True,
    )
    assert (sent.name, sent.datatype, sent.WhichOneof("value")) == ("x", number, field)
    assert getattr(sent, field) == carried


@tck("payloads-alias-data-cmd-requirement", "operational-behavior-data-commands-ncmd-metric-name")
@pytest.mark.parametrize(("by_name", "key"), [(False, ("", 9)), (True, ("x", 0))])
async def test_the_birth_gives_type_alias_and_field(start, by_name, key):
    stations = f"s: {{address: G/N, points: {{{output('Ao', 'SA=x', ', scale: 0.1')}}}}}"
    edge = await start(settings=f"commands_by_name: {by_name}", stations=stations)
    with pytest.raises(WriteRejected, match="no birth has given its type"):
        await edge.write("s.p", 1)
    await edge.node_birth(metric("x", "UINT32", alias=9, long_value=1))
    topic, payload = await edge.command("s.p", 21.75)
    (sent,) = payload.metrics
    assert (topic, sent.datatype, sent.long_value) == ("spBv1.0/G/NCMD/N", 7, 218)
    assert (sent.name, sent.alias) == key


@tck("operational-behavior-data-commands-ncmd-metric-value")
@pytest.mark.parametrize(
    ("address", "value", "cause"),
    [
        ("ST=Int16;SA=y", 40000, "outside Int16's -32768 to 32767"),
        ("ST=UInt8;SA=y", -1, "outside"),
        ("ST=Int8;SA=y", 1.5, "not a whole number"),
        ("ST=Float;SA=y", 1e39, "too large"),
        ("ST=Int8;SA=x", 1, "the birth, which says Double"),
        ("SA=a", 1, "Int8Array cannot be written"),
    ],
)
async def test_what_does_not_fit_is_not_sent(start, address, value, cause):
    edge = await start(output("Ao", address))
    await edge.birth(double("x", 1), metric("a", "INT8_ARRAY", bytes_value=b"\1"))
    with pytest.raises(WriteRejected, match=cause):
        await edge.write("dev.p", value)
    assert edge.line.counters["sent"] == 0


async def test_a_dead_node_gets_no_command(start):
    edge = await start(output("Ao", "ST=Double;SA=x"))
    await edge.birth(double("x", 1))
    await edge.send("NDEATH")
    with pytest.raises(WriteFailed, match="is dead"):
        await edge.write("dev.p", 2)


async def test_a_template_member_is_written_inside_its_instance(start):
    edge = await start(output("Ao", "SA=M->x"))
    instance = {"template_ref": "Motor", "metrics": [double("x", 1), double("y", 1)]}
    await edge.birth(metric("M", "TEMPLATE", template_value=instance))
    (sent,) = (await edge.command("dev.p", 2))[1].metrics
    assert (sent.name, sent.template_value.template_ref) == ("M", "Motor")
    assert [(each.name, each.double_value) for each in sent.template_value.metrics] == [("x", 2)]


async def test_a_value_that_the_node_never_reports_does_not_stay(start):
    outputs = output("Ao", "SA=x") + ", q: {type: Ao, address: SA=y}"
    edge = await start(outputs, "write_timeout: 500ms")
    await edge.birth(double("x", 1), double("y", 1))
    for name, value in (("dev.q", 7), ("dev.p", 2), ("dev.p", 3)):
        await edge.command(name, value)
    await edge.send("DDATA", double("y", 7))
    await until(lambda: edge.line.counters["commands_ignored"])
    assert edge.values("dev") == {"p": 1, "q": 7}

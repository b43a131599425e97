import pytest
from hypothesis import given
from hypothesis import strategies as st

from kom.config.loader import load_site
from kom.config.problems import ConfigError
from kom.driver import Driver
from tests.lines.mqtt.site import line_yaml
from tests.lines.sparkplug.edge import double, encode, metric
from tests.support.clock import on_virtual_time
from tests.support.running import write_site

tck = pytest.mark.tck


def points(**addresses):
    """Each is `type address`, with `array` after it for a whole array."""
    rows = ((name, *text.split()) for name, text in addresses.items())
    return ", ".join(
        f'{name}: {{type: {kind}, address: "{address}", array: {bool(array)}}}'
        for name, kind, address, *array in rows
    )


def template(name, *members, alias=None, **fields):
    return metric(name, "TEMPLATE", alias=alias, template_value={"metrics": members, **fields})


def quality(code):
    return {"keys": ["Quality"], "values": [{"type": 3, "int_value": code}]}


@tck("payloads-metric-datatype-not-req", "payloads-alias-data-cmd-requirement")
@pytest.mark.parametrize(
    "key", [{"alias": 0}, {"alias": 7}, {"name": "v"}, {"name": "v", "alias": 7}]
)
async def test_data_is_read_with_the_births_type(start, key):
    edge = await start(points(v="Ci SA=v"))
    await edge.birth(metric("v", "INT16", alias=key.get("alias"), int_value=1))
    await edge.send("DDATA", metric(**key, int_value=65449))
    assert edge.values("dev") == {"v": -87}
    await edge.send("DDATA", metric(**key, int_value=0))
    await edge.send("DDATA", metric(int_value=5))  # neither name nor alias is not alias 0
    assert edge.values("dev") == {"v": 0}


@tck("payloads-name-birth-data-requirement", "operational-behavior-data-publish-dbirth-order")
async def test_samples_come_in_order_with_their_own_times(start):
    edge = await start()
    await edge.birth(double("v", 0))
    seen = []
    edge.rig.driver.table.watch(bool, lambda point: seen.append((point.value, point.time)))
    samples = double("v", 1, timestamp=10), double("v", 2, timestamp=20), double("v", 3)
    await edge.send("DDATA", *samples, timestamp=30)
    assert seen == [(1, 10), (2, 20), (3, 30)]


@tck(
    "operational-behavior-data-publish-dbirth-values",
    "payloads-propertyset-quality-value-type",
    "payloads-propertyset-quality-value-value",
)
@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"is_null": True}, "the value is null"),
        ({}, "the value is null"),
        ({"double_value": float("nan")}, "nan is not a finite number"),
        ({"string_value": "1"}, "a metric of the type Double came as string_value"),
        ({"double_value": 2, "properties": quality(0)}, "the device reports the quality bad"),
        ({"double_value": 2, "properties": quality(500)}, "the device reports the quality stale"),
        ({"double_value": 2, "properties": quality(7)}, "the device reports the quality 7"),
        ({"double_value": 1, "properties": quality(192)}, None),
    ],
)
async def test_validity(start, fields, reason):
    edge = await start()
    await edge.birth(double("v", 1))
    await edge.send("DDATA", metric("v", **fields))
    assert (edge.point("dev.v").value, edge.point("dev.v").reason) == (1, reason)
    await edge.send("DDATA", double("v", 3))
    assert edge.values("dev") == {"v": 3}


async def test_history_is_passed_on_and_transient_values_are_marked(start):
    edge = await start()
    await edge.birth(double("v", 1))
    table, past, live = edge.rig.driver.table, [], []
    table.watch(bool, lambda point: live.append((point.value, table.is_transient)), past.append)
    await edge.send("DDATA", double("v", 9, is_historical=True, timestamp=5))
    await edge.send("DDATA", double("v", 2, is_transient=True), double("v", 3))
    assert past == [(edge.point("dev.v"), 9, None, 5)]
    assert live == [(2, True), (3, False)]


async def test_arrays_bytes_and_times(start):
    edge = await start(
        points(
            first="Ci SA=a",
            third="Ci SA=a[3]",
            beyond="Ci SA=a[4]",
            whole="Ai SA=a array",
            odd="Ai SA=x[1]",
            raw="TxtI SA=b",
            when="TiA SA=t",
            stamp="Ci SA=t",
        )
    )
    await edge.birth(
        metric("a", "INT8_ARRAY", bytes_value=b"\x01\x02\xff"),
        double("x[1]", 4),
        metric("b", "BYTES", bytes_value=b"\xca\xfe"),
        metric("t", "DATE_TIME", long_value=5000),
    )
    assert edge.values("dev") == {
        "first": 1,
        "third": -1,
        "whole": [1, 2, -1],
        "odd": 4,
        "raw": "cafe",
        "when": "1970-01-01T00:00:05.000Z",
        "stamp": 5000,
    }
    assert edge.point("dev.beyond").reason == "there is no element 4: they are 1 to 3"


@tck("payloads-dataset-column-num-headers", "payloads-template-dataset-value")
async def test_dataset_cells(start):
    edge = await start(points(cell="Ci SA=t[2]->n", column="TxtI SA=t->s array", whole="TxtI SA=t"))
    rows = [
        {"elements": [{"int_value": n}, {"string_value": s}]} for n, s in ((1, "a"), (255, "b"))
    ]
    table = {"columns": ["n", "s"], "types": [1, 12], "rows": rows}
    await edge.birth(metric("t", "DATA_SET", dataset_value=table))
    whole = '[{"n":1,"s":"a"},{"n":-1,"s":"b"}]'
    assert edge.values("dev") == {"cell": -1, "column": ["a", "b"], "whole": whole}
    await edge.send("DDATA", metric("t", dataset_value=table | {"types": [1]}))
    assert edge.values("dev") == {}


@tck(
    "payloads-template-definition-nbirth-only",
    "payloads-template-definition-parameters-default",
    "payloads-template-instance-parameters",
    "payloads-template-instance-members-data",
)
async def test_templates_at_depth_with_parameters(start):
    addresses = points(rpm="Ai SA=M=>rpm", t="Ai SA=M=>B=>t", kw="Ci SA=M=>kw", v="Ci SA=M=>volts")
    edge = await start(addresses, 'item_separator: "=>"')
    defaults = [{"name": name, "type": 3, "int_value": 400} for name in ("kw", "volts")]
    await edge.node_birth(
        template("Motor", double("rpm", 0), is_definition=True, parameters=defaults)
    )
    own = [{"name": "kw", "type": 3, "int_value": 11}]
    members = double("rpm", 1), template("B", double("t", 2))
    await edge.send(
        "DBIRTH", template("M", *members, alias=3, template_ref="Motor", parameters=own)
    )
    await edge.send("DDATA", template(None, template("B", metric("t", double_value=5)), alias=3))
    assert edge.values("dev") == {"rpm": 1, "t": 5, "kw": 11, "v": 400}
    await edge.send("DDATA", metric("M", is_null=True))
    assert edge.values("dev") == {}


def nested(depth):
    return template("t", nested(depth - 1)) if depth else double("x", 1)


@tck("payloads-alias-uniqueness")
@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ([nested(17)], "nested more than 16 deep"),
        ([double(f"m{number}", 1) for number in range(29)], "max_metrics"),
        ([double("x" * 1025, 1)], "longer than 1024"),
        ([double("a", 1, alias=1), double("b", 1, alias=1)], "two metrics have the alias 1"),
    ],
)
async def test_an_unusable_birth_is_refused_with_the_cause(start, extra, cause):
    edge = await start(settings="max_metrics: 30")
    await edge.birth(double("v", 1), *extra)
    assert cause in edge.point("dev.v").reason
    await edge.send("DBIRTH", double("v", 1), nested(16))
    assert edge.values("dev") == {"v": 1}


@pytest.mark.parametrize(
    ("address", "after_data", "after_command"),
    [
        ("G/N/D", 2, 2),
        ("spBv1.0/G/DDATA/N/D", 2, 2),
        ("G/N/D.*", 2, 2),
        ("spBv1.0/G/.*/N/D", 2, 3),
        (".*", 2, 3),
        ("spBv1.0/G/DCMD/N/D", None, 3),
    ],
)
async def test_forms_of_station_address(start, address, after_data, after_command):
    own = points(v="Ai SA=v", topic="TxtI IN_TOPIC")
    edge = await start(stations=f's: {{address: "{address}", points: {{{own}}}}}')
    await edge.birth(double("v", 1, alias=4))
    await edge.send("DDATA", metric(alias=4, double_value=2))
    assert edge.values("s").get("v") == after_data
    await edge.send("DCMD", metric(alias=4, double_value=3))
    assert edge.values("s")["v"] == after_command
    assert edge.values("s")["topic"].endswith("/N/D")
    assert edge.line.counters["sent"] == 0


async def test_nonstandard_topics(start):
    stations = f"s: {{address: A/B/N/D, points: {{{points(v='Ao SA=v')}}}}}"
    edge = await start(settings="nonstandard_topic: YES", stations=stations)
    await edge.node_birth(group="A/B")
    await edge.send("DBIRTH", double("v", 1), group="A/B")
    assert edge.values("s") == {"v": 1}
    assert (await edge.command("s.v", 2))[0] == "spBv1.0/A/B/DCMD/N/D"


async def test_unknown_metrics_and_topics_are_reported_on_request(start, caplog):
    edge = await start(settings="report_unknown_metrics: YES")
    await edge.birth(double("v", 1), double("spare", 1))
    await edge.send("DBIRTH", device="Other")
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == [
        "G/N/D has metrics without a point: SA=spare",
        "no station has the address G/N/Other",
    ]


async def test_discovery_shows_a_plant_from_its_births(start):
    edge = await start(settings="discover: true\nmax_discovered: 8", stations="")
    await edge.send("DDATA")
    assert edge.rebirths == 1
    unit = {"keys": ["engUnit"], "values": [{"type": 12, "string_value": "°C"}]}
    metrics = (
        template("M", double("t", 1, properties=unit)),
        metric("on?\x1b", "BOOLEAN", boolean_value=True),
        metric("on__", "INT8_ARRAY", bytes_value=b"\1"),
    )
    for _ in range(2):
        await edge.node_birth(metric("Node Control/Rebirth", "BOOLEAN", boolean_value=False))
        await edge.send("DBIRTH", *metrics, device="D.(1")
    assert [(p.name, p.config.type, p.value, p.config.unit) for p in edge.rig.driver.table] == [
        ("l.G_N_D_(1.M.t", "Ai", 1, "°C"),
        ("l.G_N_D_(1.on__", "Di", True, None),
        ("l.G_N_D_(1.on___2", "Ci", [1], None),
    ]
    await edge.send("DBIRTH", *(double(f"m{number}", 1) for number in range(9)))
    assert (len(edge.values("G_N_D")), "max_discovered" in edge.line.last_error) == (2, True)
    await edge.send("NDEATH")
    assert not any(point.valid for point in edge.rig.driver.table)


async def test_discovery_on_a_station_adds_only_what_it_lacks(start):
    own = points(mine="Ai SA=v")
    edge = await start(stations=f"s: {{address: G/N/D, discover: true, points: {{{own}}}}}")
    await edge.birth(double("v", 1), double("w", 2))
    assert (list(edge.line.stations), edge.values("s")) == (["s"], {"mine": 1, "w": 2})


@pytest.mark.parametrize(
    ("station", "message"),
    [
        ("address: a/b/c/d", "not group/node"),
        ("address: G/N, points: {p: {type: Ai, address: JA=x}}", "SA=name"),
        ("address: G, points: {p: {type: Ai, address: SA=x}}", "STATE has no metrics"),
        ("address: G/N, points: {p: {type: Co, address: ST=Int17;SA=x}}", "not one of Int8"),
        ("address: G/N, points: {p: {type: Ao, address: SA=x, array: true}}", "array is for"),
        ("address: t, payload_type: json, points: {p: {type: Ai, address: SA=x}}", "needs Spark"),
    ],
)
def test_mistakes_are_named(tmp_path, station, message):
    yaml = line_yaml(f"payload_type: sparkplug\nstations: {{s: {{{station}}}}}")
    with pytest.raises(ConfigError) as raised:
        load_site(write_site(yaml, tmp_path))
    assert [message in problem.message for problem in raised.value.problems] == [True]


SOUND = encode(
    double("v", 1, alias=1, properties=quality(192)),
    template("M", metric("a", "STRING_ARRAY", bytes_value=b"a\0"), parameters=[{"name": "p"}]),
    metric("s", "STRING", string_value="text"),
    metric("t", "DATA_SET", dataset_value={"columns": ["c"], "types": [12]}),
    seq=0,
)
DAMAGE = st.lists(st.tuples(st.integers(0, len(SOUND) - 1), st.integers(0, 255)), max_size=3)


def test_damaged_messages_never_break_the_line(tmp_path):
    site = load_site(write_site(line_yaml("payload_type: sparkplug\ndiscover: true"), tmp_path))

    @given(st.lists(st.tuples(st.sampled_from(["NBIRTH", "NDATA", "NDEATH", "NCMD"]), DAMAGE)))
    @on_virtual_time
    async def feed(messages):
        line = Driver(site).lines["l"]
        for kind, damage in messages:
            data = bytearray(SOUND)
            for position, byte in damage:
                data[position] = byte
            line.on_messages([(f"spBv1.0/G/{kind}/N", bytes(data), 0, 0)])
        assert line.counters["received"] == len(messages)

    feed()

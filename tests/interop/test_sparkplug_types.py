"""Each datatype between the real `kom run` and Eclipse Tahu, as data and as a command."""

import json

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.tahu import TahuEdge, decode
from tests.support.waiting import until

MOMENT, MOMENT_TEXT = 1_700_000_000_123, "2023-11-14T22:13:20.123Z"
# The point's type, the value at birth, and one at the edge of the range.
TYPES = {
    "Int8": ("Co", 1, -128),
    "Int16": ("Co", 1, -32768),
    "Int32": ("Co", 1, -(2**31)),
    "Int64": ("Co", 1, 2**53 - 1),
    "UInt8": ("Co", 1, 255),
    "UInt16": ("Co", 1, 65535),
    "UInt32": ("Co", 1, 2**32 - 1),
    "UInt64": ("Co", 1, 2**53 - 1),
    "Float": ("Ao", 1, -1.5),
    "Double": ("Ao", 1, 1e300),
    "Boolean": ("Do", True, False),
    "String": ("TxtO", "a", "žaba"),
    "DateTime": ("ToA", 1000, MOMENT),
    "Text": ("TxtO", "a", "two\nrows"),
}
EXTREMES = {kind: extreme for kind, (_, _, extreme) in TYPES.items()}
SHOWN = EXTREMES | {"DateTime": MOMENT_TEXT}
UUID = "123e4567-e89b-12d3-a456-426614174000"


def metric(name, kind, value, **more):
    return {"name": name, "type": kind, "value": value, **more}


def compounds(speed, cell):
    table = {"numOfColumns": 1, "columns": ["c"], "types": ["Double"], "rows": [[0.5], [cell]]}
    motor = {"templateRef": "M", "metrics": [metric("Speed", "Int16", speed)]}
    return [metric("Motor", "Template", motor), metric("Table", "DataSet", table)]


def site(port):
    points = {kind: {"type": row[0], "address": f"SA={kind}"} for kind, row in TYPES.items()}
    points |= {
        "UUID": {"type": "TxtI", "address": "SA=UUID"},
        "Bytes": {"type": "TxtI", "address": "SA=Bytes"},
        "speed": {"type": "Co", "address": "SA=Motor->Speed"},
        "cell": {"type": "Ai", "address": "SA=Table[2]->c"},
    }
    return f"""
        lines:
          spb:
            protocol: mqtt
            host: 127.0.0.1:{port}
            payload_type: sparkplug
            stations:
              press: {{address: Hall/Edge1/Press, points: {json.dumps(points)}}}
        """


def values(kom):
    return {p["name"].split(".")[2]: p["value"] for p in kom.client.points() if p["valid"]}


@pytest.fixture
async def plant(tmp_path):
    birth = [metric(kind, kind, TYPES[kind][1], alias=n) for n, kind in enumerate(TYPES)]
    birth += [metric("UUID", "UUID", "0"), metric("Bytes", "Bytes", [0]), *compounds(1, 1)]
    with Mosquitto(tmp_path) as broker, KomProcess(site(broker.port), tmp_path) as kom:
        await until(lambda: kom.lines()[0]["connected"])
        with TahuEdge(broker.port, [], birth) as edge:
            await until(lambda: len(values(kom)) == len(birth))
            yield broker, kom, edge


@pytest.mark.parametrize("key", ["name", "alias"])
async def test_data_of_each_type(plant, key):
    _, kom, edge = plant
    data = [
        {key: kind if key == "name" else alias, "type": kind, "value": value, "timestamp": MOMENT}
        for alias, (kind, value) in enumerate(EXTREMES.items())
    ]
    data += [metric("UUID", "UUID", UUID), metric("Bytes", "Bytes", [1, 255]), *compounds(-7, 2.5)]
    edge.order(metrics=data)
    await until(lambda: values(kom).get("cell") == 2.5)
    assert values(kom) == SHOWN | {"UUID": UUID, "Bytes": "01ff", "speed": -7, "cell": 2.5}
    assert {p["time"] for p in kom.client.points() if p["name"].endswith("32")} == {MOMENT_TEXT}


async def test_null_and_bad_quality_invalidate(plant):
    _, kom, edge = plant
    before = set(values(kom))
    stale = {"Quality": {"type": "Int32", "value": 500}}
    edge.order(
        metrics=[metric("Int16", "Int16", None), metric("Float", "Float", 2, properties=stale)]
    )
    await until(lambda: before - set(values(kom)) == {"Int16", "Float"})


async def test_seq_wraps_without_a_gap(plant):
    _, kom, edge = plant
    for number in range(600):
        edge.order(metrics=[metric("Int16", "Int16", number)])
    await until(lambda: values(kom).get("Int16") == 599)
    assert not kom.lines()[0]["counters"].get("seq_gaps")


async def test_commands_of_each_type(plant):
    _, kom, edge = plant
    for kind, value in SHOWN.items():
        kom.client.write(f"spb.press.{kind}", value)
    await until(lambda: len(edge.events("dcmd")) == len(TYPES))
    arrived = [each for event in edge.events("dcmd") for each in event["metrics"]]
    # The driver script prints 64-bit integers as text.
    assert [(each["alias"], each["type"], str(each["value"])) for each in arrived] == [
        (alias, kind, str(value)) for alias, (kind, value) in enumerate(EXTREMES.items())
    ]


async def test_command_payloads_as_tahu_decodes_them(plant):
    broker, kom, _ = plant
    with observing(broker.port, "spBv1.0/Hall/DCMD/Edge1/Press") as observer:
        kom.client.write("spb.press.Int64", 2**63 - 1)
        kom.client.write("spb.press.speed", -9)
        await until(lambda: len(observer.messages) == 2)
    wide, nested = (decode(payload) for _, payload in observer.messages)
    assert wide["timestamp"] > MOMENT
    assert "seq" not in wide
    assert wide["metrics"][0]["value"] == 2**63 - 1
    (motor,) = nested["metrics"]
    assert (motor["name"], motor["value"]["templateRef"]) == ("Motor", "M")
    assert [(each["name"], each["value"]) for each in motor["value"]["metrics"]] == [("Speed", -9)]


async def test_a_negative_int64_in_both_directions(plant):
    _, kom, edge = plant
    edge.order(metrics=[metric("Int64", "Int64", -(2**40)), metric("Int8", "Int8", 2)])
    await until(lambda: values(kom).get("Int8") == 2)
    assert values(kom)["Int64"] == -(2**40)
    kom.client.write("spb.press.Int64", -(2**63))
    (command,) = await until(lambda: edge.events("dcmd"))
    assert command["metrics"][0]["value"] == str(-(2**63))

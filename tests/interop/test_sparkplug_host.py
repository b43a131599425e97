"""The real `kom run` as the host of Eclipse Tahu's edge node, through Mosquitto."""

import json
import signal

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.tahu import TahuEdge
from tests.support.waiting import until

SAMPLES = {
    "Int8": -23,
    "Int16": -87,
    "Int32": -70000,
    "Int64": 2**40,
    "UInt8": 255,
    "UInt16": 65535,
    "UInt32": 4000000000,
    "UInt64": 2**50,
    "Float": 230.1,
    "Double": -0.1,
    "Boolean": True,
    "String": "žaba",
    "Text": "two\nrows",
}
SPEED = {"name": "Speed", "type": "Double", "value": 1450}
NODE = [
    {"name": "Node Control/Rebirth", "type": "Boolean", "value": False},
    {"name": "Mode", "type": "String", "value": "auto"},
]
DEVICE = [
    *({"name": kind, "type": kind, "value": value} for kind, value in SAMPLES.items()),
    {"name": "Aliased", "alias": 7, "type": "Int16", "value": 1},
    {"name": "Motor", "type": "Template", "value": {"templateRef": "M", "metrics": [SPEED]}},
    {
        "name": "Table",
        "type": "DataSet",
        "value": {"numOfColumns": 1, "columns": ["c"], "types": ["String"], "rows": [["x"], ["y"]]},
    },
]
SITE = """
    lines:
      spb:
        protocol: mqtt
        host: 127.0.0.1:%d
        payload_type: sparkplug
        sparkplug_host_id: kom
        stations:
          node: {address: Hall/Edge1, points: {mode: {type: TxtO, address: SA=Mode}}}
          press:
            address: Hall/Edge1/Press
            discover: true
            points:
              speed: {type: Ai, address: "SA=Motor->Speed"}
              cell: {type: TxtI, address: "SA=Table[2]->c"}
              aliased: {type: Co, address: SA=Aliased}
              wide: {type: Co, address: SA=UInt32}
              small: {type: Co, address: "ST=Int8;SA=Int8"}
    """
BORN = SAMPLES | {"mode": "auto", "speed": 1450, "cell": "y", "aliased": 1}
BORN |= {"wide": BORN.pop("UInt32"), "small": BORN.pop("Int8")}


def values(kom):
    return {p["name"].split(".", 2)[2]: p["value"] for p in kom.client.points() if p["valid"]}


def states(kom):
    return [station["state"] for station in kom.lines()[0]["stations"]]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


async def test_a_node_that_was_there_first_is_reborn_reports_and_obeys(broker, tmp_path):
    with TahuEdge(broker.port, NODE, DEVICE) as edge:
        await until(lambda: edge.events("born"))
        with KomProcess(SITE % broker.port, tmp_path) as kom:
            await until(lambda: values(kom) == BORN)
            assert len(edge.events("born")) == 2
            compressions = [
                None,
                *({"compress": True, "algorithm": a} for a in ("GZIP", "DEFLATE")),
            ]
            for number, options in enumerate(compressions, start=-300):
                edge.order(
                    metrics=[{"alias": 7, "type": "Int16", "value": number}], options=options
                )
                await until(lambda number=number: values(kom)["aliased"] == number)
            writes = {"press.small": "-5", "press.wide": "4000000001", "press.aliased": "9"}
            for name, value in (writes | {"node.mode": "manual"}).items():
                assert kom.cli("set", f"spb.{name}", value).returncode == 0
            (to_node,) = await until(lambda: edge.events("ncmd"))
            assert to_node["metrics"] == [{"name": "Mode", "type": "String", "value": "manual"}]
            assert [event["metrics"] for event in edge.events("dcmd")] == [
                [{"name": "Int8", "type": "Int8", "value": -5}],
                [{"name": "UInt32", "type": "UInt32", "value": 4000000001}],
                [{"alias": 7, "type": "Int16", "value": 9}],
            ]
            assert "seq_gaps" not in kom.lines()[0]["counters"]
            edge.order(die=True)
            await until(lambda: states(kom) == ["StOn", "StHardErr"])


async def test_kill_9_and_return(broker, tmp_path):
    with KomProcess(SITE % broker.port, tmp_path) as kom:
        await until(lambda: kom.lines()[0]["connected"])
        for _ in range(2):
            with TahuEdge(broker.port, NODE, DEVICE):
                await until(lambda: values(kom) == BORN)
            await until(lambda: states(kom) == ["StHardErr"] * 2)
            assert values(kom) == {}


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_our_state_as_others_see_it(broker, tmp_path, ending):
    with (
        observing(broker.port, "spBv1.0/STATE/kom") as observer,
        KomProcess(SITE % broker.port, tmp_path) as kom,
    ):
        await until(lambda: observer.messages)
        kom.stop(ending)
        await until(lambda: len(observer.messages) == 2)
    birth, death = (json.loads(payload) for _, payload in observer.messages)
    assert (birth["online"], death["online"]) == (True, False)
    assert (death["timestamp"] == birth["timestamp"]) is (ending == signal.SIGKILL)

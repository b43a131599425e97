"""A store that the release wrote opens whole. store/make.py says what went into it."""

import asyncio
import json
from contextlib import asynccontextmanager
from pathlib import Path
from zipfile import ZipFile

import pytest

from kom.client import Client
from kom.errors import WriteHeld
from lines.sparkplug.schema import Payload
from tests.lines.goco.site import WHO, post
from tests.lines.juconn.site import Portal
from tests.release.store.make import SET_PUMP
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import running_site
from tests.support.scripted_broker import ScriptedBroker
from tests.support.waiting import free_port, until

STORE = Path(__file__).with_name("store")
HISTORY = json.loads((STORE / "history.json").read_text("utf-8"))
KEYS = ("name", "value", "valid", "reason", "time")


@pytest.fixture
async def plant():
    async with ScriptedBroker() as broker:
        yield broker


@pytest.fixture
def uplink(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def observer(uplink):
    with observing(uplink.port, "#") as found:
        yield found


@pytest.fixture
def goco_port():
    return free_port()


@pytest.fixture
def upgraded(tmp_path, plant, uplink, observer, goco_port):
    with ZipFile(STORE / "state.zip") as archive:
        archive.extractall(tmp_path / "state")
    ports = {"PLANT": plant.port, "UPLINK": uplink.port, "GOCO": goco_port}
    environ = {key: str(port) for key, port in ports.items()} | {"OTHER_FILTER": "new/#"}

    @asynccontextmanager
    async def start():
        text = (STORE / "stations.yaml").read_text("utf-8")
        async with running_site(text, tmp_path, environ) as service:
            yield service
            store = await ask(service, "/api/store")
            assert (store["error"], store["set_aside"]) == (None, [])

    return start


async def ask(service, path):
    return await asyncio.to_thread(Client(service.url).request, "GET", path)


async def archived(service, name="*"):
    return rows((await ask(service, f"/api/history?match={name}"))["samples"])


def rows(samples, prefix=""):
    """With the type of each value, as 1, 1.0 and True are equal."""
    chosen = (each for each in samples if each["name"].startswith(prefix))
    return [(*(each[key] for key in KEYS), type(each["value"])) for each in chosen]


async def resume_session(plant, service):
    """The peer, and the filters that were unsubscribed."""
    peer, ended = await plant.handshake(session_present=True), []
    for _ in range(2):
        kind, body = await peer.read_packet()
        if kind == 0xA2:
            ended.append(body[4:])
            peer.send("b0 02", body[:2])
        else:
            peer.send("90 04", body[:2], "01 01")
    await until(lambda: service.driver.lines["plant"].connected)
    return peer, ended


async def test_the_archive_is_whole_also_at_the_second_start(upgraded):
    for _ in range(2):
        async with upgraded() as service:
            # A start may add samples, such as that a value is no longer vouched for.
            found = await archived(service)
            assert [row for row in found if row in rows(HISTORY)] == rows(HISTORY)
            assert all(row in rows(HISTORY) for row in found if row[2])


async def test_the_json_backlog_is_delivered_in_order(upgraded, observer):
    wanted = rows(HISTORY, "plant.boiler.") + rows(HISTORY, "field.")

    def delivered():
        topics = "kom/plant/", "kom/field/"
        return [json.loads(body) for topic, body in observer.messages if topic.startswith(topics)]

    async with upgraded():
        await until(lambda: len(delivered()) >= len(wanted))
    backlog = delivered()[: len(wanted)]
    assert sorted(rows(backlog), key=repr) == sorted(wanted, key=repr)
    assert rows(backlog, "plant.boiler.temp") == rows(HISTORY, "plant.boiler.temp")
    assert [each["value"] for each in backlog if each.get("historical")] == [400]


async def test_the_edge_node_goes_on_counting_and_backfills(upgraded, observer):
    def metrics(kind):
        bodies = (body for topic, body in observer.messages if f"/{kind}/" in topic)
        return [metric for body in bodies for metric in Payload.FromString(body).metrics]

    def backfilled():
        past = (each for each in metrics("DDATA") if each.is_historical)
        return [(each.timestamp, None if each.is_null else each.double_value) for each in past]

    async with upgraded():
        await until(lambda: len(backfilled()) >= 3)
    stamps = 1600000001000, 1600000002000, 1600000003000
    assert backfilled()[:3] == list(zip(stamps, (20.5, -3.25, None), strict=True))
    assert next(each.long_value for each in metrics("NBIRTH") if each.name == "bdSeq") == 1


async def test_the_hold_is_enforced_and_its_value_is_not_sent_again(upgraded, plant):
    async with upgraded() as service:
        valve, writer = service.driver.table.get("plant.tank.valve"), service.driver.writer
        peer, _ = await resume_session(plant, service)
        with pytest.raises(WriteHeld, match="priority 5"):
            await writer.write(valve, 1, 6)
        write = asyncio.create_task(writer.write(valve, 2, 5))
        sent = await peer.read_publish()
        assert (sent.topic, float(sent.payload)) == ("cmd/valve", 2)
        assert sent.packet_id > 2000, "the broker may still hold the ids that were reserved"
        peer.send("50 02", sent.packet_id.to_bytes(2))
        await peer.expect("62 02", sent.packet_id.to_bytes(2))
        peer.send("70 02", sent.packet_id.to_bytes(2))
        await write
        peer.close()


async def test_the_mqtt_session_ends_a_stale_filter_and_knows_a_redelivery(upgraded, plant):
    async with upgraded() as service:
        peer, ended = await resume_session(plant, service)
        assert ended == [b"old/#"]
        peer.publish("plant/tank", b"7", qos=1, packet_id=1, dup=True)
        await peer.expect("40 02 00 01")
        peer.publish("plant/tank", b"8", qos=1, packet_id=5)
        await peer.expect("40 02 00 05")
        assert [row[1] for row in await archived(service, "plant.tank.*") if row[2]] == [7, 8]
        peer.close()


async def test_goco_knows_its_records_and_which_is_the_newest(upgraded, goco_port):
    async def code(clock, level):
        record = f"{WHO}&action=002&date=2011-08-30&time={clock}&ai1={level}:0:0:0"
        return (await post(goco_port, record))[3:6]

    async with upgraded() as service:
        await until(lambda: service.driver.lines["field"].connected)
        assert await code("13:37:10", 400) == "008"
        assert await code("13:37:15", 450) == "000"
        assert not service.driver.table.get("field.well.level").valid
        assert await code("13:37:20", 500) == "008"


async def test_juconn_keeps_its_ids_its_backlog_and_its_receipts(upgraded, observer):
    portal = Portal(observer)
    async with upgraded():
        await portal.accept_init()
        assert not portal.all("gatewayRollout")
        message = json.loads(await portal.next("c/fp/g/data"))
        assert message["message_id"] == 1
        assert message["controllers"][0]["sensors"] == [
            {"external_sensor_id": "level", "value": 7, "sensor_state": 1}
        ]
        portal.send("c/fp/g/cmd", SET_PUMP)
        assert "-9006" in await portal.next("cmdResult")

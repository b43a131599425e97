import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from kom.config.model import Mode
from lines.sparkplug.schema import Payload
from tests.lines.sparkplug.edge import encode, metric
from tests.lines.sparkplug.test_sessions import will_of
from tests.support import tahu
from tests.support.uplinks import uplink
from tests.support.waiting import until

tck = pytest.mark.tck
EDGE = "protocol: sparkplug-edge\ngroup_id: G\nedge_node_id: N\nbatch_interval: 0\n"
EDGE += "publish: bus.*\nwritable: '*.step'\n"
REBIRTH = metric("Node Control/Rebirth", "BOOLEAN", boolean_value=True)


class Host:
    """The broker's end, and a host behind it. It checks what holds for every message."""

    def __init__(self, peer, filters):
        self.peer, self.filters, self.answers_pings, self._seq = peer, filters, True, None

    @classmethod
    async def accepting(cls, broker):
        peer = await broker.handshake()
        return cls(peer, await peer.grant())

    async def next(self, expected):
        while (packet := await self.peer.read_packet())[0] == 0xC0:
            if self.answers_pings:
                self.peer.send("d0 00")
        first_byte, body = packet
        end = 2 + int.from_bytes(body[:2])
        assert body[2:end].decode() == f"spBv1.0/G/{expected}/N" + "/bus.m" * (expected[0] == "D")
        self.raw = body[end + (2 if first_byte & 6 else 0) :]
        payload = Payload.FromString(self.raw)
        if expected != "NDEATH":
            self._seq = 0 if expected == "NBIRTH" else (self._seq + 1) % 256
            assert (first_byte, payload.HasField("seq"), payload.seq) == (0x30, True, self._seq)
            assert payload.timestamp and all(each.HasField("timestamp") for each in payload.metrics)
        return payload.metrics

    async def births(self):
        return await self.next("NBIRTH"), await self.next("DBIRTH")

    def command(self, *metrics, device="bus.m", **options):
        topic = f"spBv1.0/G/DCMD/N/{device}" if device else "spBv1.0/G/NCMD/N"
        self.peer.publish(topic, encode(*metrics), **options)

    def state(self, online, stamp, host="scada"):
        state = json.dumps({"online": online, "timestamp": stamp})
        self.peer.publish(f"spBv1.0/STATE/{host}", state.encode())


@pytest.fixture
async def start(tmp_path):
    async with AsyncExitStack() as stack:
        yield lambda more="", **options: stack.enter_async_context(
            uplink(EDGE + more, tmp_path, **options)
        )


def samples(metrics):
    return [(each.double_value, each.timestamp, each.is_historical) for each in metrics]


@tck(
    *("principles-persistence-clean-session-311", "principles-birth-certificates-order"),
    *("payloads-ndeath-will-message", "payloads-ndeath-will-message-qos", "payloads-ndeath-seq"),
    *("payloads-ndeath-will-message-retain", "topics-ndeath-payload", "payloads-nbirth-bdseq"),
    *("message-flow-edge-node-ncmd-subscribe", "message-flow-device-dcmd-subscribe"),
    *("topics-nbirth-mqtt", "topics-nbirth-seq-num", "topics-nbirth-timestamp"),
    *(
        "topics-nbirth-rebirth-metric",
        "topics-nbirth-bdseq-increment",
        "payloads-nbirth-bdseq-repeat",
    ),
    *("message-flow-edge-node-birth-publish-will-message-payload-bdSeq", "payloads-dbirth-order"),
    *("operational-behavior-data-commands-rebirth-name-aliases", "topics-dbirth-mqtt"),
    *(
        "topics-dbirth-seq",
        "topics-dbirth-timestamp",
        "message-flow-device-birth-publish-nbirth-wait",
    ),
)
async def test_will_subscriptions_and_births_with_a_bdseq_that_outlives_the_driver(tmp_path):
    for numbers in ((0, 1), (2,)):
        async with uplink(EDGE + "use_aliases: true", tmp_path) as rig:
            for number in numbers:
                host = await Host.accepting(rig.broker)
                assert host.peer.connect[7] == 0b0000_1110
                assert host.filters == {"spBv1.0/G/NCMD/N": 1, "spBv1.0/G/DCMD/N/+": 1}
                topic, will = will_of(host.peer.connect)
                death = Payload.FromString(will)
                assert (topic, death.HasField("seq")) == ("spBv1.0/G/NDEATH/N", False)
                (bd_seq, rebirth, _), _ = await host.births()
                for each in (*death.metrics, bd_seq):
                    assert (each.name, each.datatype, each.long_value) == ("bdSeq", 4, number)
                assert (rebirth.name, rebirth.datatype) == ("Node Control/Rebirth", 11)
                assert (rebirth.HasField("boolean_value"), rebirth.HasField("alias")) == (
                    True,
                    False,
                )
                if number == 0:
                    host.peer.close()


@tck(
    *("topics-dbirth-metrics", "operational-behavior-data-publish-dbirth", "topics-ddata-mqtt"),
    *("operational-behavior-data-publish-dbirth-values", "payloads-metric-datatype-req"),
    *("payloads-alias-birth-requirement", "payloads-alias-data-cmd-requirement"),
    *("payloads-alias-uniqueness", "payloads-name-requirement", "principles-rbe-recommended"),
    *("topics-ddata-seq-num", "topics-ddata-timestamp", "payloads-ddata-order"),
    *("payloads-propertyset-quality-value-type", "payloads-propertyset-quality-value-value"),
)
@pytest.mark.parametrize("use_aliases", [False, True])
async def test_tahus_decoder_reads_our_births_and_data(start, use_aliases):
    rig = await start(f"use_aliases: {use_aliases}")
    host = await Host.accepting(rig.broker)
    await host.births()
    birth = tahu.decode(host.raw)["metrics"]
    assert [(each["name"], each["type"], each["value"]) for each in birth] == [
        ("volts", "Double", None),
        ("pump", "Boolean", None),
        ("step", "Int64", None),
    ]
    assert {key: each["value"] for key, each in birth[0]["properties"].items()} == {
        "Quality": 0,
        "engUnit": "V",
    }
    for point, raw in ((rig.volts, 1.5), (rig.volts, 1.5), (rig.pump, False), (rig.step, 7)):
        point.update(raw, 1000)
    await host.next("DDATA")
    key = "alias" if use_aliases else "name"
    data = tahu.decode(host.raw)["metrics"]
    assert [(each[key], each["value"]) for each in data] == [
        (each[key], value) for each, value in zip(birth, (1.5, False, 7), strict=True)
    ]
    assert (len({each[key] for each in data}), "name" in data[0]) == (3, not use_aliases)


@tck(
    "operational-behavior-device-ddeath",
    "topics-ddeath-mqtt",
    "topics-ddeath-seq-num",
    "payloads-ddeath-timestamp",
)
async def test_a_device_follows_its_station_and_a_simulation_stays_here(start):
    rig = await start()
    host, station = await Host.accepting(rig.broker), rig.volts.station
    await host.births()
    rig.volts.update(1.0, 1000)
    station.mark_down("gone")
    assert [each.is_null for each in await host.next("DDATA")] == [False, True]
    await host.next("DDEATH")
    station.mark_up()
    await host.next("DBIRTH")
    station.set_mode(Mode.SIMULATED)
    await rig.driver.writer.write(rig.volts, 99)
    assert all(each.is_null for each in await host.next("DDATA"))
    await host.next("DDEATH")


@tck("operational-behavior-data-publish-dbirth-order", "payloads-sequence-num-incrementing")
async def test_an_outage_is_sent_as_history_and_kept_until_a_ping_proves_it(start):
    rig = await start()
    for number in (1, 2, 3):
        rig.volts.update(float(number), number)
    for answers_pings in (False, True):
        host = await Host.accepting(rig.broker)
        host.answers_pings = answers_pings
        assert samples((await host.births())[1])[0] == (3, 3, False)
        assert samples(await host.next("DDATA")) == [(1, 1, True), (2, 2, True), (3, 3, True)]
        await host.peer.expect("c0 00")
        assert len(rig.line.outbox) == 3
        host.peer.send("d0 00") if answers_pings else host.peer.close()
    await until(lambda: len(rig.line.outbox) == 0)


async def test_live_data_does_not_wait_for_a_slow_backlog(start):
    rig = await start("backfill_rate: 1")
    for number in range(1, 100):
        rig.volts.update(float(number), number)
    host = await Host.accepting(rig.broker)
    await host.births()
    assert samples(await host.next("DDATA")) == [(1, 1, True)]
    rig.volts.update(500.0, 500)
    assert samples(await host.next("DDATA")) == [(500, 500, False)]


@pytest.mark.parametrize("fate", ["dead", "removed"])
async def test_the_history_of_a_device_that_is_gone_still_arrives(start, fate):
    rig = await start()
    rig.volts.update(1.0, 1)
    rig.volts.station.mark_down("gone")
    if fate == "removed":
        rig.volts.station.remove_points(list(rig.volts.station.points))
    host = await Host.accepting(rig.broker)
    for _ in range(1 + (fate == "removed")):
        await host.next("NBIRTH")
    assert (await host.next("DBIRTH"))[0].is_null
    assert samples(await host.next("DDATA"))[0] == (1, 1, True)
    await host.next("DDEATH")


@tck(*(f"operational-behavior-data-commands-rebirth-action-{step}" for step in (1, 2, 3)))
async def test_a_rebirth_on_request_and_when_the_metrics_change(start):
    rig = await start()
    host = await Host.accepting(rig.broker)
    await host.births()
    host.command(REBIRTH, device=None)
    assert (await host.births())[0][0].long_value == 0
    rig.volts.station.add_point("new", rig.volts.config, 0)
    assert [each.name for each in (await host.births())[1]] == ["volts", "pump", "step", "new"]


@tck("operational-behavior-data-commands-dcmd-metric-value")
async def test_commands_reach_only_writable_points_and_never_from_the_brokers_memory(start, caplog):
    rig = await start("use_aliases: true\ncommand_priority: 9")
    host = await Host.accepting(rig.broker)
    await host.births()
    host.command(metric("step", "INT64", long_value=1), retain=True)
    host.command(metric("pump", "BOOLEAN", boolean_value=True), metric("nobody", long_value=1))
    host.command(metric("step", "INT64", is_null=True), metric("step", "STRING", string_value="x"))
    host.command(metric(alias=3, kind="INT16", int_value=65449))
    assert (await host.next("DDATA"))[0].long_value == 2**64 - 87
    assert (rig.bus.sent, rig.step.priority) == ([("bus.m.step", -87)], 9)
    await rig.driver.writer.write(rig.step, 5, 1)
    host.command(metric("step", long_value=6))
    await until(lambda: rig.line.counters["commands_failed"] == 2)
    assert (rig.step.value, rig.line.counters["commands_refused"]) == (5, 4)
    record = [each.getMessage() for each in caplog.records if each.name == "write"]
    assert sum("via sparkplug-edge: not done" in each for each in record) == 6


@tck(
    *(
        f"message-flow-edge-node-birth-publish-phid-wait{end}"
        for end in ("", "-id", "-online", "-timestamp")
    ),
    "message-flow-edge-node-birth-publish-phid-offline",
    "operational-behavior-edge-node-termination-host-offline-reconnect",
    "operational-behavior-edge-node-termination-host-offline-timestamp",
    "operational-behavior-edge-node-birth-sequence-wait",
    "operational-behavior-edge-node-intentional-disconnect-ndeath",
    "operational-behavior-edge-node-intentional-disconnect-packet",
)
async def test_the_primary_host(start):
    rig = await start("primary_host_id: scada")
    host = await Host.accepting(rig.broker)
    host.state(False, 5)
    host.state(True, 10, host="other")
    await until(lambda: rig.line.counters["received"] == 2 and rig.line.error)
    assert (host.filters["spBv1.0/STATE/scada"], rig.line.counters["sent"]) == (1, 0)
    host.state(True, 10)
    await host.births()
    host.state(False, 9)
    host.command(REBIRTH, device=None)
    await host.births()
    host.state(False, 10)
    assert (await host.next("NDEATH"))[0].long_value == 0
    await host.peer.expect("e0 00")


@tck(
    "operational-behavior-primary-application-state-with-multiple-servers-walk",
    "operational-behavior-primary-application-state-with-multiple-servers-single-server",
)
async def test_the_next_broker_when_the_host_is_not_there_or_asks_for_it(start):
    rig = await start("primary_host_id: scada", hosts=2)
    host = await Host.accepting(rig.broker)
    host.state(False, 5)
    await host.peer.expect("e0 00")
    host.peer.close()
    host = await Host.accepting(rig.second)
    host.state(True, 6)
    await host.births()
    host.command(metric("Node Control/Next Server", "BOOLEAN", boolean_value=True), device=None)
    await host.next("NDEATH")
    host.peer.close()
    assert await asyncio.wait_for(Host.accepting(rig.broker), 15)


async def test_a_transient_value_goes_live_and_flagged_and_never_as_history(start):
    rig = await start()
    with rig.driver.table.transient():
        rig.volts.update(1.0, 1000)
    host = await Host.accepting(rig.broker)
    assert samples((await host.births())[1])[0] == (1, 1000, False)
    with rig.driver.table.transient():
        rig.volts.update(2.0, 2000)
    data = await host.next("DDATA")
    assert (samples(data), data[0].is_transient) == ([(2, 2000, False)], True)


async def test_republish_is_live_data_and_never_comes_back_as_history(start):
    rig = await start("republish: 50ms")
    host = await Host.accepting(rig.broker)
    await host.births()
    rig.volts.update(1.0, 1000)
    while len(await host.next("DDATA")) < 3:
        pass
    assert samples(await host.next("DDATA"))[0] == (1, 1000, False)
    host.peer.close()
    host = await Host.accepting(rig.broker)
    await host.births()
    assert not any(each.is_historical for each in await host.next("DDATA"))


async def test_a_broker_that_answers_no_ping_is_left_and_the_data_kept(start):
    rig = await start("reply_timeout: 100ms")
    rig.volts.update(1.0, 1000)
    await Host.accepting(rig.broker)
    await until(lambda: rig.line.counters["disconnects"])
    assert len(rig.line.outbox) == 1

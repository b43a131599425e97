import json

import pytest

from kom import times
from kom.config.model import Mode
from tests.lines.sparkplug.edge import double, encode, metric
from tests.support.waiting import until

tck = pytest.mark.tck
REBIRTH = "spBv1.0/G/NCMD/N"


@tck(
    "operational-behavior-data-commands-ncmd-rebirth-verb",
    "operational-behavior-data-commands-ncmd-rebirth-name",
    "operational-behavior-data-commands-ncmd-rebirth-value",
    "topics-ncmd-mqtt",
    "payloads-ncmd-seq",
    "topics-ncmd-timestamp",
)
async def test_one_rebirth_request_for_a_node_on_each_connection(start, monkeypatch):
    monkeypatch.setattr(times, "now", lambda: 1000)
    edge = await start(settings="send_node_control_rebirth: YES")
    from_tahu = "08e807121a0a144e6f646520436f6e74726f6c2f52656269727468200b7001"
    for count in (1, 2):
        published = await edge.rig.peer.read_publish()
        assert published == (REBIRTH, bytes.fromhex(from_tahu), 0, 0, False, False)
        assert (edge.rebirths, edge.state("dev")) == (count, "StCommErr")
        await edge.rig.reconnect()


@tck(
    "operational-behavior-edge-node-termination-host-action-ndeath-node-offline",
    "operational-behavior-edge-node-termination-host-action-ndeath-devices-offline",
    "operational-behavior-edge-node-termination-host-action-ndeath-node-tags-stale",
    "operational-behavior-edge-node-termination-host-action-ndeath-devices-tags-stale",
    "payloads-nbirth-bdseq-repeat",
)
@pytest.mark.parametrize(("bd_seq", "is_dead"), [(4, False), (5, True), (None, True)])
async def test_a_death_counts_unless_its_bdseq_differs(start, bd_seq, is_dead):
    edge = await start()
    await edge.node_birth(double("n", 1), bd_seq=5)
    await edge.send("DBIRTH", double("v", 2, timestamp=1000))
    before = times.now()
    numbers = [] if bd_seq is None else [metric("bdSeq", "UINT64", long_value=bd_seq)]
    await edge.send("NDEATH", *numbers, timestamp=2000)
    assert {edge.state("node"), edge.state("dev")} == {"StHardErr" if is_dead else "StOn"}
    assert edge.values("node") | edge.values("dev") == ({} if is_dead else {"n": 1, "v": 2})
    assert (edge.point("dev.v").time >= before) is is_dead
    assert edge.line.counters["warnings"] == (bd_seq is None)


async def test_a_repeated_death_is_ignored(start):
    edge = await start()
    await edge.birth(double("v", 2))
    for _ in range(2):
        await edge.send("NDEATH", metric("bdSeq", "INT64", long_value=0))
    assert edge.line.counters["deaths_ignored"] == 1


@tck(
    "operational-behavior-edge-node-termination-host-action-ddeath-devices-offline",
    "operational-behavior-edge-node-termination-host-action-ddeath-devices-tags-stale",
)
async def test_a_devices_death_has_the_payloads_time_and_spares_the_node(start):
    edge = await start()
    await edge.birth(double("v", 2))
    await edge.send("DDEATH", timestamp=5000)
    await edge.send("DDATA", double("v", 3))
    point = edge.point("dev.v")
    assert (point.value, point.valid, point.time, edge.state("dev")) == (
        2,
        False,
        5000,
        "StHardErr",
    )
    assert (edge.values("node"), edge.rebirths) == ({"n": 1}, 1)
    await edge.send("DBIRTH", double("v", 4))
    assert (edge.values("dev"), edge.state("dev")) == ({"v": 4}, "StOn")


async def test_a_new_node_birth_leaves_devices_stale_and_drops_old_aliases(start):
    edge = await start()
    await edge.birth(double("v", 2, alias=1))
    await edge.node_birth(double("n", 1))
    assert (edge.values("dev"), edge.state("dev")) == ({}, "StCommErr")
    await edge.send("DBIRTH", double("other", 5, alias=1))
    await edge.send("DDATA", metric(alias=1, double_value=6))
    assert (edge.point("dev.v").value, edge.point("dev.v").reason) == (
        2,
        "the birth certificate has no such metric",
    )


async def test_losing_the_broker_loses_the_session(start):
    edge = await start()
    await edge.birth(double("v", 2))
    await edge.rig.reconnect()
    await edge.send("DDATA", double("v", 3))
    assert (edge.values("dev"), edge.state("dev"), edge.rebirths) == ({}, "StCommErr", 1)


@tck(
    "operational-behavior-host-reordering-param",
    "operational-behavior-host-reordering-start",
    "operational-behavior-host-reordering-rebirth",
    "payloads-nbirth-seq",
)
@pytest.mark.parametrize("timeout", ["0", "50ms"])
async def test_a_gap_that_stays_costs_one_rebirth_and_all_doubtful_values(start, timeout):
    edge = await start(settings=f"reorder_timeout: {timeout}")
    await edge.node_birth(double("n", 1), seq=254)
    await edge.send("DBIRTH", double("v", 1), seq=255)
    await edge.send("NDATA", double("n", 2), seq=0)
    assert (edge.values("node"), edge.rebirths) == ({"n": 2}, 0)
    await edge.send("NDATA", double("n", 4), seq=2)
    assert (await edge.command())[0] == REBIRTH
    await edge.send("NDATA", double("n", 5))
    assert (edge.values("node"), edge.values("dev")) == ({"n": 5}, {})
    assert (edge.rebirths, edge.line.counters["seq_gaps"]) == (1, 1)


@tck("operational-behavior-host-reordering-success")
async def test_a_gap_filled_in_time_is_applied_in_order(start):
    edge = await start(settings="reorder_timeout: 1h")
    await edge.birth(double("v", 1))
    changes = edge.rig.record_changes()
    for seq in (4, 3, 2, 2):
        await edge.send("DDATA", double("v", seq), seq=seq)
    await edge.send("DDATA", double("v", 99), seq=3)  # a late copy
    await edge.send("DDATA", double("v", 5), seq=5)
    assert (changes, edge.rebirths) == ([("v", 2), ("v", 3), ("v", 4), ("v", 5)], 0)
    assert edge.line.host.sources["G", "N", None].node.gap_timer is None


async def test_a_flood_behind_a_gap_does_not_wait_for_the_timeout(start):
    edge = await start(settings="reorder_timeout: 1h")
    await edge.birth(double("v", 1))
    for seq in range(3, 103):
        await edge.send("DDATA", double("v", seq), seq=seq)
    assert (edge.values("dev"), edge.rebirths) == ({"v": 102}, 1)


@pytest.mark.parametrize("settings", ["", "max_sources: 2"])
async def test_devices_without_a_station_count_for_seq(start, settings):
    edge = await start(settings=settings)
    await edge.birth(double("v", 1))
    await edge.send("DBIRTH", double("v", 7), device="Other")
    await edge.send("DDATA", double("v", 2))
    assert (edge.values("dev"), edge.rebirths) == ({"v": 2}, 0)


async def test_data_before_a_birth_gives_no_value_and_one_request_per_cooldown(start):
    edge = await start(settings="rebirth_cooldown: 1h")
    for seq in range(100):
        await edge.send("DDATA", metric(alias=1, double_value=1), seq=seq)
    await edge.send("NDATA", double("n", 1), group="NotOurs")
    assert (edge.values("dev"), edge.rebirths) == ({}, 1)


async def test_a_fault_during_the_cooldown_is_asked_about_at_its_end(start):
    edge = await start(settings="rebirth_cooldown: 200ms")
    await edge.send("NDATA")
    await edge.birth(double("v", 1))
    await edge.send("DDATA", metric(alias=9, double_value=1), double("v", 2))
    await until(lambda: edge.rebirths == 2)
    assert (edge.values("dev"), edge.line.counters["unknown_metrics"]) == ({"v": 2}, 1)


@pytest.mark.parametrize("used_a_number", [False, True])
async def test_a_malformed_payload_leaves_none_of_its_senders_values_good(start, used_a_number):
    edge = await start("v: {type: Ai, address: SA=v}, w: {type: Ai, address: SA=w}")
    await edge.birth(double("v", 1), double("w", 1))
    await edge.rig.feed("spBv1.0/G/DDATA/N/D", b"\xff\xff")
    await edge.send("DDATA", double("v", 2), seq=2 + used_a_number)
    assert (edge.values("dev"), edge.rebirths) == ({"v": 2}, 1)
    assert edge.values("node") == {"n": 1}


async def test_after_a_malformed_birth_old_aliases_are_not_trusted(start):
    edge = await start()
    await edge.birth(double("v", 1, alias=1))
    await edge.rig.feed("spBv1.0/G/NBIRTH/N", b"\xff\xff")
    await edge.send("DDATA", metric(alias=1, double_value=2))
    assert (edge.point("dev.v").value, edge.values("dev"), edge.rebirths) == (1, {}, 1)


async def test_a_retained_birth_is_no_sign_of_life(start):
    edge = await start()
    await edge.rig.feed("spBv1.0/G/NBIRTH/N", encode(double("n", 1), seq=0), retain=True)
    assert (edge.values("node"), edge.rebirths) == ({}, 1)


async def test_a_station_that_is_started_asks_for_its_values(start):
    edge = await start()
    await edge.birth(double("v", 1))
    edge.line.stations["dev"].set_mode(Mode.OFF)
    await edge.send("DDATA", double("v", 2))
    assert (edge.point("dev.v").value, edge.rebirths) == (1, 0)
    edge.line.stations["dev"].set_mode(Mode.ON)
    assert (edge.values("dev"), edge.values("node"), edge.rebirths) == ({}, {"n": 1}, 1)


def will_of(connect):
    fields, rest = [], connect[10:]
    while rest:
        end = 2 + int.from_bytes(rest[:2])
        fields, rest = [*fields, rest[2:end]], rest[end:]
    return fields[1].decode(), fields[2]


@tck(
    "operational-behavior-host-application-host-id",
    "message-flow-phid-sparkplug-clean-session-311",
    "host-topic-phid-death-required",
    "host-topic-phid-death-qos",
    "host-topic-phid-death-retain",
    "host-topic-phid-death-payload-timestamp-connect",
    "message-flow-phid-sparkplug-subscription",
    "principles-birth-certificates-order",
    "host-topic-phid-birth-qos",
    "host-topic-phid-birth-retain",
    "host-topic-phid-birth-payload-timestamp",
    "operational-behavior-host-application-multi-server-timestamp",
)
async def test_our_state_is_the_will_and_then_the_first_publication(start):
    settings = "sparkplug_host_id: kom\ntopic_filter: spBv1.0/G/#\nsend_node_control_rebirth: YES"
    stamps = [times.now() - 1]
    edge = await start(settings=settings)
    for _ in range(2):
        peer = edge.rig.peer
        assert peer.connect[7] == 0b0010_1110  # will retained at QoS 1, clean session
        topic, will = will_of(peer.connect)
        stamp = json.loads(will)["timestamp"]
        assert (topic, will) == ("spBv1.0/STATE/kom", b'{"online":false,"timestamp":%d}' % stamp)
        assert (topic in edge.rig.filters, stamp > stamps[-1]) == (True, True)
        birth = await peer.read_publish()
        assert birth[:3] == (topic, b'{"online":true,"timestamp":%d}' % stamp, 1)
        assert birth.retain
        stamps.append(stamp)
        await edge.rig.reconnect()


@tck(
    "message-flow-hid-sparkplug-state-message-delivered",
    "operational-behavior-host-application-termination",
    "host-topic-phid-death-payload-timestamp-disconnect-clean",
)
async def test_we_deny_being_offline_until_we_leave(start):
    edge = await start(settings="sparkplug_host_id: kom")
    peer = edge.rig.peer
    birth = await peer.read_publish()
    await edge.rig.feed(birth.topic, '{"online":false,"timestamp":1}', retain=True)
    await edge.rig.feed(birth.topic, birth.payload)
    await edge.rig.feed(birth.topic, '{"online":false,"timestamp":1}')
    assert (await peer.read_publish()).payload == birth.payload
    for station in edge.line.stations.values():
        station.set_mode(Mode.OFF)
    death = await peer.read_publish()
    assert (json.loads(death.payload)["online"], death.qos, death.retain) == (False, 1, True)
    assert json.loads(death.payload)["timestamp"] > json.loads(birth.payload)["timestamp"]


async def test_the_state_of_sparkplug_2_2(start):
    edge = await start(settings="sparkplug_host_id: kom\nsparkplug_state_form: 2.2")
    assert will_of(edge.rig.peer.connect) == ("STATE/kom", b"OFFLINE")
    assert (await edge.rig.peer.read_publish())[:2] == ("STATE/kom", b"ONLINE")


@pytest.mark.parametrize("address", ["ACME", "spBv1.0/STATE/ACME"])
async def test_another_hosts_state_as_a_station(start, address):
    edge = await start(
        stations=f"h: {{address: {address}, points: {{up: {{type: Di, address: JA=online}}}}}}"
    )
    await edge.rig.feed("spBv1.0/STATE/ACME", '{"online":true,"timestamp":1}', retain=True)
    await edge.rig.feed("spBv1.0/STATE/Other", '{"online":false,"timestamp":1}')
    assert edge.values("h") == {"up": True}
    await edge.rig.feed("STATE/ACME", "OFFLINE")
    assert edge.values("h") == {"up": False}

"""What the host may claim: deaths, queued sessions, losses and its own commands."""

import pytest

from kom.config.model import Mode
from kom.errors import WriteFailed, WriteRejected
from tests.lines.sparkplug.edge import double, encode, metric
from tests.support.waiting import until

TWO = "v: {type: Ai, address: SA=v}, w: {type: Ai, address: SA=w}"
OUTPUT = 'p: {type: Ao, address: "ST=Double;SA=x"}'


async def edit(edge, old, new):
    path = edge.rig.driver.site.path
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    await edge.rig.driver.reload()


async def reconnect(edge):
    await edge.rig.reconnect()


async def stop_and_start(edge):
    for mode in (Mode.OFF, Mode.ON):
        edge.line.stations["dev"].set_mode(mode)


async def replace_the_station(edge):
    await edit(edge, "address: G/N/D,", "address: G/N/D, timeout: 1h,")


@pytest.mark.parametrize("death", ["NDEATH", "DDEATH"])
@pytest.mark.parametrize("event", [reconnect, stop_and_start, replace_the_station])
async def test_a_death_outlasts_our_own_events(start, death, event):
    edge = await start(OUTPUT)
    await edge.birth(double("x", 1))
    await edge.send(death)
    await event(edge)
    assert edge.state("dev") == "StHardErr"
    with pytest.raises(WriteFailed, match=death):
        await edge.write("dev.p", 2)
    await edge.birth(double("x", 3))
    assert (edge.state("dev"), edge.values("dev")) == ("StOn", {"p": 3})


async def test_a_station_added_for_a_dead_node_is_dead(start):
    edge = await start()
    await edge.send("NDEATH")
    await edit(edge, "stations: {", "stations: {new: {address: G/N/E}, ")
    assert edge.state("new") == "StHardErr"


async def test_data_on_a_later_connection_ends_a_death(start):
    edge = await start(OUTPUT)
    await edge.send("NDEATH")
    await edge.send("DDATA", double("x", 1))
    assert "dead" in edge.line.stations["dev"].error
    await edge.rig.reconnect()
    await edge.send("DDATA", double("x", 1))
    assert (await edge.command())[0] == "spBv1.0/G/NCMD/N"
    assert (await edge.command("dev.p", 2))[0] == "spBv1.0/G/DCMD/N/D"


async def test_an_added_station_asks_for_a_birth_that_was_not_heard(start):
    edge = await start(settings="send_node_control_rebirth: YES")
    await edge.node_birth()
    await edit(edge, "stations: {", "stations: {new: {address: G/N/E}, ")
    assert edge.rebirths == 2


async def resume_with_a_queued_session(edge):
    edge.rig.peer.close()
    await until(lambda: not edge.line.connected)
    peer = edge.rig.peer = await edge.rig.broker.handshake(True)
    for seq, (topic, metrics) in enumerate(
        (
            ("NBIRTH/N", [double("n", 1)]),
            ("DBIRTH/N/D", [double("v", 1, alias=1), double("w", 1)]),
            ("DDATA/N/D", [metric(alias=1, double_value=2)]),
        )
    ):
        peer.publish(f"spBv1.0/G/{topic}", encode(*metrics, seq=seq))
    await peer.grant()
    await until(lambda: edge.line.connected)


@pytest.mark.parametrize(
    ("kind", "seq", "node", "device"),
    [
        ("NDATA", 3, {"n": 1}, {"v": 2, "w": 1}),
        ("DDEATH", 3, {"n": 1}, {}),
        ("NDATA", 9, {}, {}),
    ],
)
async def test_a_queued_session_counts_once_a_live_message_continues_it(
    start, kind, seq, node, device
):
    edge = await start(TWO, "reorder_timeout: 0")
    changes = edge.rig.record_changes()
    await resume_with_a_queued_session(edge)
    assert (edge.values("dev"), edge.state("dev"), edge.rebirths) == ({}, "StCommErr", 1)
    assert all(value is None for _, value in changes)
    await edge.send(kind, seq=seq)
    assert (edge.values("node"), edge.values("dev")) == (node, device)
    assert all(edge.point(f"dev.{name}").origin == "retained" for name in device)


async def test_a_value_between_two_gaps_is_not_trusted(start):
    edge = await start(TWO, "reorder_timeout: 200ms")
    await edge.birth(double("v", 1), double("w", 1))
    for seq, name in ((3, "v"), (5, "w")):
        edge.rig.peer.publish("spBv1.0/G/DDATA/N/D", encode(double(name, 2), seq=seq))
    await until(lambda: edge.point("dev.w").value == 2)
    assert edge.values("dev") == {"w": 2}


async def test_oversized_data_is_a_loss(start):
    edge = await start(settings="max_packet_size: 2048")
    await edge.birth(double("v", 1))
    edge.rig.peer.publish("spBv1.0/G/DDATA/N/D", bytes(4000))
    await until(lambda: edge.rebirths)
    assert (edge.values("dev"), edge.values("node")) == ({}, {"n": 1})


async def test_a_filter_that_is_taken_away_takes_the_values(start):
    edge = await start(settings="topic_filter: spBv1.0/G/#")
    await edge.birth(double("v", 1))
    await edit(edge, "spBv1.0/G/#", "spBv1.0/H/#")
    assert (edge.values("dev"), edge.state("dev"), edge.rebirths) == ({}, "StCommErr", 0)
    await edit(edge, "spBv1.0/H/#", "spBv1.0/G/#")
    assert edge.rebirths == 1


async def test_old_time_stamps_in_sequence_are_live(start):
    edge = await start()
    await edge.birth(double("v", 1, timestamp=9_000_000))
    await edge.send("DDATA", double("v", 2, timestamp=1000))
    assert (edge.values("dev"), edge.point("dev.v").origin) == ({"v": 2}, "live")


async def test_our_own_command_coming_back_is_no_report(start):
    edge = await start(stations=f's: {{address: "spBv1.0/G/.*/N", points: {{{OUTPUT}}}}}')
    await edge.node_birth(double("x", 1))
    sent = await edge.rig.written("s.p", 2)
    await edge.rig.feed(sent.topic, sent.payload)
    assert (edge.point("s.p").origin, edge.line.counters["own_messages"]) == ("commanded", 1)


async def test_limits_and_the_shown_value_follow_the_rounding(start):
    edge = await start(
        'p: {type: Ao, address: "ST=Int16;SA=x", scale: 10, max: 55},'
        'q: {type: Ao, address: "ST=Float;SA=y", max: 16777219}'
    )
    for name, value in (("dev.p", 55), ("dev.q", 16777219)):
        with pytest.raises(WriteRejected, match="rounded"):
            await edge.write(name, value)
    assert edge.line.counters["sent"] == 0
    await edge.command("dev.p", 44)
    await edge.command("dev.q", 0.123456789)
    assert edge.values("dev") == {"p": 40, "q": 0.12345679}


async def test_a_write_to_a_metric_that_does_not_exist_does_not_stay(start):
    edge = await start('p: {type: Ao, address: "ST=Float;SA=typo", readback_timeout: 50ms}')
    await edge.birth(double("x", 1))
    await edge.command("dev.p", 2)
    await until(lambda: edge.line.counters["commands_ignored"])
    assert edge.values("dev") == {}


@pytest.mark.parametrize(("use", "origin"), [("use", "retained"), ("ignore", None)])
async def test_a_retained_state_is_a_replay(start, use, origin):
    stations = "h: {address: ACME, points: {up: {type: Di, address: JA=online}}}"
    edge = await start(settings=f"retained: {use}", stations=stations)
    await edge.rig.feed("spBv1.0/STATE/ACME", '{"online":true,"timestamp":1}', retain=True)
    assert edge.point("h.up").origin == origin

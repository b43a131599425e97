"""The whole client, over a socket to the scripted broker."""

import asyncio
import socket

import pytest

from lines.mqtt.client import PublishError, Will, connection
from tests.lines.mqtt.client.rigs import ClientRig
from tests.support.scripted_broker import ScriptedBroker, publish_packet
from tests.support.waiting import free_port, until

MORE_THAN_THE_KERNEL_TAKES = bytes(24_000_000)


async def test_stop_finishes_publishing_then_closes_mqtt_3_14_4_1(broker):
    async with ClientRig(broker.port) as rig:
        rig.handler.before_disconnect = lambda: rig.client.publish_nowait("t", b"x", 2)
        peer = await rig.accept(broker)
        assert rig.client.endpoint.port == broker.port
        rig.task.cancel()
        await peer.expect("34 06 00 01 74 00 01 78")
        peer.publish("t", b"too late", qos=1)
        peer.send("50 02 00 01")
        await peer.expect("62 02 00 01")
        peer.send("70 02 00 01")
        await peer.expect("E0 00")
        await peer.expect_closed()
        await until(rig.task.done)
        assert rig.task.cancelled()
        assert (rig.client.connected, rig.client.endpoint) == (False, None)
        assert rig.handler.messages == []


async def test_stop_does_not_wait_for_ever_and_ignores_the_window(broker, monkeypatch):
    monkeypatch.setattr(connection, "STOP_GRACE", 0.02)
    async with ClientRig(broker.port, max_inflight=1) as rig:
        peer = await rig.accept(broker)
        rig.client.publish_nowait("t", b"", 1)
        rig.client.publish_nowait("t", b"", 1)
        await rig.stop()
        await peer.expect("32 05 00 01 74 00 01", "32 05 00 01 74 00 02", "E0 00")


async def test_drop_from_the_handler_acknowledges_the_batch(broker):
    async with ClientRig(broker.port) as rig:
        rig.handler.on_messages = lambda _: rig.client.drop("enough")
        peer = await rig.accept(broker)
        peer.publish("t", b"", qos=1)
        await peer.expect("40 02 00 01 E0 00")
        await peer.expect_closed()
        assert await rig.failure() == "enough"


async def test_drop_during_the_handshake(broker):
    async with ClientRig(broker.port, path="/", connect_timeout=0) as rig:
        await (await broker.accept()).expect(b"GET ")
        rig.client.drop("enough")
        assert await rig.failure() == "enough"


async def test_handler_exception_closes_without_acknowledging_mqtt_4_8_0_2(broker):
    async with ClientRig(broker.port) as rig:
        rig.handler.on_messages = lambda _: 1 / 0
        peer = await rig.accept(broker)
        peer.publish("t", b"", qos=1)
        await peer.expect_closed()
        with pytest.raises(ZeroDivisionError):
            await rig.task


async def test_violation_closes_and_names_the_host_mqtt_4_8_0_1(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        peer.send("F0 00")
        await peer.expect_closed()
        assert f"127.0.0.1:{broker.port}: the broker violated" in await rig.failure()


async def test_will_is_asked_for_at_each_connect(broker):
    wills = [Will("w", b"1"), None]
    async with ClientRig(broker.port, will=Will("w", b"0")) as rig:
        rig.handler.make_will = lambda _: wills.pop(0)
        for payload in b"1", b"0":
            peer = await rig.accept(broker)
            assert peer.connect.endswith(b"\0\1w\0\1" + payload)
            peer.close()
            await rig.failure()
            rig.run()


async def test_timer_pings_and_gives_up(broker):
    async with ClientRig(broker.port, ping_interval=0.01, reply_timeout=0.5) as rig:
        peer = await broker.handshake()
        await peer.expect("C0 00")
        assert "did not send PINGRESP" in await rig.failure()


async def test_every_failed_host_is_named(broker):
    dead = free_port()
    async with ClientRig(dead, broker.port) as rig:
        peer = await broker.accept()
        await peer.read_packet()
        peer.send("20 02 00 04")
        text = await rig.failure()
    assert f"127.0.0.1:{dead}: the connection was refused" in text
    assert f"127.0.0.1:{broker.port}: the broker refused the connection (code 4)" in text


async def test_unknown_host(monkeypatch):
    async def fail(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(asyncio.get_running_loop(), "create_connection", fail)
    async with ClientRig(free_port()) as rig:
        assert "cannot be resolved" in await rig.failure()


@pytest.mark.parametrize(
    ("short_lived", "skip", "moves"),
    [(1000, False, True), (1000, True, True), (0, True, True), (0, False, False)],
)
async def test_which_host_comes_next(broker, monkeypatch, short_lived, skip, moves):
    monkeypatch.setattr("lines.mqtt.client.client.SHORT_LIVED", short_lived)
    async with ScriptedBroker() as second, ClientRig(broker.port, second.port) as rig:
        peer = await rig.accept(broker)
        if skip:
            rig.client.skip_endpoint()
        peer.close()
        await rig.failure()
        rig.run()
        expected = second if moves else broker
        await rig.accept(expected)
        assert rig.client.endpoint.port == expected.port


async def test_publishing_offline_is_refused_and_counted():
    rig = ClientRig(free_port())
    with pytest.raises(PublishError, match="no connection"):
        rig.client.publish("t", b"")
    with pytest.raises(PublishError, match="no connection"):
        await rig.client.round_trip()
    assert rig.client.publish_nowait("t", b"") is False
    assert rig.counters == {"publish_dropped": 2}


def test_qos_3_is_never_sent_mqtt_3_3_1_4_mqtt_3_8_3_4():
    client = ClientRig(free_port()).client
    with pytest.raises(ValueError, match="QoS"):
        client.publish_nowait("t", b"", 3)
    with pytest.raises(ValueError, match="QoS"):
        client.set_subscriptions({"t": 3})


@pytest.mark.parametrize("bound", [{"max_queued": 1}, {"max_queued_bytes": 3}])
async def test_queue_is_bounded_and_cancelling_makes_room(broker, bound):
    async with ClientRig(broker.port, max_inflight=1, **bound) as rig:
        peer = await rig.accept(broker)
        rig.client.publish_nowait("t", b"a", 1)
        withdrawn = rig.client.publish("t", b"b", 1)
        with pytest.raises(PublishError, match="queue is full"):
            rig.client.publish("t", b"c", 1)
        withdrawn.cancel()
        await until(lambda: rig.client.publish_nowait("t", b"d", 1))
        peer.send("40 02 00 01")
        assert [(await peer.read_publish()).payload for _ in range(2)] == [b"a", b"d"]


async def test_qos_0_waits_for_the_socket_and_what_is_behind_can_be_withdrawn(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        large = rig.client.publish("t", MORE_THAN_THE_KERNEL_TAKES)
        withdrawn = rig.client.publish("t", b"withdrawn")
        last = rig.client.publish("t", b"last")
        await until(lambda: rig.counters["sent"])
        assert not large.done()
        withdrawn.cancel()
        assert (await peer.read_publish()).payload == MORE_THAN_THE_KERNEL_TAKES
        assert (await peer.read_publish()).payload == b"last"
        await asyncio.gather(large, last)


@pytest.mark.parametrize("ending", ["abort", "write_eof"])
async def test_qos_0_fails_when_it_cannot_be_written(broker, ending):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        large = rig.client.publish("t", MORE_THAN_THE_KERNEL_TAKES)
        await until(lambda: rig.counters["sent"])
        getattr(peer.writer.transport, ending)()
        with pytest.raises(PublishError, match="being written"):
            await large
        assert "closed the connection" in await rig.failure()


async def test_broker_that_sends_but_does_not_read_is_left(broker, monkeypatch):
    monkeypatch.setattr("lines.mqtt.client.transport._MAX_WRITTEN_WHILE_CONGESTED", 100)
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        rig.client.publish_nowait("t", MORE_THAN_THE_KERNEL_TAKES)
        await until(lambda: rig.counters["sent"])
        peer.send(publish_packet("t", b"", qos=1) * 26)
        assert "stopped reading" in await rig.failure()


async def test_round_trip_pings_behind_the_queue(broker):
    async with ClientRig(broker.port, max_inflight=1) as rig:
        peer = await rig.accept(broker)
        rig.client.publish_nowait("t", b"", 1)
        rig.client.publish_nowait("t", b"", 1)
        first, second = (asyncio.create_task(rig.client.round_trip()) for _ in range(2))
        await peer.expect("32 05 00 01 74 00 01")
        peer.send("40 02 00 01")
        await peer.expect("32 05 00 01 74 00 02", "C0 00 C0 00")
        peer.send("D0 00")
        await first
        peer.close()
        with pytest.raises(PublishError):
            await second
        await rig.failure()


async def test_release_sends_the_acknowledgement(broker):
    tickets = []
    async with ClientRig(broker.port) as rig:
        rig.handler.on_messages = lambda batch: tickets.extend(map(rig.client.defer, batch))
        peer = await rig.accept(broker)
        peer.send(publish_packet("t", b"", 1, 7), "62 02 00 09")
        await peer.expect("70 02 00 09")
        tickets[0].release()
        await peer.expect("40 02 00 07")
        with pytest.raises(RuntimeError, match="on_messages"):
            rig.client.defer(("t", b"", 7, 2))


async def test_pause_survives_a_reconnect_and_pings_go_on(broker):
    async with ClientRig(broker.port, ping_interval=0.01) as rig:
        rig.client.pause_reading()
        (await rig.accept(broker)).close()
        await rig.failure()
        rig.run()
        peer = await rig.accept(broker, session_present=True)
        peer.publish("t", b"x")
        await peer.expect("C0 00" * 3)
        assert rig.handler.messages == []
        rig.client.resume_reading()
        assert await rig.received(1) == [b"x"]

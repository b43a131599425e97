"""KOM's MQTT client against a real Mosquitto."""

import asyncio
import subprocess
import sys

import pytest

from lines.mqtt.client import RETAIN, PublishError, TlsOptions, Will
from tests.lines.mqtt.client.rigs import ClientRig
from tests.support.certificates import Certificates
from tests.support.mosquitto import Mosquitto
from tests.support.programs import require
from tests.support.relay import Relay
from tests.support.waiting import until


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        yield mosquitto


@pytest.fixture
def pki(tmp_path):
    return Certificates(tmp_path / "pki")


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_burst_arrives_whole_and_in_order(broker, qos):
    payloads = [b"%d" % number for number in range(300)]
    async with ClientRig(broker.port, filters={"t": qos}) as rig:
        await rig.ready()
        await asyncio.gather(*(rig.client.publish("t", payload, qos) for payload in payloads))
        assert await rig.received(300) == payloads
        assert {message[3] for message in rig.handler.messages} == {qos * 2}


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("path", [None, "/mqtt"], ids=["tcp", "websocket"])
async def test_transports(tmp_path, pki, secure, path):
    # Over WebSocket, Mosquitto 2.0.11 forwards a large message at only 40 kB/s.
    large = bytes(range(256)) * (40 if path else 2000)
    tls = TlsOptions(pki.ca_file) if secure else None
    with Mosquitto(tmp_path, tls=pki if secure else None, websocket=bool(path)) as broker:
        async with ClientRig(broker.port, path=path, tls=tls, filters={"t": 2}) as rig:
            await rig.ready()
            await rig.client.publish("t", large, 2)
            await rig.received(1)
            broker.publish("t", "from outside", qos=1)
            assert await rig.received(2) == [large, b"from outside"]
            await rig.client.round_trip()
            await rig.stop()
            assert rig.handler.warnings == []


def test_websocket_listener_stays_on_loopback(tmp_path):
    with Mosquitto(tmp_path, websocket=True) as broker:
        command = [require("ss", "iproute2"), "-Hltn", f"sport = :{broker.port}"]
        listeners = subprocess.check_output(command, text=True).splitlines()
    assert [line.split()[3] for line in listeners] == [f"127.0.0.1:{broker.port}"]


async def test_password(tmp_path):
    with Mosquitto(tmp_path, users={"kom": "correct"}) as broker:
        async with ClientRig(broker.port, user_name="kom", password="mistaken") as rig:
            text = await rig.failure()
        assert "password" in text
        assert "mistaken" not in text
        async with ClientRig(broker.port, user_name="kom", password="correct") as rig:
            await rig.ready()


async def test_client_certificate(tmp_path, pki):
    with Mosquitto(tmp_path, tls=pki, require_certificate=True) as broker:
        async with ClientRig(broker.port, tls=TlsOptions(pki.ca_file, *pki.client)) as rig:
            await rig.ready()
        async with ClientRig(broker.port, tls=TlsOptions(pki.ca_file)) as rig:
            assert "client certificate" in await rig.failure()
        async with ClientRig(broker.port) as rig:
            assert "expects TLS" in await rig.failure()


async def test_will_comes_only_without_disconnect_mqtt_3_14_4_3(broker):
    async with ClientRig(broker.port, filters={"will": 1}) as watcher:
        await watcher.ready()
        async with ClientRig(broker.port, client_id="a", will=Will("will", b"a", 1)) as orderly:
            await orderly.ready()
            await orderly.stop()
        async with ClientRig(broker.port, client_id="b", will=Will("will", b"b", 1)) as crashing:
            crashing.handler.on_ready = lambda: 1 / 0
            with pytest.raises(ZeroDivisionError):
                await crashing.task
        assert await watcher.received(1) == [b"b"]


async def test_retained_comes_at_every_connect_mqtt_3_3_1_8_mqtt_3_3_1_9(broker):
    async with ClientRig(broker.port, filters={"t": 0}) as rig:
        await rig.ready()
        await rig.client.publish("t", b"x", 1, retain=True)
        await rig.received(1)
        await rig.stop()
        rig.run()
        await rig.received(2)
        assert rig.handler.calls[0] == ("connected", True)
        assert [message[3] for message in rig.handler.messages] == [0, RETAIN]


async def test_resumed_session_drops_unwanted_filters(broker):
    async with ClientRig(broker.port, filters={"old": 1}) as rig:
        await rig.ready()
        await rig.stop()
        rig.client.set_subscriptions({"new": 1})
        rig.run()
        await rig.ready()
        broker.publish("old", "old", qos=1)
        broker.publish("new", "new", qos=1)
        assert await rig.received(1) == [b"new"]


async def test_restart_in_mid_flight_delivers_qos_2_exactly_once(tmp_path):
    payloads = [b"%d" % number for number in range(200)]
    with Mosquitto(tmp_path, persistence=True) as broker:
        async with ClientRig(broker.port, filters={"t": 2}) as rig:
            await rig.ready()
            futures = [rig.client.publish("t", payload, 2) for payload in payloads]
            await futures[50]
            broker.stop()
            await rig.failure()
            assert not futures[-1].done()
            broker.start()
            rig.run()
            await asyncio.gather(*futures)
            await rig.client.publish("t", b"end", 2)
            await until(lambda: b"end" in rig.handler.payloads)
            assert rig.handler.calls[0] == ("connected", True)
            assert rig.handler.payloads == [*payloads, b"end"]


async def test_restart_that_loses_the_session(broker):
    async with ClientRig(broker.port, filters={"t": 1}) as rig:
        await rig.ready()
        broker.kill()
        command = rig.client.publish("t", b"stale", 1)
        await rig.failure()
        broker.start()
        rig.run()
        await rig.ready()
        assert rig.handler.calls[0] == ("connected", False)
        with pytest.raises(PublishError, match="session ended"):
            await command
        broker.publish("t", "fresh", qos=1)
        assert await rig.received(1) == [b"fresh"]


@pytest.mark.parametrize("qos", [1, 2])
async def test_deferred_message_is_handed_over_once_across_a_reconnect(broker, qos):
    tickets, lines = [], []
    async with ClientRig(broker.port, filters={"t": qos}) as rig:
        rig.handler.on_messages = lambda batch: tickets.extend(map(rig.client.defer, batch))
        await rig.ready()
        broker.publish("t", "x", qos=qos)
        await until(lambda: tickets)
        await rig.stop()
        rig.client.trace = lines.append
        rig.run()
        await until(lambda: any(" dup " in line for line in lines))
        tickets[0].release()
        await until(lambda: any(line.startswith(("-> PUBACK", "-> PUBREC")) for line in lines))
        assert len(tickets) == 1


@pytest.mark.parametrize("qos", [1, 2])
@pytest.mark.parametrize("retain", [False, True], ids=["queued", "retained"])
async def test_oversized_does_not_cause_a_reconnect_loop(broker, qos, retain):
    async with ClientRig(broker.port, filters={"#": qos}, max_packet_size=1000) as rig:
        await rig.ready()
        await rig.stop()
        broker.publish("big", bytes(1_000_000), qos=qos, retain=retain)
        for round_number in 1, 2:
            rig.run()
            await rig.ready()
            await rig.client.publish("small", b"x", qos)
            await rig.received(round_number)
            await rig.stop()
        assert rig.handler.payloads == [b"x", b"x"]
        assert rig.counters["oversized"] == (3 if retain else 1)


async def test_failover(tmp_path, broker):
    with Mosquitto(tmp_path) as spare:
        async with ClientRig(broker.port, spare.port, filters={"t": 1}) as rig:
            await rig.ready()
            broker.kill()
            assert f"127.0.0.1:{broker.port}" in await rig.failure()
            rig.run()
            await rig.ready()
            spare.publish("t", "spare")
            assert await rig.received(1) == [b"spare"]


async def test_duplicate_client_id_is_suggested_mqtt_3_1_4_2(broker):
    texts = []
    async with ClientRig(broker.port) as rig:
        for _ in range(2):
            await rig.ready()
            async with ClientRig(broker.port):
                texts.append(await rig.failure())
            rig.run()
    assert ["same client id 'k'" in text for text in texts] == [False, True]


def sockets_to(port):
    """Our sockets that may still send, those that outlive their process included."""
    command = [require("ss", "iproute2"), "-Htn", "exclude", "time-wait", f"dport = :{port}"]
    return subprocess.check_output(command, text=True).splitlines()


@pytest.mark.parametrize(
    ("ending", "qos", "secure", "path"),
    [
        ("cancel", 0, False, None),
        ("cancel", 1, True, None),
        ("cancel", 2, True, "/mqtt"),
        ("cancel publish", 1, False, None),
        ("stop", 0, False, None),
    ],
)
async def test_dead_link_keeps_nothing_to_deliver_later(
    tmp_path, pki, monkeypatch, ending, qos, secure, path
):
    monkeypatch.setattr("lines.mqtt.client.connection.STOP_GRACE", 0.02)
    tls = TlsOptions(pki.ca_file) if secure else None
    with (
        Mosquitto(tmp_path, tls=pki if secure else None, websocket=bool(path)) as broker,
        Relay(broker.port) as relay,
    ):
        async with ClientRig(relay.port, path=path, tls=tls, filters={"t": 2}) as rig:
            await rig.ready()
            assert sockets_to(relay.port)
            relay.go_dead()
            if ending == "cancel publish":
                command = rig.client.publish("t", b"late", qos)
                await until(lambda: rig.counters["sent"])
            else:
                command = await rig.command(b"late", qos)
            if ending == "stop":
                await rig.stop()
                with pytest.raises(PublishError):
                    await command
            else:
                command.cancel()
                assert "reset" in await rig.failure()
            await until(lambda: not sockets_to(relay.port), timeout=2)
            relay.revive()
            rig.run()
            await rig.ready()
            await rig.client.command("t", b"next", qos)
            assert await rig.received(1) == [b"next"]


COMMANDER = """
import asyncio, collections, sys
from lines.mqtt.client import ClientOptions, Endpoint, Handler, MqttClient

async def main():
    handler, ready = Handler(), asyncio.Event()
    handler.on_ready = ready.set
    options = ClientOptions((Endpoint("127.0.0.1", int(sys.argv[1])),), "k")
    client = MqttClient(options, handler, collections.Counter())
    running = asyncio.create_task(client.run())
    await ready.wait()
    input("ready\\n")
    later = asyncio.get_running_loop().call_soon
    await client.command("t", b"late", 1, False, lambda: later(print, "sent"))

asyncio.run(main())
"""


def test_killed_process_leaves_nothing_in_the_kernel(broker):
    with Relay(broker.port) as relay:
        command = [sys.executable, "-uc", COMMANDER, str(relay.port)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                assert process.stdout.readline() == b"ready\n"
                relay.go_dead()
                process.stdin.write(b"\n")
                process.stdin.flush()
                assert process.stdout.readline() == b"sent\n"
            finally:
                process.kill()
        assert sockets_to(relay.port) == []


async def test_commands_get_through_after_many_withdrawn_at_qos_2(broker):
    async with ClientRig(broker.port, filters={"t": 2}) as rig:
        await rig.ready()
        for _ in range(20):
            command = asyncio.create_task(rig.client.command("t", b"late", 2))
            rig.client.trace = lambda line, task=command: "PUBREC" in line and task.cancel()
            await asyncio.wait([command])
        rig.client.trace = None
        assert "withdrawn QoS 2" in await rig.failure()
        rig.run()
        await rig.ready()
        await rig.client.command("t", b"next", 2)
        assert await rig.received(1) == [b"next"]


async def test_asking_again_brings_retained_messages_and_leaves_no_filter(broker):
    for topic in "wanted", "other":
        broker.publish(topic, topic, qos=1, retain=True)
    async with ClientRig(broker.port, filters={"wanted": 0}) as rig:
        await rig.received(1)
        rig.client.ask_again(["wanted", "other"])
        await rig.client.round_trip()
        for topic in "other", "wanted":
            await rig.client.command(topic, b"live " + topic.encode(), 1)
        assert await rig.received(4) == [b"wanted", b"wanted", b"other", b"live wanted"]


@pytest.mark.parametrize("qos", [1, 2])
@pytest.mark.parametrize("is_deferred", [False, True], ids=["acknowledged", "deferred"])
async def test_catching_up_covers_a_long_backlog_and_ends_under_traffic(broker, qos, is_deferred):
    seen = []

    def on_messages(messages):
        seen.extend((payload, rig.client.is_catching_up) for _, payload, _, _ in messages)
        if is_deferred:
            asyncio.get_running_loop().call_later(0.002, rig.client.defer(messages[0]).release)

    async with (
        ClientRig(broker.port, filters={"t": qos}) as rig,
        ClientRig(broker.port, client_id="device") as device,
    ):
        rig.handler.on_messages = on_messages
        await rig.ready()
        await rig.stop()
        await device.ready()
        await asyncio.gather(*(device.client.publish("t", b"old", qos) for _ in range(500)))
        rig.run()
        async with asyncio.timeout(15):
            while (b"live", False) not in seen[-1:]:
                await device.client.publish("t", b"live", qos)
        assert seen[:500] == [(b"old", True)] * 500

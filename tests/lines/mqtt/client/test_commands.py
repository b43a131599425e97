"""Commands, and what the client says when the broker hangs up, over a socket."""

import asyncio

import pytest

from lines.mqtt.client import PublishError, Will
from tests.lines.mqtt.client.rigs import ClientRig
from tests.support.scripted_broker import publish_packet
from tests.support.waiting import until


async def test_burst_at_qos_0_is_confirmed_by_one_ping(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        burst = asyncio.gather(rig.client.command("t", b"a"), rig.client.command("t", b"b"))
        await peer.expect("30 04 00 01 74 61", "30 04 00 01 74 62", "C0 00")
        assert not burst.done()
        peer.send("D0 00")
        await burst


async def test_tcp_confirms_qos_0_while_reading_is_paused(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        rig.client.pause_reading()
        await asyncio.wait_for(rig.client.command("t", b"a"), 15)
        assert (await peer.read_publish()).payload == b"a"


async def test_loss_fails_the_unsent_at_once_and_the_sent_is_resent(broker):
    async with ClientRig(broker.port, max_inflight=1) as rig:
        peer = await rig.accept(broker)
        sent, calls = await rig.command(b"a", 1), []
        unsent = asyncio.create_task(
            rig.client.command("t", b"b", 1, False, lambda: calls.append(1))
        )
        await peer.read_publish()
        peer.close()
        with pytest.raises(PublishError, match="before the message was sent"):
            await unsent
        await rig.failure()
        rig.run()
        peer = await rig.accept(broker, session_present=True)
        await peer.expect("3A 06 00 01 74 00 01 61")
        peer.send("40 02 00 01")
        await sent
        assert calls == []


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_unconfirmed_fails_with_the_plain_cause(broker, qos):
    async with ClientRig(broker.port, clean_session=True) as rig:
        peer = await rig.accept(broker)
        command = await rig.command(b"a", qos)
        peer.close()
        with pytest.raises(PublishError, match="before the broker confirmed") as caught:
            await command
        assert "may" not in str(caught.value)
        await rig.failure()


async def test_failure_of_on_sent_keeps_the_command_back(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        with pytest.raises(ZeroDivisionError):
            await rig.client.command("t", b"a", 1, False, lambda: 1 / 0)
        rig.client.publish_nowait("t", b"b")
        assert (await peer.read_publish()).payload == b"b"


async def test_cancelling_what_has_arrived_keeps_the_connection(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        command = await rig.command(b"a", 2)
        await peer.read_publish()
        peer.publish("t", b"carries TCP's acknowledgement")
        await rig.received(1)
        command.cancel()
        peer.send("50 02 00 01", publish_packet("t", b"", 1, 9))
        await peer.expect("40 02 00 09")
        rig.task.cancel()
        await peer.expect("E0 00")


async def test_stop_that_cancels_publications_still_disconnects(broker):
    async with ClientRig(broker.port) as rig:
        peer = await rig.accept(broker)
        rig.client._connection._stream.has_arrived = lambda _: False  # As on a long link.
        future = rig.client.publish("t", b"a", 1)
        rig.handler.before_disconnect = future.cancel
        await peer.read_publish()
        rig.task.cancel()
        await peer.expect("E0 00")


async def test_unanswered_publication_ends_the_connection_and_the_next_one_works(broker):
    async with ClientRig(broker.port, max_inflight=1, reply_timeout=0.6) as rig:
        peer = await rig.accept(broker)
        skipped = rig.client.publish("t", b"a", 1)
        rig.client.publish_nowait("t", b"b", 1)
        await peer.expect("32 06 00 01 74 00 01 61", "C0 00")
        peer.send("D0 00")
        assert "acknowledgement of a QoS 1 PUBLISH to t" in await rig.failure()
        with pytest.raises(PublishError, match="quotas"):
            await skipped
        rig.run()
        peer = await rig.accept(broker, session_present=True)
        assert (await peer.read_publish()).payload == b"b"


async def test_paused_client_gets_ready_before_the_suback(broker):
    async with ClientRig(broker.port, filters={"t": 1, "u": 1}) as rig:
        rig.handler.on_messages = lambda _: rig.client.pause_reading()
        rig.handler.on_subscribed = lambda: rig.handler.calls.append(rig.client.refused_filters)
        peer = await rig.accept(broker, session_present=True)
        peer.publish("t", b"", qos=1)
        await rig.ready()
        await peer.grant(refuse=["u"])
        rig.client.resume_reading()
        await until(lambda: len(rig.handler.calls) > 2)
        assert rig.handler.calls[1:] == ["ready", {"u"}]


@pytest.mark.parametrize("words", ["SUBSCRIBE to t (QoS 2)", "a QoS 2 PUBLISH to t"])
async def test_hang_up_names_what_went_unanswered(broker, words):
    is_publish = "PUBLISH" in words
    async with ClientRig(broker.port, filters={} if is_publish else {"t": 2}) as rig:
        for _ in range(2):
            peer = await rig.accept(broker)
            if is_publish:
                rig.client.publish_nowait("t", b"", 2)
            await peer.read_packet()
            peer.close()
            text = await rig.failure()
            assert f"without answering {words}" in text
            assert "client id" not in text
            rig.run()


@pytest.mark.parametrize(
    ("will", "words"),
    [(Will("w", b"", 2), "a QoS 2 will"), (Will("w", b"", 0, True), "a retained QoS 0 will")],
)
async def test_hang_up_names_the_will(broker, will, words):
    async with ClientRig(broker.port, will=will) as rig:
        peer = await broker.accept()
        await peer.read_packet()
        peer.close()
        text = await rig.failure()
    assert words in text
    assert "TLS" not in text

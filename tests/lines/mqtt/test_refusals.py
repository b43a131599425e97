"""Records that a broker will not take, and outages that must not pass for that."""

import asyncio
import json
import random
from contextlib import asynccontextmanager, suppress

import pytest

from kom.values import PointType
from lines.mqtt.publisher import PublisherLine
from lines.mqtt.sender import NOT_SENT
from tests.support.uplinks import uplink
from tests.support.waiting import until

SETTINGS = "protocol: mqtt-publish\npublish: nothing\ntopic: '{point}'\nreply_timeout: 300ms"
TAKE, CLOSE, IGNORE = "take", "close", "ignore"


async def serve(broker, judge, taken, lifetime):
    while True:
        peer = await broker.handshake()
        with suppress(asyncio.IncompleteReadError, ConnectionError, TimeoutError):
            async with asyncio.timeout(lifetime()):
                await converse(peer, judge, taken)
        peer.close()


async def converse(peer, judge, taken):
    while (packet := await peer.read_packet())[0] != 0xE0:
        kind, body = packet
        if kind == 0xC0:
            peer.send("d0 00")
            continue
        end = 2 + int.from_bytes(body[:2])
        topic, payload = body[2:end].decode(), body[end + 2 :]
        if (verdict := judge(topic, payload)) == CLOSE:
            return
        if verdict == TAKE:
            peer.send("40 02", body[end : end + 2])
            if topic != "kom/status":
                message = json.loads(payload)
                taken.append((topic, message["reason"] or message["value"]))


@asynccontextmanager
async def facing(judge, tmp_path, lifetime=lambda: None):
    async with uplink(SETTINGS, tmp_path) as rig:
        rig.taken = []
        serving = asyncio.create_task(serve(rig.broker, judge, rig.taken, lifetime))
        yield rig
        serving.cancel()


async def send(rig, *samples):
    for name, value in samples:
        rig.line.outbox.add(f"bus.m.{name}", PointType("TxtI"), 1000, value)
    await until(lambda: len(rig.line.outbox) == 0)


@pytest.mark.parametrize("manner", [CLOSE, IGNORE])
async def test_a_large_text_costs_itself_and_soon_no_reconnect(manner, tmp_path):
    async with facing(lambda _, data: manner if len(data) > 2000 else TAKE, tmp_path) as rig:
        await send(rig, ("a", "1"), ("text", "x" * 3000), ("a", "2"))
        assert sorted(rig.taken) == [("a", "1"), ("a", "2"), ("text", NOT_SENT)]
        assert rig.line.counters["set_aside"] == 1
        await send(rig, ("text", "y" * 3000))
        connects = rig.line.counters["connects"]
        await send(rig, *[("text", "z" * (3000 + n)) for n in range(20)], ("text", "short"))
        assert rig.taken[-2:] == [("text", NOT_SENT), ("text", "short")]
        assert (rig.line.counters["connects"], rig.line.counters["set_aside"]) == (connects, 22)


async def test_a_forbidden_topic_leaves_the_rest_in_order(tmp_path):
    async with facing(lambda topic, _: CLOSE if topic == "no" else TAKE, tmp_path) as rig:
        await send(rig, *[(name, str(n)) for n in range(100) for name in ("a", "no")])
        assert rig.taken == [("a", str(n)) for n in range(100)]
        assert rig.line.counters["set_aside"] == 100
        assert rig.line.counters["connects"] < 8


async def test_what_cannot_be_encoded_goes_as_invalid(tmp_path):
    async with facing(lambda *_: TAKE, tmp_path) as rig:
        await send(rig, ("a", "1"), ("a", "\ud800"), ("nul\0", "2"), ("a", "3"))
        assert rig.taken == [("a", "1"), ("a", NOT_SENT), ("a", "3")]
        assert (rig.line.counters["set_aside"], rig.line.counters["connects"]) == (2, 1)


async def test_a_flapping_link_loses_nothing(tmp_path):
    dice = random.Random(1)
    async with facing(lambda *_: TAKE, tmp_path, lambda: dice.uniform(0, 0.01)) as rig:
        await send(rig, *[("a", str(n)) for n in range(600)])
        assert list(dict.fromkeys(rig.taken)) == [("a", str(n)) for n in range(600)]
        assert rig.line.counters["set_aside"] == 0


async def deliver_as_released(self):
    while True:
        self.outbox.added.clear()
        if records := await self.next_records(0, 100):
            await self.send_in_order(records, self._outgoing, 1)
        else:
            await self.outbox.added.wait()


async def test_a_broker_that_takes_nothing_for_a_while_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(PublisherLine, "deliver", deliver_as_released)
    verdicts = iter([CLOSE] * 8)
    async with facing(lambda *_: next(verdicts, TAKE), tmp_path) as rig:
        await send(rig, ("a", "1"), ("a", "2"))
        assert (rig.taken[-2:], rig.line.counters["set_aside"]) == ([("a", "1"), ("a", "2")], 0)


async def test_send_in_order_gets_past_the_very_first_record(tmp_path, monkeypatch):
    monkeypatch.setattr(PublisherLine, "deliver", deliver_as_released)
    async with facing(lambda _, data: CLOSE if len(data) > 2000 else TAKE, tmp_path) as rig:
        await send(rig, ("text", "x" * 3000), ("a", "1"))
        assert rig.taken[-2:] == [("text", NOT_SENT), ("a", "1")]


async def test_republish_waits_for_the_round_before(tmp_path):
    settings = "protocol: mqtt-publish\npublish: '*.volts'\nrepublish: 5ms\nreply_timeout: 300ms"
    async with uplink(settings, tmp_path) as rig:
        taken, verdict = [], TAKE
        rig.volts.update(1.5, 1000)
        serving = asyncio.create_task(serve(rig.broker, lambda *_: verdict, taken, lambda: None))
        await until(lambda: taken.count(("kom/bus/m/volts", 1.5)) > 3)
        verdict = IGNORE
        await until(lambda: rig.line.counters["disconnects"])
        assert len(rig.line.outbox) <= 2
        serving.cancel()

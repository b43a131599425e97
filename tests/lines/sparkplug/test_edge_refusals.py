"""A broker that refuses a message by closing costs that one item, and an outage costs nothing."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from kom.config.loader import load_site
from kom.driver import Driver
from lines.sparkplug.schema import Payload
from tests.support.fake_line import fake_line
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import write_site
from tests.support.scripted_broker import ScriptedBroker
from tests.support.waiting import until

SITE = """
lines:
  up: {protocol: sparkplug-edge, host: "127.0.0.1:%d", group_id: G, edge_node_id: N,
       publish: bus.*, batch_interval: 0, max_reconnect_delay: 10ms}
"""
POINTS = {"volts": "Ai", "note": "TxtI"}


@asynccontextmanager
async def edge(tmp_path, port, **stations):
    site = load_site(write_site(SITE % port, tmp_path))
    site.lines["bus"] = fake_line("bus", stations or {"a": POINTS, "b": POINTS})
    async with Driver(site) as driver:
        await until(lambda: driver.lines["bus"].connected)
        yield driver.lines["up"], lambda name: driver.table.get(f"bus.{name}")


def sent(messages, verb, device, name):
    payloads = (data for topic, data in messages if topic == f"spBv1.0/G/{verb}/N/bus.{device}")
    return [m for data in payloads for m in Payload.FromString(data).metrics if m.name == name]


def volts(messages, device):
    return [each.double_value for each in sent(messages, "DDATA", device, "volts")]


def is_drained(line):
    """The outbox's length leaves out what a commit is just writing."""
    return line.connected and not len(line.outbox) and not line.outbox.has_unwritten


@pytest.fixture
def limited(tmp_path):
    with (
        Mosquitto(tmp_path, settings=["max_packet_size 2000"]) as broker,
        observing(broker.plain_port, "spBv1.0/#") as observer,
    ):
        yield SimpleNamespace(port=broker.port, messages=observer.messages)


@pytest.mark.parametrize("kind", ["live", "replaced", "history"])
async def test_a_text_that_is_too_large_becomes_null_and_the_rest_arrives(tmp_path, limited, kind):
    messages = limited.messages
    async with edge(tmp_path, limited.port) as (line, point):
        await until(lambda: sent(messages, "DBIRTH", "b", "volts"))
        point("a.volts").update(1.0, 1000)
        point("b.note").update("y" * 900, 1000)
        (point("a.note").update_past if kind == "history" else point("a.note").update)(
            "x" * 3000, 1001
        )
        if kind == "replaced":
            point("a.note").update("short", 1002)
        point("a.volts").update(2.0, 1003)
        await until(lambda: 2.0 in volts(messages, "a") and is_drained(line))
        null = next(each for each in sent(messages, "DDATA", "a", "note") if each.is_null)
        assert (null.timestamp, null.properties.values[0].int_value) == (1001, 0)
        assert [each["name"] for each in line.outbox.refused] == ["bus.a.note"]
        assert sent(messages, "DDATA", "b", "note")[-1].string_value == "y" * 900
        assert 1 <= volts(messages, "a").count(1.0) <= 3
        closings = line.counters["disconnects"]
        assert closings <= 7
        point("a.note").update("z" * 4000, 1004)
        point("a.volts").update(3.0, 1005)
        await until(lambda: 3.0 in volts(messages, "a"))
        assert (line.counters["disconnects"], line.counters["set_aside"]) == (closings, 2)


async def test_a_batch_that_is_too_large_is_split_and_nothing_is_lost(tmp_path, limited):
    async with edge(tmp_path, limited.port) as (line, point):
        for number in range(1500):
            point("a.volts").update(float(number), 1000 + number)
        await until(lambda: len(set(volts(limited.messages, "a"))) == 1500)
        assert (len(volts(limited.messages, "a")), line.counters["set_aside"]) == (1500, 0)


async def test_texts_that_overfill_a_birth_follow_it_as_data(tmp_path, limited):
    names = [f"t{number}" for number in range(8)]
    async with edge(tmp_path, limited.port, a=dict.fromkeys(names, "TxtI")) as (line, point):
        for name in names:
            point(f"a.{name}").update(name * 200, 1000)
        for name in names:
            await until(
                lambda name=name: any(
                    each.string_value == name * 200 and not each.is_historical
                    for each in sent(limited.messages, "DDATA", "a", name)
                )
            )
        assert line.counters["set_aside"] == 0


async def test_a_device_whose_birth_cannot_fit_is_left_out(tmp_path, limited):
    large = POINTS | {f"p{number}": "Ai" for number in range(100)}
    async with edge(tmp_path, limited.port, a=large, b=POINTS) as (line, point):
        point("a.volts").update(1.0, 1000)
        point("b.volts").update(2.0, 1000)
        await until(lambda: volts(limited.messages, "b") and is_drained(line))
        assert "bus.a is left out" in line.last_error
        assert (volts(limited.messages, "b"), line.counters["set_aside"]) == ([2.0], 1)


@asynccontextmanager
async def closing_broker(closes_at):
    """Yields its port and what it took. `closes_at` is given each topic, or None for a ping."""
    messages = []

    async def serve():
        while True:
            peer = await broker.handshake()
            await peer.grant()
            while True:
                first_byte, body = await peer.read_packet()
                end = 2 + int.from_bytes(body[:2])
                topic = None if first_byte == 0xC0 else body[2:end].decode()
                if first_byte not in (0x30, 0xC0) or closes_at(topic):
                    break
                messages.append((topic, body[end:])) if topic else peer.send("d0 00")
            peer.close()

    async with ScriptedBroker() as broker:
        serving = asyncio.create_task(serve())
        try:
            yield broker.port, messages
        finally:
            serving.cancel()


@pytest.mark.parametrize("forbidden", ["/N/bus.a", "DDATA/N/bus.a"])
async def test_a_forbidden_topic_costs_its_device_and_no_larger_one(tmp_path, forbidden):
    async with (
        closing_broker(lambda topic: topic and topic.endswith(forbidden)) as (port, messages),
        edge(tmp_path, port) as (line, point),
    ):
        point("b.note").update("y" * 900, 1000)
        for device in "bab":
            point(f"{device}.volts").update(1.0, 1000)
        await until(lambda: line.outbox.refused)
        point("b.volts").update(2.0, 2000)
        await until(lambda: 2.0 in volts(messages, "b"))
        assert [each["name"] for each in line.outbox.refused] == ["bus.a.volts"]
        assert forbidden in line.last_error
        assert sent(messages, "DBIRTH", "b", "note")[-1].string_value == "y" * 900
        assert volts(messages, "b").count(1.0) <= 3


@pytest.mark.parametrize("packets", [[1] * 8, [2] * 8, [3, 1, 4, 2, 5, 6, 7, 8, 9, 10, 11, 12]])
async def test_a_link_that_keeps_failing_sets_nothing_aside(tmp_path, packets):
    fates = iter([index == count - 1 for count in packets for index in range(count)])
    async with (
        closing_broker(lambda _: next(fates, False)) as (port, messages),
        edge(tmp_path, port) as (line, point),
    ):
        point("a.note").update("x" * 3000, 1000)
        point("b.volts").update(1.0, 1000)
        await until(lambda: volts(messages, "b") and is_drained(line))
        assert (line.counters["set_aside"], line.counters["refused_by_broker"]) == (0, 0)
        assert sent(messages, "DDATA", "a", "note")[-1].string_value == "x" * 3000
        assert 1.0 in volts(messages, "b")


async def test_interleaved_changes_keep_their_devices_and_their_order(tmp_path, limited):
    async with edge(tmp_path, limited.port) as (line, point):
        for number, device in enumerate("aabab?bba"):
            if device == "?":
                line.outbox.add("gone.m.p", point("a.volts").config.type, 1000, 0.5)
            else:
                point(f"{device}.volts").update(float(number), 1000 + number)
        await until(lambda: len(volts(limited.messages, "a") + volts(limited.messages, "b")) == 8)
        assert [volts(limited.messages, each) for each in "ab"] == [[0, 1, 3, 8], [2, 4, 6, 7]]

"""A command goes by an alias only while its meaning is certain."""

import pytest

from kom.errors import WriteFailed
from lines.mqtt.client.client import MqttClient
from lines.sparkplug.schema import Payload
from tests.lines.sparkplug.edge import double
from tests.support.waiting import until

NODE = "s: {address: G/N, points: {p: {type: Ao, address: SA=x}}}"


async def key_of(edge, *write):
    _, payload = await edge.command(*write)
    return payload.metrics[0].name or payload.metrics[0].alias


@pytest.mark.parametrize("wait", ["1m", "0s"])
async def test_a_gap_sends_commands_by_name_until_the_next_birth(start, wait):
    edge = await start(settings=f"reorder_timeout: {wait}\nrebirth_on_error: false", stations=NODE)
    await edge.node_birth(double("x", 1, alias=9))
    await edge.send("NDATA", double(None, 2, alias=9), seq=2)
    assert await key_of(edge, "s.p", 5) == "x"
    await edge.node_birth(double("x", 1, alias=8))
    assert await key_of(edge, "s.p", 5) == 8


@pytest.fixture
async def waiting(start, monkeypatch):
    """The client's queue stands still. Gives the edge, the write and what is in the queue."""
    edge = await start(stations=NODE)
    await edge.node_birth(double("x", 1, alias=9))
    queue = []
    monkeypatch.setattr(MqttClient, "_queue", lambda _, publication: queue.append(publication))
    write = edge.write("s.p", 5)
    await until(lambda: queue)
    yield edge, write, queue
    write.cancel()


async def test_a_waiting_command_takes_the_alias_of_a_new_birth(waiting):
    edge, _, queue = waiting
    await edge.node_birth(double("x", 1, alias=8), double("y", 1, alias=9))
    await until(lambda: len(queue) == 2)
    assert [each.withdrawn for each in queue] == [True, False]
    assert Payload.FromString(queue[1].payload).metrics[0].alias == 8


async def test_a_waiting_command_fails_with_the_death_of_its_node(waiting):
    edge, write, queue = waiting
    await edge.send("NDEATH")
    with pytest.raises(WriteFailed, match="dead"):
        await write
    assert [each.withdrawn for each in queue] == [True]

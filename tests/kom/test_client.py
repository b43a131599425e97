"""How long the client waits for a write, and what it says when it gives up."""

import asyncio
import socket

import pytest

from kom import client
from kom.client import Client, Unreachable, WriteUncertain
from kom.writes import Delivery
from tests.kom.api.support import serving
from tests.support.waiting import free_port


async def test_it_waits_for_as_long_as_the_line_may_take(monkeypatch):
    monkeypatch.setattr(client, "WRITE_TIMEOUT", 0.01)
    async with serving() as api:
        api.line.answer = lambda: asyncio.sleep(0.3, Delivery.CONFIRMED)
        point, _ = await asyncio.to_thread(Client(api.url).write, "plant.boiler.pump", True)
    assert point["outcome"] == "done"


def test_a_write_to_a_driver_that_hangs_is_unknown(monkeypatch):
    monkeypatch.setattr(client, "WRITE_TIMEOUT", 0.01)
    monkeypatch.setattr(client, "ANSWER_TIMEOUT", 0.01)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(WriteUncertain, match="does not answer") as raised,
    ):
        Client(f"127.0.0.1:{silent.getsockname()[1]}").write("a.b.c", 1)
    assert raised.value.outcome == "unknown"


def test_a_write_that_could_not_connect_is_not_done():
    with pytest.raises(Unreachable) as raised:
        Client(f"127.0.0.1:{free_port()}").write("a.b.c", 1)
    assert raised.value.outcome == "not done"

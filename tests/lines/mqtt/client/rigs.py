"""A session on a clock that the test turns, and a client with a handler that takes notes."""

import asyncio
from collections import Counter
from concurrent.futures import Future

import pytest

from kom.errors import LinkError
from lines.mqtt.client import ClientOptions, Endpoint, Handler, MqttClient
from lines.mqtt.client.session import Session
from lines.mqtt.client.state import Publication
from tests.support.scripted_broker import wire
from tests.support.waiting import until

ENDPOINT = Endpoint("127.0.0.1", 1883)


class SessionRig:
    """Opens no socket. With `hold` set, each message is deferred into `tickets`."""

    def __init__(self, client_id="k", **options):
        self.options = ClientOptions((ENDPOINT,), client_id, **options)
        self.counters = Counter()
        self.session = Session(self.options, self.counters, wake=lambda: None)
        self.now = 0.0
        self.events = []
        self.messages = []
        self.backlog = []
        self.hold = False
        self.tickets = []

    def start(self, endpoint=ENDPOINT):
        self.session.connection_lost()
        self.session.start(endpoint, self.options.will, self.now)
        return self.sent()

    def connect(self, present=False, endpoint=ENDPOINT):
        self.start(endpoint)
        self.feed("20 02", bytes([present, 0]))
        return self

    def feed(self, *parts):
        for event in self.session.receive(wire(*parts), self.now):
            self.events.append(event)
            if isinstance(event, list):
                self.messages += event
                if self.session.is_catching_up:
                    self.backlog += (payload for _, payload, _, _ in event)
                if self.hold:
                    self.tickets += map(self.session.inbox.defer, event)

    def sent(self):
        return b"".join(iter(lambda: self.session.data_to_send(self.now), b""))

    def expect(self, *parts):
        assert self.sent().hex(" ") == wire(*parts).hex(" ")

    def publish(self, payload, qos, retain=False, **more):
        future = Future()
        self.session.outbox.add(Publication(b"t", payload, qos * 2 + retain, future, **more))
        return future

    def at(self, now):
        self.now = now
        self.session.on_time(now)

    @property
    def payloads(self):
        return [message[1] for message in self.messages]


class Recorder(Handler):
    def __init__(self):
        self.calls = []
        self.messages = []
        self.warnings = []

    def on_connected(self, session_present):
        self.calls.append(("connected", session_present))

    def on_ready(self):
        self.calls.append("ready")

    def on_messages(self, messages):
        self.messages += messages

    def on_oversized(self, topic, size):
        self.calls.append(("oversized", topic, size))

    def on_warning(self, text):
        self.warnings.append(text)

    @property
    def payloads(self):
        return [message[1] for message in self.messages]


class ClientRig:
    """A client of the given loopback ports. Leaving `async with` stops it."""

    def __init__(self, *ports, path=None, client_id="k", filters=None, **options):
        endpoints = tuple(Endpoint("127.0.0.1", port, path) for port in ports)
        self.handler = Recorder()
        self.counters = Counter()
        self.client = MqttClient(
            ClientOptions(endpoints, client_id, **options), self.handler, self.counters
        )
        self.client.set_subscriptions(filters or {})
        self.task = None

    async def __aenter__(self):
        self.run()
        return self

    async def __aexit__(self, *_):
        while not self.task.done():
            self.task.cancel()  # The second one cuts the orderly stop short.
            await asyncio.sleep(0)

    def run(self):
        self.handler.calls.clear()
        self.task = asyncio.create_task(self.client.run())

    async def ready(self):
        await until(lambda: "ready" in self.handler.calls or self.task.done())
        if self.task.done():
            self.task.result()

    async def command(self, payload, qos, topic="t"):
        """Start a command, and return its task once it has been sent."""
        sent = asyncio.Event()
        task = asyncio.create_task(self.client.command(topic, payload, qos, False, sent.set))
        await asyncio.wait_for(sent.wait(), 15)
        return task

    async def accept(self, broker, session_present=False):
        peer = await broker.handshake(session_present)
        await until(lambda: self.client.connected)
        return peer

    async def received(self, count):
        await until(lambda: len(self.handler.messages) >= count)
        return self.handler.payloads

    async def failure(self):
        with pytest.raises(LinkError) as caught:
            await asyncio.wait_for(self.task, 15)
        return str(caught.value)

    async def stop(self):
        self.task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await self.task

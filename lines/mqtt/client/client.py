"""The client as its owner sees it."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NoReturn

from kom.errors import LinkError
from lines.mqtt.client.codec import MAX_BODY_SIZE, RETAIN, Message
from lines.mqtt.client.connection import Connection
from lines.mqtt.client.errors import PublishError
from lines.mqtt.client.handler import Handler
from lines.mqtt.client.inbox import Ticket
from lines.mqtt.client.options import ClientOptions, Endpoint
from lines.mqtt.client.session import Session
from lines.mqtt.client.state import Publication, SessionState, Waiter
from lines.mqtt.client.topics import check_filter, check_qos, check_topic
from lines.mqtt.client.transport import CLOSED_BY_BROKER

SHORT_LIVED = 30.0
_NOT_CONNECTED = "there is no connection to the broker"


class MqttClient:
    """One session, kept over any number of connections. Use it from the loop's thread only."""

    def __init__(self, options: ClientOptions, handler: Handler, counters: Counter[str]) -> None:
        self._options = options
        self._handler = handler
        self._counters = counters
        self._session = Session(options, counters, self._wake)
        self._connection: Connection | None = None
        self._endpoint_index = 0
        self._move_on = False
        self._quick_closes = 0
        self._paused = False

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.alive and self._session.connected

    @property
    def endpoint(self) -> Endpoint | None:
        """The broker that has accepted the present connection."""
        return self._connection.endpoint if self._connection and self.connected else None

    @property
    def state(self) -> SessionState:
        """For an owner that keeps part of the session across restarts."""
        return self._session.state

    @property
    def refused_filters(self) -> frozenset[str]:
        return frozenset(self._session.subscriptions.refused)

    @property
    def trace(self) -> Callable[[str], None] | None:
        """Set it to be given one line for each packet."""
        return self._session.trace

    @trace.setter
    def trace(self, sink: Callable[[str], None] | None) -> None:
        self._session.trace = sink

    async def run(self) -> NoReturn:
        """Serve one connection, to the first broker that accepts; raise LinkError when it ends.

        Call it again after a pause. Cancelling it disconnects in an orderly way.
        """
        if self._connection is not None:
            raise RuntimeError("the client is already running")
        endpoints = self._options.endpoints
        failures = []
        for _ in endpoints:
            self._endpoint_index = (self._endpoint_index + self._move_on) % len(endpoints)
            self._move_on = False
            endpoint = endpoints[self._endpoint_index]
            connection = Connection(self._options, endpoint, self._session, self._handler)
            connection.set_paused(self._paused)
            self._connection = connection
            try:
                reason = await connection.serve()
            finally:
                self._connection = None
            if connection.drop_reason is not None:
                raise LinkError(connection.drop_reason)
            if connection.accepted_at is not None:
                lifetime = time.monotonic() - connection.accepted_at
                self._move_on |= lifetime < SHORT_LIVED
                raise LinkError(f"lost {endpoint}: {self._explain_loss(reason, lifetime)}")
            self._move_on = True
            failures.append(f"cannot connect to {endpoint}: {_explain_failure(reason, connection)}")
        raise LinkError("; ".join(failures))

    def _explain_loss(self, reason: str, lifetime: float) -> str:
        is_quick_close = reason == CLOSED_BY_BROKER and lifetime < SHORT_LIVED
        self._quick_closes = self._quick_closes + 1 if is_quick_close else 0
        if self._quick_closes < 2:
            return reason
        return (  # MQTT-3.1.4-2
            f"{reason} again, seconds after accepting it; is another client using the "
            f"same client id {self._options.client_id!r}? A duplicate id evicts its holder"
        )

    def skip_endpoint(self) -> None:
        """Make the next `run` start with the next broker."""
        self._move_on = True

    def drop(self, reason: str) -> None:
        """Disconnect in an orderly way and end `run`, if it is running, with this reason."""
        if self._connection is not None:
            self._connection.drop(reason)

    def set_subscriptions(self, filters: Mapping[str, int]) -> None:
        """Set all the wanted filters, each with its QoS."""
        for topic_filter, qos in filters.items():
            check_filter(topic_filter)
            check_qos(qos)
        self._session.subscriptions.want(filters)
        self._wake()

    def publish(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False
    ) -> asyncio.Future[None]:
        """Queue a message, or raise PublishError. The future completes as the QoS defines.

        Cancelling the future withdraws the message: it is neither sent nor resent after that.
        """
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        publication = self._queue(topic, payload, qos, retain, future)
        future.add_done_callback(lambda _: self._unqueue_if_cancelled(publication, future))
        return future

    def publish_nowait(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False
    ) -> bool:
        """Queue a message that nobody waits for, and return whether it was taken."""
        try:
            self._queue(topic, payload, qos, retain, None)
        except PublishError:
            return False
        return True

    def _queue(
        self, topic: str, payload: bytes, qos: int, retain: bool, waiter: Waiter | None
    ) -> Publication:
        check_topic(topic)
        check_qos(qos)
        flags = qos << 1 | (RETAIN if retain else 0)
        publication = Publication(topic.encode(), payload, flags, waiter)
        refusal = self._refusal(publication)
        if refusal is not None:
            self._counters["publish_dropped"] += 1
            raise PublishError(refusal)
        self._session.outbox.add(publication)
        self._wake()
        return publication

    def _refusal(self, publication: Publication) -> str | None:
        if self._connection is None or not self.connected:
            return _NOT_CONNECTED
        limit = min(self._options.max_queued_bytes, MAX_BODY_SIZE - 4)
        if publication.size > limit:
            return f"the message has {publication.size} bytes, and at most {limit} can be sent"
        if not self._session.outbox.has_room_for(publication):
            self._connection.flush()  # A burst need not fail while the socket has room.
            if not self._session.outbox.has_room_for(publication):
                return "the send queue is full: the broker takes messages slower than they come"
        return None

    def _unqueue_if_cancelled(
        self, entry: Publication | Waiter, future: asyncio.Future[None]
    ) -> None:
        if future.cancelled():
            self._session.outbox.unqueue(entry)
            self._wake()

    async def round_trip(self) -> None:
        """Return once the broker has read everything published so far, or raise PublishError."""
        if not self.connected:
            raise PublishError(_NOT_CONNECTED)
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._session.outbox.add(future)
        self._wake()
        try:
            await future
        finally:
            self._unqueue_if_cancelled(future, future)

    def defer(self, message: Message) -> Ticket:
        """During `on_messages`: hold back this message's acknowledgement until the release."""
        if self._connection is None or not self._connection.in_on_messages:
            raise RuntimeError("a message can be deferred only during on_messages")
        return self._session.inbox.defer(message)

    def pause_reading(self) -> None:
        """Read no more, on this or a later connection. What was already read is handed over."""
        self._set_paused(True)

    def resume_reading(self) -> None:
        self._set_paused(False)

    def _set_paused(self, paused: bool) -> None:
        if paused != self._paused:
            self._paused = paused
            if self._connection is not None:
                self._connection.set_paused(paused)

    def _wake(self) -> None:
        if self._connection is not None:
            self._connection.flush_soon()


def _explain_failure(reason: str, connection: Connection) -> str:
    if reason != CLOSED_BY_BROKER:
        return reason
    if not connection.established:
        return f"{reason} during the handshake; check that this port expects TLS or WebSocket"
    return (
        f"{reason} without answering CONNECT; "
        "check whether this port expects TLS, a client certificate or WebSocket"
    )

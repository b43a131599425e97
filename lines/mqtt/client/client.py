"""The client as its owner sees it."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf
from typing import NoReturn

from kom.errors import LinkError
from lines.mqtt.client.codec import MAX_BODY_SIZE, RETAIN, Message
from lines.mqtt.client.connection import Connection
from lines.mqtt.client.errors import PublishError
from lines.mqtt.client.handler import Handler
from lines.mqtt.client.inbox import Ticket
from lines.mqtt.client.options import ClientOptions, Endpoint
from lines.mqtt.client.renewal import discard_session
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
        self._deadlines: dict[asyncio.Future[None], float] = {}
        """Of the commands that have left and await their confirmation."""
        self._move_on = False
        self._quick_closes = 0
        self._paused = False
        self.was_hung_up_on = False
        """Whether the broker closed the last connection, and no new one has been begun."""

    @property
    def options(self) -> ClientOptions:
        return self._options

    @property
    def largest_message(self) -> int:
        """In bytes of topic and payload."""
        return min(self._options.max_queued_bytes, MAX_BODY_SIZE - 4)

    @property
    def has_published(self) -> bool:
        """Whether the broker has acknowledged any message on this connection."""
        return self._session.outbox.has_published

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
    def is_catching_up(self) -> bool:
        """During `on_messages`: whether these are messages that a resumed session had queued."""
        return self._session.is_catching_up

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
            self._connection, self.was_hung_up_on = connection, False
            try:
                reason = await connection.serve()
                self.was_hung_up_on = reason == CLOSED_BY_BROKER
                if connection.needs_renewal and not self._options.clean_session:
                    await discard_session(self._options, endpoint, self.trace)
            finally:
                self._connection = None
            if connection.drop_reason is not None:
                raise LinkError(connection.drop_reason)
            if connection.accepted_at is not None:
                lifetime = time.monotonic() - connection.accepted_at
                self._move_on |= lifetime < SHORT_LIVED
                explanation = self._explain_loss(reason, lifetime, connection.unanswered)
                raise LinkError(f"lost {endpoint}: {explanation}")
            self._move_on = True
            failures.append(f"cannot connect to {endpoint}: {_explain_failure(reason, connection)}")
        raise LinkError("; ".join(failures))

    def _explain_loss(self, reason: str, lifetime: float, unanswered: str | None) -> str:
        if unanswered is not None:
            self._quick_closes = 0
            return f"{reason} without answering {unanswered}"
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

    def keep_endpoint(self) -> None:
        """Make the next `run` start with the same broker, however short the connection was."""
        self._move_on = False

    def drop(self, reason: str) -> None:
        """Disconnect in an orderly way and end `run`, if it is running, with this reason."""
        if self._connection is not None:
            self._connection.drop(reason)

    def set_subscriptions(self, filters: Mapping[str, int], required: bool = True) -> None:
        """Set all the wanted filters, each with its QoS.

        If the broker refuses every one, that ends the connection only if they are `required`.
        """
        for topic_filter, qos in filters.items():
            check_filter(topic_filter)
            check_qos(qos)
        self._session.subscriptions.want(filters, required)
        self._wake()

    def ask_again(self, topics_or_filters: Iterable[str]) -> None:
        """Make the broker send the retained messages of these names again, now or once connected.

        A wanted filter is subscribed anew. Any other name is subscribed at QoS 0 and unsubscribed
        at once, and the broker may refuse it silently.
        """
        names = [topics_or_filters] if isinstance(topics_or_filters, str) else [*topics_or_filters]
        for name in names:
            check_filter(name)
        self._session.subscriptions.ask_again(names)
        self._wake()

    async def command(
        self,
        topic: str,
        payload: bytes,
        qos: int = 0,
        retain: bool = False,
        on_sent: Callable[[], object] | None = None,
        *,
        deadline: float = inf,
    ) -> None:
        """Publish, and return once the broker that took the message has confirmed it.

        `on_sent` is called just before the first byte leaves. Cancel the call at its deadline:
        after that, or after a PublishError, nothing of the message leaves this machine. Giving
        the `deadline` too, in loop time, makes that hold even if the cancellation comes late.
        """
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        publication = _publication(topic, payload, qos, retain, future)

        def announce() -> None:
            if on_sent is not None:
                on_sent()
            self._deadlines[future] = deadline
            self._limit_retransmission()

        publication.is_command, publication.on_sent = True, announce
        publication.deadline = deadline
        self._queue(publication)
        try:
            await future
        except BaseException:
            self.withdraw(publication)
            raise
        finally:
            self._deadlines.pop(future, None)
            self._limit_retransmission()

    def _limit_retransmission(self) -> None:
        if self._connection is not None:
            self._connection.limit_retransmission(max(self._deadlines.values(), default=inf))

    def publish(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False
    ) -> asyncio.Future[None]:
        """Queue a message, or raise PublishError. The future completes as the QoS defines.

        Cancelling the future withdraws the message: nothing of it leaves this machine after that.
        """
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        publication = _publication(topic, payload, qos, retain, future)
        self._queue(publication)
        future.add_done_callback(
            lambda _: self.withdraw(publication) if future.cancelled() else None
        )
        return future

    def publish_nowait(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False
    ) -> bool:
        """Queue a message that nobody waits for, and return whether it was taken."""
        try:
            self._queue(_publication(topic, payload, qos, retain, None))
        except PublishError:
            return False
        return True

    def publish_all(self, publications: Sequence[Publication]) -> None:
        """For a `Burst`, whose owner bounds what is under way. Raises PublishError."""
        if not self.connected:
            raise PublishError(_NOT_CONNECTED)
        self._session.outbox.add_all(publications)
        self._wake()

    def _queue(self, publication: Publication) -> None:
        refusal = self._refusal(publication)
        if refusal is not None:
            self._counters["publish_dropped"] += 1
            raise PublishError(refusal)
        self._session.outbox.add(publication)
        self._wake()

    def _refusal(self, publication: Publication) -> str | None:
        if self._connection is None or not self.connected:
            return _NOT_CONNECTED
        if publication.size > (limit := self.largest_message):
            return f"the message has {publication.size} bytes, and at most {limit} can be sent"
        if not self._session.outbox.has_room_for(publication):
            self._connection.flush()  # A burst need not fail while the socket has room.
            if not self._session.outbox.has_room_for(publication):
                return "the send queue is full: the broker takes messages slower than they come"
        return None

    def withdraw(self, publication: Publication) -> None:
        """For one whose waiter is done: nothing of it leaves this machine any more."""
        self._session.outbox.unqueue(publication)
        if self._connection is not None and publication.position:
            self._connection.recall(publication)
        publication.payload = b""  # It may wait long for its answer, outside the window's bound.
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
            self._session.outbox.unqueue(future)
            self._wake()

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


def _publication(
    topic: str, payload: bytes, qos: int, retain: bool, waiter: Waiter | None
) -> Publication:
    check_topic(topic)
    check_qos(qos)
    return Publication(topic.encode(), payload, qos << 1 | (RETAIN if retain else 0), waiter)


def _explain_failure(reason: str, connection: Connection) -> str:
    if reason != CLOSED_BY_BROKER:
        return reason
    if not connection.established:
        return f"{reason} during the handshake; check that this port expects TLS or WebSocket"
    return f"{reason} without answering {connection.unanswered or 'CONNECT'}"

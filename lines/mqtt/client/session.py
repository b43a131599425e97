"""The MQTT session, without I/O: bytes and the monotonic time go in, events and bytes come out.

OFFLINE     start()              -> CONNECTING   sends CONNECT
CONNECTING  CONNACK, accepted    -> ONLINE       resends, subscribes
ONLINE      begin_stop()         -> STOPPING     finishes publishing, takes no more messages
any         disconnect()         -> CLOSED       sends DISCONNECT, and nothing after it
any         connection_lost()    -> OFFLINE

A LinkError from any method means that the connection must be closed.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from enum import Enum, auto
from math import inf
from typing import NamedTuple, TypeAlias

from kom.errors import LinkError
from lines.mqtt.client import codec, trace
from lines.mqtt.client.codec import Message
from lines.mqtt.client.decoder import Control, Decoder, Oversized
from lines.mqtt.client.errors import ProtocolError
from lines.mqtt.client.inbox import Inbox
from lines.mqtt.client.options import ClientOptions, Endpoint, Will
from lines.mqtt.client.outbox import QOS_2_WINDOW, Outbox
from lines.mqtt.client.state import SessionState
from lines.mqtt.client.subscriptions import Request, Subscriptions
from lines.mqtt.client.watchdog import Watchdog

_REFUSALS = {
    1: "it does not speak MQTT 3.1.1; enable that version on the broker",
    2: "it rejects the client id; 1 to 23 letters and digits are always allowed",
    3: "its MQTT service is unavailable; check the broker's own log",
    4: "the user name or password is wrong; check both",
    5: "this client is not authorised; check the user name, the password and the access rules",
}


class Phase(Enum):
    OFFLINE = auto()
    CONNECTING = auto()
    ONLINE = auto()
    STOPPING = auto()
    CLOSED = auto()


class Connected(NamedTuple):
    session_present: bool


class Ready:
    """Every subscription of this connection has been answered."""


class Notice(NamedTuple):
    text: str


Event: TypeAlias = list[Message] | Oversized | Connected | Ready | Notice


class Session:
    def __init__(
        self, options: ClientOptions, counters: Counter[str], wake: Callable[[], None]
    ) -> None:
        """`wake` is called when a released ticket may have made bytes ready to send."""
        self._options = options
        self._counters = counters
        self._decoder = Decoder(options.max_packet_size)
        self._output: list[bytes] = []
        self._batch: list[Message] = []
        self._ready = False
        self._endpoint: Endpoint | None = None
        self._session_endpoint: Endpoint | None = None
        self.phase = Phase.OFFLINE
        self.trace: Callable[[str], None] | None = None
        self.state = SessionState()
        self.watchdog = Watchdog(options, 0.0)
        self.subscriptions = Subscriptions(self.state)
        self.inbox = Inbox(self.state, wake)
        self.outbox = Outbox(
            options,
            self.state,
            counters,
            take_packet_id=lambda: self.state.take_packet_id(self.subscriptions.requests),
            ping=lambda waiter: self.watchdog.ping(waiter),
        )

    @property
    def connected(self) -> bool:
        return self.phase is Phase.ONLINE or self.phase is Phase.STOPPING

    def start(self, endpoint: Endpoint, will: Will | None, now: float) -> None:
        self.phase = Phase.CONNECTING
        self.watchdog = Watchdog(self._options, now)
        self._endpoint = endpoint
        self._ready = False
        self._output = [codec.connect(self._options, will)]  # MQTT-3.1.0-1

    def begin_stop(self) -> None:
        self.phase = Phase.STOPPING

    def disconnect(self) -> None:
        if self.connected:
            self._output += (self.inbox.take_released(), *self.outbox.take(everything=True))
        self._output.append(codec.packet(codec.DISCONNECT))
        self.phase = Phase.CLOSED  # MQTT-3.14.4-2

    def connection_lost(self) -> None:
        self.phase = Phase.OFFLINE
        self._decoder = Decoder(self._options.max_packet_size)
        self._output.clear()
        self._batch = []
        for part in (self.inbox, self.outbox, self.subscriptions, self.watchdog):
            part.connection_lost()
        if self._options.clean_session:  # MQTT-3.1.2-6
            self._forget_session()

    def _forget_session(self) -> None:
        self.inbox.session_lost()
        self.outbox.session_lost()
        self.state.subscribed.clear()

    def data_to_send(self, now: float, congested: bool = False) -> bytes:
        """Call until it returns nothing. While `congested`, publications stay in their queue."""
        output = self._output
        if self.connected:
            output.append(self.inbox.take_released())
            output += self.subscriptions.take_difference(now)
            if not congested:
                output += self.outbox.take()
        data = b"".join(output)
        output.clear()
        if data:
            self.watchdog.sent(now)
            if self.trace is not None:
                for line in trace.describe_sent(data):
                    self.trace(line)
        return data

    def next_deadline(self) -> float:
        """When `on_time` next has something to do; infinity if never."""
        if self.connected:
            reply_deadline, _ = self.watchdog.reply_deadline(self._oldest_request())
            return min(reply_deadline, self.watchdog.next_ping())
        return self.watchdog.connack_deadline() if self.phase is Phase.CONNECTING else inf

    def on_time(self, now: float) -> None:
        if now < self.next_deadline():
            return
        deadline, missing = now, "CONNACK"
        if self.connected:
            deadline, missing = self.watchdog.reply_deadline(self._oldest_request())
        if now >= deadline:
            raise LinkError(
                f"the broker did not send {missing} within {self._options.reply_timeout:g} s; "
                "it is overloaded, or the network is down"
            )
        self._output.append(self.watchdog.ping())

    def _oldest_request(self) -> Request | None:
        return next(iter(self.subscriptions.requests.values()), None)

    def receive(self, data: bytes, now: float) -> Iterator[Event]:
        """The events in `data`. Messages count as handed over when the next event is asked for.

        A caller that fails on an event therefore acknowledges nothing of it (MQTT-4.8.0-2).
        """
        if self.phase is Phase.CLOSED:
            return
        items = self._decoder.feed(data)
        self.watchdog.heard(now, self._decoder.mid_packet)
        try:
            for item in items:
                if self.trace is not None:
                    for line in trace.describe_received(item):
                        self.trace(line)
                if self.phase is Phase.CONNECTING:
                    yield from self._on_first_packet(item, now)
                elif isinstance(item, list):
                    if self.phase is Phase.ONLINE:
                        self._batch += self.inbox.admit(item)
                elif isinstance(item, Control):
                    yield from self._on_control(item, now)
                elif isinstance(item, Oversized):
                    yield from self._on_oversized(item)
                else:
                    raise item
        except LinkError:
            yield from self._hand_over()
            raise
        yield from self._hand_over()

    def _hand_over(self) -> Iterator[Event]:
        batch, self._batch = self._batch, []
        if batch:
            yield batch
        self._output.append(self.inbox.commit())

    def _on_oversized(self, skipped: Oversized) -> Iterator[Event]:
        yield from self._hand_over()
        if self.phase is Phase.ONLINE and self.inbox.admit([skipped.message]):
            self._counters["oversized"] += 1
            yield skipped
        self._output.append(self.inbox.commit())  # MQTT-4.5.0-2

    def _on_first_packet(self, item: object, now: float) -> Iterator[Event]:
        if not isinstance(item, Control) or item.first_byte != codec.CONNACK:  # MQTT-3.2.0-1
            raise LinkError(
                "the answer to CONNECT was not a valid CONNACK; "
                "check the port, and whether it expects TLS or WebSocket"
            )
        flags, code = item.body
        if code:
            reason = _REFUSALS.get(code, "MQTT 3.1.1 does not define this code")
            raise LinkError(f"the broker refused the connection (code {code}): {reason}")
        if flags > 1:
            raise ProtocolError("a CONNACK with reserved flags set")
        if flags and self._options.clean_session:  # MQTT-3.2.2-1
            raise ProtocolError("Session Present for a clean session")
        if flags:
            self.outbox.session_resumed()
            if self._endpoint != self._session_endpoint:
                self.inbox.broker_changed()
        else:
            self._forget_session()
        self._session_endpoint = self._endpoint
        self.phase = Phase.ONLINE
        self.subscriptions.connection_made()
        yield Connected(bool(flags))
        if len(self.state.abandoned) >= QOS_2_WINDOW:
            yield Notice(
                f"the broker may be holding {len(self.state.abandoned)} withdrawn QoS 2 messages, "
                "and may discard new ones at its limit; connect once with a clean session"
            )
        self._output += self.subscriptions.take_difference(now)
        yield from self._announce_ready()

    def _on_control(self, packet: Control, now: float) -> Iterator[Event]:
        kind, body = packet
        packet_id = int.from_bytes(body[:2])
        if kind == codec.CONNACK:
            raise ProtocolError("a second CONNACK")
        if kind == codec.PINGRESP:
            self.watchdog.on_pingresp()
        elif not packet_id:  # MQTT-2.3.1-1
            raise ProtocolError(f"a {codec.NAMES[kind]} with packet id 0")
        elif kind == codec.PUBREL:
            if packet_id in self.inbox.batch_qos2_ids:
                yield from self._hand_over()
            self.inbox.on_pubrel(packet_id)
            self._output.append(codec.acknowledgement(codec.PUBCOMP, packet_id))  # MQTT-4.3.3-2
        elif kind in (codec.SUBACK, codec.UNSUBACK):
            self.watchdog.backlog_seen(now)
            for warning in self.subscriptions.on_answer(kind, packet_id, body[2:]):
                yield from self._hand_over()
                yield Notice(warning)
            yield from self._announce_ready()
        else:
            self._output.append(self.outbox.on_acknowledgement(kind, packet_id))

    def _announce_ready(self) -> Iterator[Event]:
        if not self._ready and not self.subscriptions.requests:
            yield from self._hand_over()
            if self.phase is Phase.ONLINE:
                self._ready = True
                yield Ready()

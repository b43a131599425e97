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
from itertools import groupby
from math import inf

from kom.errors import LinkError
from lines.mqtt.client import blame, codec, trace
from lines.mqtt.client.brokers import Brokers
from lines.mqtt.client.catch_up import CatchUp
from lines.mqtt.client.codec import Message
from lines.mqtt.client.connack import read_connack
from lines.mqtt.client.decoder import Control, Decoder, Oversized
from lines.mqtt.client.errors import ProtocolError
from lines.mqtt.client.events import Connected, Event, Notice, Ready, Subscribed
from lines.mqtt.client.inbox import Inbox
from lines.mqtt.client.options import ClientOptions, Endpoint, Will
from lines.mqtt.client.outbox import QOS_2_LIMIT, QOS_2_WINDOW, Outbox
from lines.mqtt.client.state import SessionState
from lines.mqtt.client.subscriptions import Request, Subscriptions
from lines.mqtt.client.watchdog import Watchdog


class Phase(Enum):
    OFFLINE = auto()
    CONNECTING = auto()
    ONLINE = auto()
    STOPPING = auto()
    CLOSED = auto()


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
        self._endpoint = options.endpoints[0]
        self._address: str | None = None
        self._last_broker: tuple[Endpoint, str | None] | None = None
        self._will: Will | None = None
        self._catch_up = CatchUp()
        self._catch_up_ping = 0
        self._inbox_at_connack = (0, 0)
        self._is_live_batch = False
        self.phase = Phase.OFFLINE
        self.trace: Callable[[str], None] | None = None
        self.state = SessionState()
        self._brokers = Brokers(options.endpoints, self.state)
        self.watchdog = Watchdog(options, 0.0)
        self.subscriptions = Subscriptions(self.state)
        self.inbox = Inbox(self.state, wake)
        self.outbox = Outbox(
            options,
            self.state,
            counters,
            take_packet_id=lambda: self.state.take_packet_id(self.subscriptions.requests),
            ping=lambda waiters: self.watchdog.ping(waiters),
        )

    @property
    def connected(self) -> bool:
        return self.phase is Phase.ONLINE or self.phase is Phase.STOPPING

    @property
    def is_catching_up(self) -> bool:
        return self._catch_up.is_active and not self._is_live_batch

    @property
    def needs_renewal(self) -> bool:
        """Whether only a new session makes room at the broker, and no message waits in this one."""
        return (
            self.outbox.is_clogged
            and self.phase is Phase.ONLINE
            and not self._catch_up.is_active
            and self.inbox.owes_nothing
        )

    def start(
        self, endpoint: Endpoint, will: Will | None, now: float, address: str | None = None
    ) -> None:
        """`address` tells apart the brokers behind one host name."""
        self.phase = Phase.CONNECTING
        self.watchdog = Watchdog(self._options, now)
        self._endpoint, self._address, self._will = endpoint, address, will
        self._ready = False
        self._output = [codec.connect(self._options, will)]  # MQTT-3.1.0-1

    def begin_stop(self) -> None:
        self.phase = Phase.STOPPING

    def disconnect(self, now: float = 0.0) -> None:
        if self.connected:
            self._output += (self.inbox.take_released(), *self.outbox.take(now, everything=True))
        self._output.append(codec.packet(codec.DISCONNECT))
        self.phase = Phase.CLOSED  # MQTT-3.14.4-2

    def connection_lost(self) -> None:
        self.phase = Phase.OFFLINE
        self._decoder = Decoder(self._options.max_packet_size)
        self._output.clear()
        self._batch = []
        self._catch_up, self._is_live_batch = CatchUp(), False
        for part in (self.inbox, self.outbox, self.subscriptions, self.watchdog):
            part.connection_lost()
        if self._options.clean_session:  # MQTT-3.1.2-6
            self._forget_session()

    def on_hang_up(self) -> str | None:
        """The broker has closed the connection. Return what it left unanswered, with advice."""
        if self.phase is Phase.CONNECTING:
            return blame.for_connect(self._will)
        return blame.for_requests(self.subscriptions.requests.values(), self.outbox.on_hang_up())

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
                output += self.outbox.take(now)
            if self._catch_up.is_active and self.phase is Phase.ONLINE:
                self._ping_for_backlog()
        data = b"".join(output)
        output.clear()
        if data:
            self.watchdog.sent(now)
            if self.trace is not None:
                for line in trace.describe_sent(data):
                    self.trace(line)
        return data

    def _ping_for_backlog(self) -> None:
        catch_up = self._catch_up
        if not catch_up.is_round_open and not catch_up.is_stalled(settled := self.inbox.settled):
            catch_up.open_round(settled)
            self._output.append(self.watchdog.ping())
            self._catch_up_ping = self.watchdog.last_ping

    def next_deadline(self) -> float:
        """When `on_time` next has something to do; infinity if never."""
        watchdog = self.watchdog
        if not self.connected:
            return watchdog.connack_deadline() if self.phase is Phase.CONNECTING else inf
        awaited = self.outbox.oldest_awaited
        reply_deadline, _ = watchdog.reply_deadline(self._oldest_request())
        return min(
            reply_deadline,
            watchdog.acknowledgement_deadline(awaited),
            watchdog.next_probe(awaited),
            watchdog.next_ping(),
        )

    def on_time(self, now: float) -> None:
        if now < self.next_deadline():
            return
        if not self.connected:
            raise self._overdue("CONNACK")
        watchdog, awaited = self.watchdog, self.outbox.oldest_awaited
        if awaited is not None and now >= watchdog.acknowledgement_deadline(awaited):
            missing = f"an acknowledgement of {blame.name_publication(awaited)}"
            if not watchdog.is_skipped(awaited):
                raise self._overdue(missing)
            error = self._overdue(missing, "it answers pings, so check its quotas and access rules")
            awaited.was_skipped = True
            self.outbox.fail(awaited, str(error))  # Or its resend could end every connection.
            raise error
        deadline, missing = watchdog.reply_deadline(self._oldest_request())
        if now >= deadline:
            raise self._overdue(missing)
        is_probe = now >= watchdog.next_probe(awaited)
        self._output.append(watchdog.probe(now) if is_probe else watchdog.ping())

    def _overdue(
        self, missing: str, cause: str = "it is overloaded, or the network is down"
    ) -> LinkError:
        timeout = self._options.reply_timeout
        return LinkError(f"the broker did not send {missing} within {timeout:g} s; {cause}")

    def _oldest_request(self) -> Request | None:
        return next(iter(self.subscriptions.requests.values()), None)

    def receive(self, data: bytes, now: float) -> Iterator[Event]:
        """The events in `data`. Messages count as handed over when the next event is asked for.

        A caller that fails on an event therefore acknowledges nothing of it (MQTT-4.8.0-2).
        """
        if self.phase is Phase.CLOSED:
            return
        is_plain = self.phase is Phase.ONLINE and self.trace is None
        if is_plain and not self._decoder.mid_packet and (packet_ids := codec.only_pubacks(data)):
            self.watchdog.heard(now, False)
            if (oldest := self.outbox.oldest_awaited) and oldest.packet_id in packet_ids:
                self.watchdog.answered_in_turn(now)
            self.outbox.on_pubacks(packet_ids)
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
        if self._catch_up.is_active and self._catch_up.rounds:
            yield from self._sort_out_backlog(batch)
        elif batch:
            yield batch
        self._output.append(self.inbox.commit())

    def _sort_out_backlog(self, batch: list[Message]) -> Iterator[Event]:
        # QoS 0 does not wait for the window, so behind the first round it is live.
        for is_qos_0, run in groupby(batch, _is_qos_0):
            self._is_live_batch = is_qos_0
            if not is_qos_0 and self._catch_up.is_stalled(self.inbox.settled):
                self._catch_up.is_active = False
            yield list(run)
        self._is_live_batch = False

    def _on_oversized(self, skipped: Oversized) -> Iterator[Event]:
        yield from self._hand_over()
        if self.phase is Phase.ONLINE and self.inbox.admit([skipped.message]):
            self._counters["oversized"] += 1
            yield skipped
        self._output.append(self.inbox.commit())  # MQTT-4.5.0-2

    def _on_first_packet(self, item: object, now: float) -> Iterator[Event]:
        is_present = read_connack(item, self._options.clean_session)
        self._take_up_session(is_present)
        self.phase = Phase.ONLINE
        self.subscriptions.connection_made()
        yield Connected(is_present)
        if len(self.state.abandoned) >= QOS_2_WINDOW:
            yield Notice(
                f"the broker may be holding {len(self.state.abandoned)} withdrawn QoS 2 messages, "
                f"and can hold few; at {QOS_2_LIMIT}, the session is discarded and begun anew"
            )
        self._output += self.subscriptions.take_difference(now)
        if not self.subscriptions.requests:
            self._catch_up.is_active = False  # No filter, no backlog.
            yield from self._announce_subscribed()

    def _take_up_session(self, is_present: bool) -> None:
        broker = (self._endpoint, self._address)
        if broker != self._last_broker:
            self.outbox.broker_changed()
            self._brokers.move_to(self._endpoint)
            self.inbox.broker_changed(self._endpoint)
            self._last_broker = broker
        if is_present:
            self.outbox.session_resumed()
        else:
            self._forget_session()
        self._catch_up = CatchUp(is_present, self.inbox.settled)
        self._inbox_at_connack = (self.inbox.arrived, self.inbox.settled)

    def _on_control(self, packet: Control, now: float) -> Iterator[Event]:
        kind, body = packet
        packet_id = int.from_bytes(body[:2])
        if kind == codec.CONNACK:
            raise ProtocolError("a second CONNACK")
        if kind == codec.PINGRESP:
            self.watchdog.on_pingresp()
            catch_up = self._catch_up
            is_ours = catch_up.rounds and self.watchdog.is_answered(self._catch_up_ping)
            if catch_up.is_round_open and is_ours:
                yield from self._hand_over()
                catch_up.close_round(self.inbox.arrived)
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
            if not self.subscriptions.requests:
                yield from self._announce_subscribed()
        else:
            if (oldest := self.outbox.oldest_awaited) and oldest.packet_id == packet_id:
                self.watchdog.answered_in_turn(now)
            self.outbox.on_acknowledgement(kind, packet_id)

    def _announce_subscribed(self) -> Iterator[Event]:
        yield from self._hand_over()
        if self._catch_up.is_active and not self._catch_up.rounds:
            if self._inbox_at_connack == (self.inbox.arrived, self.inbox.settled):
                self._catch_up.is_active = False  # Neither PUBLISH nor PUBREL was waiting.
            self._catch_up.close_round(self.inbox.arrived)
        if self.phase is Phase.ONLINE:
            yield Subscribed()
        yield from self.announce_ready()

    def announce_ready(self) -> Iterator[Event]:
        """Also for an owner who has stopped reading, and may read on only once it is ready."""
        if not self._ready and self.phase is Phase.ONLINE:
            self._ready = True
            yield Ready()


def _is_qos_0(message: Message) -> bool:
    _, _, packet_id, _ = message
    return not packet_id

"""Outgoing publications: the bounded queue, the in-flight window and resending."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from itertools import islice

from kom.errors import LinkError
from lines.mqtt.client import codec
from lines.mqtt.client.codec import DUP, QOS_1, QOS_2, QOS_MASK, RETAIN
from lines.mqtt.client.errors import ProtocolError, PublishError
from lines.mqtt.client.options import ClientOptions
from lines.mqtt.client.state import Publication, SessionState, Waiter

# What the transport has taken can be withdrawn only by a reset, so it gets little at a time.
_BYTES_PER_WRITE = 64 * 1024
# Mosquitto holds 20 unfinished QoS 2 messages of a client by default. It confirms further ones
# and discards them, as MQTT 3.1.1 has no way to refuse. The other half is for abandoned ids.
QOS_2_LIMIT = 20
QOS_2_WINDOW = 10
_MAX_HANG_UPS = 3
_MAX_PROVEN = 10_000


class Outbox:
    """Publications leave in the order given, whatever their QoS."""

    def __init__(
        self,
        options: ClientOptions,
        state: SessionState,
        counters: Counter[str],
        take_packet_id: Callable[[], int],
        ping: Callable[[Sequence[Waiter]], bytes],
    ) -> None:
        self._options = options
        self._state = state
        self._counters = counters
        self._take_packet_id = take_packet_id
        self._ping = ping
        # An ordered set. A bare waiter stands for the PINGREQ of a round trip.
        self._queue: OrderedDict[Publication | Waiter, None] = OrderedDict()
        self._queued_bytes = 0
        self._to_continue: deque[Publication] = deque()  # Owed a resend or a PUBREL.
        self._awaited: dict[int, Publication] = {}  # On this connection, oldest first.
        self._unwritten: list[Publication] = []  # QoS 0, given to the transport.
        self._pinged: deque[Publication] = deque()  # QoS 0 commands, with a PINGREQ behind them.
        self._taken: list[Publication] = []
        self._proven: set[tuple[bytes, int]] = set()  # What this connection is known to accept.
        self.guarded_until = 0.0
        """The position in the stream behind the last packet that somebody waited for."""

    @property
    def settled(self) -> bool:
        """Whether nothing that is still wanted awaits sending or confirmation."""
        pending = (*self._state.inflight.values(), *self._pinged)
        return not self._queue and all(publication.withdrawn for publication in pending)

    @property
    def is_clogged(self) -> bool:
        """Whether withdrawn QoS 2 messages may have used up the broker's room for them."""
        return len(self._state.abandoned) >= QOS_2_LIMIT

    @property
    def has_published(self) -> bool:
        """Whether the broker has acknowledged any message on this connection."""
        return bool(self._proven)

    @property
    def oldest_awaited(self) -> Publication | None:
        return next(iter(self._awaited.values()), None)

    def has_room_for(self, publication: Publication) -> bool:
        return (
            len(self._queue) < self._options.max_queued
            and self._queued_bytes + publication.size <= self._options.max_queued_bytes
        )

    def add(self, entry: Publication | Waiter) -> None:
        self._queue[entry] = None
        if isinstance(entry, Publication):
            self._queued_bytes += entry.size

    def add_all(self, publications: Sequence[Publication]) -> None:
        self._queue.update(dict.fromkeys(publications))
        self._queued_bytes += sum([len(each.topic) + len(each.payload) for each in publications])

    def unqueue(self, entry: Publication | Waiter) -> None:
        if entry in self._queue:
            del self._queue[entry]
            if isinstance(entry, Publication):
                self._queued_bytes -= entry.size

    def take(self, now: float, everything: bool = False) -> list[bytes]:
        """The next packets. `everything` ignores the window, for the last write before closing."""
        packets = []
        size = 0
        while self._pinged and self._pinged[0].withdrawn:
            self._pinged.popleft()
        pinged_before = len(self._pinged)
        while everything or size < _BYTES_PER_WRITE:
            if self._to_continue:
                packet = self._continue(self._to_continue.popleft(), now)
            elif self._queue:
                entry = next(iter(self._queue))
                if not everything and self._must_wait(entry):
                    break
                self.unqueue(entry)
                if not isinstance(entry, Publication):
                    packet = self._ping([entry])
                elif everything and entry.is_command:  # It could not be confirmed any more.
                    self.fail(entry, "the connection was closed before the message was sent")
                    continue
                else:
                    packet = self._send(entry, now)
                    if packet and entry.flags & QOS_MASK == QOS_1 and entry.waiter is not None:
                        packet += self._send_alike(
                            entry, now, _BYTES_PER_WRITE - size - len(packet)
                        )
            else:
                break
            if packet:
                packets.append(packet)
                size += len(packet)
        if len(self._pinged) > pinged_before:
            burst = list(self._pinged)[pinged_before:]
            packets.append(self._ping([each.waiter for each in burst if each.waiter]))
        return packets

    def _send_alike(self, first: Publication, now: float, room: int) -> bytes:
        """`_send` for those that follow with the same waiter, so of one burst. A hot loop."""
        queue, state, waiter = self._queue, self._state, first.waiter
        packets: list[bytes] = []
        for entry in list(islice(queue, max(self._options.max_inflight - len(state.inflight), 0))):
            if type(entry) is not Publication or entry.waiter is not waiter or room <= 0:
                break
            try:
                packet_id = entry.packet_id = self._take_packet_id()
            except LinkError:
                break
            del queue[entry]
            size = len(entry.topic) + len(entry.payload)
            self._queued_bytes -= size
            room -= size
            entry.has_left, entry.sent_at = True, now
            state.inflight[packet_id] = self._awaited[packet_id] = entry
            self._taken.append(entry)
            packets.append(codec.publish(entry.topic, entry.payload, packet_id, entry.flags))
        self._counters["sent"] += len(packets)
        return b"".join(packets)

    def _must_wait(self, entry: Publication | Waiter) -> bool:
        if not isinstance(entry, Publication) or not entry.flags & QOS_MASK or entry.withdrawn:
            return False
        inflight = self._state.inflight.values()
        if entry.flags & QOS_2 and not self.is_clogged:
            unfinished = [each for each in inflight if each.flags & QOS_2]
            if (
                sum(not each.withdrawn for each in unfinished) >= QOS_2_WINDOW
                or len(unfinished) + len(self._state.abandoned) >= QOS_2_LIMIT
            ):
                return True
        window = self._options.max_inflight
        if len(inflight) < window:
            return False
        if entry.waiter is not None and {each.waiter for each in inflight} == {entry.waiter}:
            return True  # One burst, which is withdrawn only as a whole.
        return sum(not each.withdrawn for each in inflight) >= window

    def _is_wanted(self, publication: Publication, now: float) -> bool:
        # After a stall of the loop, the socket is served before the timer that would cancel.
        if now >= publication.deadline:
            self.fail(publication, "the broker did not confirm the message in time")
        return not publication.withdrawn

    def _send(self, publication: Publication, now: float) -> bytes:
        if not self._is_wanted(publication, now):
            return b""
        if publication.flags & QOS_2 and self.is_clogged:
            self.fail(publication, "the broker is full of withdrawn QoS 2 messages")
            return b""
        if publication.flags & QOS_MASK:
            try:
                publication.packet_id = self._take_packet_id()
            except LinkError as error:
                self.fail(publication, f"the message was not sent: {error}")
                return b""
        if not publication.announce():
            return b""
        if publication.flags & QOS_MASK:
            self._state.inflight[publication.packet_id] = publication
        elif publication.is_command:
            self._pinged.append(publication)
        else:
            self._unwritten.append(publication)
        self._counters["sent"] += 1
        publication.has_left = True
        self._note_leaving(publication, now)
        return _encode(publication, publication.flags)

    def _continue(self, publication: Publication, now: float) -> bytes:
        if self._state.inflight.get(publication.packet_id) is not publication:
            return b""  # Confirmed while it waited for its turn.
        if not self._is_wanted(publication, now):
            self._abandon(publication)
            return b""
        self._note_leaving(publication, now)
        if publication.released:  # MQTT-4.3.3-1
            return codec.acknowledgement(codec.PUBREL, publication.packet_id)
        self._counters["resent"] += 1
        return _encode(publication, publication.flags | DUP)  # MQTT-3.3.1-1

    def _note_leaving(self, publication: Publication, now: float) -> None:
        if publication.packet_id:
            publication.sent_at = now
            self._awaited.pop(publication.packet_id, None)
            self._awaited[publication.packet_id] = publication
        if publication.waiter is not None:
            self._taken.append(publication)

    def _abandon(self, publication: Publication) -> None:
        del self._state.inflight[publication.packet_id]
        self._awaited.pop(publication.packet_id, None)
        if publication.flags & QOS_2:
            # PUBREL would free the id, but also make the broker deliver the command.
            self._state.abandoned.add(publication.packet_id)

    def placed(self, position: float) -> None:
        """The packets last taken end at or before this position in the stream."""
        for publication in self._taken:
            publication.position = self.guarded_until = position
        self._taken.clear()

    def written(self) -> None:
        """The socket has accepted every byte taken so far."""
        for publication in self._unwritten:
            _succeed(publication)
        self._unwritten.clear()

    def confirm_received(self, has_arrived: Callable[[float], bool]) -> bool:
        """Let TCP confirm QoS 0 commands, as no PINGRESP is read. Return whether more wait."""
        while self._pinged and has_arrived(self._pinged[0].position):
            _succeed(self._pinged.popleft())
        return bool(self._pinged)

    def on_acknowledgement(self, first_byte: int, packet_id: int) -> None:
        """Handle PUBACK, PUBREC or PUBCOMP."""
        inflight = self._state.inflight
        publication = inflight.get(packet_id)
        if publication is None:
            return  # A broker may answer both a publication and its resend.
        self._awaited.pop(packet_id, None)
        if len(self._proven) < _MAX_PROVEN:
            self._proven.add((publication.topic, publication.flags))
        if publication.flags & QOS_2:
            expected = codec.PUBCOMP if publication.released else codec.PUBREC
            if first_byte == codec.PUBREC:
                publication.released = True
                inflight[packet_id] = inflight.pop(packet_id)  # MQTT-4.6.0-4
                self._to_continue.append(publication)
                return
        else:
            expected = codec.PUBACK
        if first_byte != expected:
            raise ProtocolError(f"{codec.NAMES[first_byte]} where {codec.NAMES[expected]} was due")
        del inflight[packet_id]  # MQTT-2.3.1-3
        publication.is_confirmed = True
        _succeed(publication)

    def on_pubacks(self, packet_ids: Sequence[int]) -> None:
        """`on_acknowledgement` for many, telling a shared waiter once. A hot loop."""
        inflight, awaited, told = self._state.inflight, self._awaited, None
        for packet_id in packet_ids:
            publication = inflight.get(packet_id)
            if publication is None or publication.flags & QOS_2:
                self.on_acknowledgement(codec.PUBACK, packet_id)
                continue
            del inflight[packet_id]
            awaited.pop(packet_id, None)
            publication.is_confirmed = True
            if len(self._proven) < _MAX_PROVEN:
                self._proven.add((publication.topic, publication.flags))
            if publication.waiter is not told:
                told = publication.waiter
                _succeed(publication)

    def on_hang_up(self) -> Publication | None:
        """The broker has closed. Return the publication that may have made it, if any."""
        pinged = (each for each in self._pinged if not each.withdrawn)
        suspects = [
            each
            for each in (*self._awaited.values(), *pinged)
            if not each.released and (each.topic, each.flags) not in self._proven
        ]
        suspect = max(suspects, key=lambda each: each.flags & (QOS_2 | RETAIN), default=None)
        if suspect is not None:
            suspect.hang_ups += 1
            if suspect.hang_ups >= _MAX_HANG_UPS:  # Or its resend would end every connection.
                self.fail(suspect, "the broker closes the connection in answer to the message")
        return suspect

    def session_resumed(self) -> None:
        self._to_continue = deque(self._state.inflight.values())  # MQTT-4.4.0-1, MQTT-4.6.0-1

    def connection_lost(self) -> None:
        """Fail what cannot outlive a connection: QoS 0, round trips and unsent commands."""
        for publication in self._unwritten:
            publication.position = 0
            self.fail(publication, "the connection was lost while the message was being written")
        for publication in self._pinged:
            publication.position = 0
            self.fail(publication, "the connection was lost before the broker confirmed")
        for entry in list(self._queue):
            if not isinstance(entry, Publication) or not entry.flags & QOS_MASK or entry.is_command:
                self.unqueue(entry)
                self.fail(entry, "the connection was lost before the message was sent")
        for publication in self._state.inflight.values():
            publication.position = 0
        self.guarded_until = 0
        self._to_continue.clear()
        self._awaited.clear()
        self._unwritten.clear()
        self._pinged.clear()
        self._taken.clear()
        self._proven.clear()

    def broker_changed(self) -> None:
        """Any broker answers PUBREL with PUBCOMP, and a resend could make both deliver."""
        for publication in list(self._state.inflight.values()):
            self.fail(publication, "the broker that took the message was lost before it confirmed")
            self._abandon(publication)

    def session_lost(self) -> None:
        for publication in self._state.inflight.values():
            doubt = "" if publication.is_command else ", which may or may not have been delivered"
            self.fail(
                publication, f"the session ended before the broker confirmed the message{doubt}"
            )
        self._state.inflight.clear()
        self._state.abandoned.clear()
        for entry in list(self._queue):
            self.unqueue(entry)
            self.fail(entry, "the session ended before the message was sent")

    def fail(self, entry: Publication | Waiter, reason: str) -> None:
        waiter: Waiter | None
        if isinstance(entry, Publication):
            if entry.withdrawn:
                return
            entry.has_failed, waiter = True, entry.waiter
            self._counters["publish_dropped"] += 1
        else:
            waiter = entry
        if waiter is not None and not waiter.done():
            waiter.set_exception(PublishError(reason))


def _encode(publication: Publication, flags: int) -> bytes:
    return codec.publish(publication.topic, publication.payload, publication.packet_id, flags)


def _succeed(publication: Publication) -> None:
    if publication.waiter is not None and not publication.waiter.done():
        publication.waiter.set_result(None)

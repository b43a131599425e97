"""Outgoing publications: the bounded queue, the in-flight window and resending."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable

from kom.errors import LinkError
from lines.mqtt.client import codec
from lines.mqtt.client.codec import DUP, QOS_2, QOS_MASK
from lines.mqtt.client.errors import ProtocolError, PublishError
from lines.mqtt.client.options import ClientOptions
from lines.mqtt.client.state import Publication, SessionState, Waiter

# Whatever the transport has taken cannot be withdrawn, so it gets little at a time.
_BYTES_PER_WRITE = 64 * 1024
# Mosquitto holds 20 unfinished QoS 2 messages of a client by default. It confirms further ones
# and discards them, as MQTT 3.1.1 has no way to refuse. The other half is for abandoned ids.
QOS_2_WINDOW = 10


class Outbox:
    """Publications leave in the order given, whatever their QoS."""

    def __init__(
        self,
        options: ClientOptions,
        state: SessionState,
        counters: Counter[str],
        take_packet_id: Callable[[], int],
        ping: Callable[[Waiter], bytes],
    ) -> None:
        self._options = options
        self._state = state
        self._counters = counters
        self._take_packet_id = take_packet_id
        self._ping = ping
        # An ordered set. A bare waiter stands for the PINGREQ of a round trip.
        self._queue: OrderedDict[Publication | Waiter, None] = OrderedDict()
        self._queued_bytes = 0
        self._to_resend: deque[Publication] = deque()
        self._unwritten: list[Publication] = []  # QoS 0, given to the transport.

    @property
    def settled(self) -> bool:
        """Whether nothing that is still wanted awaits sending or confirmation."""
        return not self._queue and all(p.withdrawn for p in self._state.inflight.values())

    def has_room_for(self, publication: Publication) -> bool:
        return (
            len(self._queue) < self._options.max_queued
            and self._queued_bytes + publication.size <= self._options.max_queued_bytes
        )

    def add(self, entry: Publication | Waiter) -> None:
        self._queue[entry] = None
        if isinstance(entry, Publication):
            self._queued_bytes += entry.size

    def unqueue(self, entry: Publication | Waiter) -> None:
        if entry in self._queue:
            del self._queue[entry]
            if isinstance(entry, Publication):
                self._queued_bytes -= entry.size

    def take(self, everything: bool = False) -> list[bytes]:
        """The next packets. `everything` ignores the window, for the last write before closing."""
        packets = []
        size = 0
        while everything or size < _BYTES_PER_WRITE:
            if self._to_resend:
                packet = self._resend(self._to_resend.popleft())
            elif self._queue:
                entry = next(iter(self._queue))
                if not everything and self._must_wait(entry):
                    break
                self.unqueue(entry)
                packet = self._send(entry) if isinstance(entry, Publication) else self._ping(entry)
            else:
                break
            if packet:
                packets.append(packet)
                size += len(packet)
        return packets

    def _must_wait(self, entry: Publication | Waiter) -> bool:
        if not isinstance(entry, Publication) or not entry.flags & QOS_MASK:
            return False
        inflight = self._state.inflight.values()
        if entry.flags & QOS_2 and sum(bool(p.flags & QOS_2) for p in inflight) >= QOS_2_WINDOW:
            return True
        return len(inflight) >= self._options.max_inflight

    def _send(self, publication: Publication) -> bytes:
        if publication.withdrawn:
            return b""
        if publication.flags & QOS_MASK:
            try:
                publication.packet_id = self._take_packet_id()
            except LinkError as error:
                self._fail(publication, f"the message was not sent: {error}")
                return b""
            self._state.inflight[publication.packet_id] = publication
        else:
            self._unwritten.append(publication)
        self._counters["sent"] += 1
        return _encode(publication, publication.flags)

    def _resend(self, publication: Publication) -> bytes:
        packet_id = publication.packet_id
        if self._state.inflight.get(packet_id) is not publication:
            return b""  # Confirmed while it waited for its turn.
        if publication.released:  # MQTT-4.3.3-1
            return codec.acknowledgement(codec.PUBREL, packet_id)
        if publication.withdrawn:
            del self._state.inflight[packet_id]
            if publication.flags & QOS_2:
                # PUBREL would free the id, but also make the broker deliver the command.
                self._state.abandoned.add(packet_id)
            return b""
        self._counters["resent"] += 1
        return _encode(publication, publication.flags | DUP)  # MQTT-3.3.1-1

    def written(self) -> None:
        """The socket has accepted every byte taken so far."""
        for publication in self._unwritten:
            _succeed(publication)
        self._unwritten.clear()

    def on_acknowledgement(self, first_byte: int, packet_id: int) -> bytes:
        """Handle PUBACK, PUBREC or PUBCOMP, and return the answer to it."""
        inflight = self._state.inflight
        publication = inflight.get(packet_id)
        if publication is None:
            return b""  # A broker may answer both a publication and its resend.
        if publication.flags & QOS_2:
            expected = codec.PUBCOMP if publication.released else codec.PUBREC
            if first_byte == codec.PUBREC:
                publication.released = True
                inflight[packet_id] = inflight.pop(packet_id)  # MQTT-4.6.0-4
                return codec.acknowledgement(codec.PUBREL, packet_id)
        else:
            expected = codec.PUBACK
        if first_byte != expected:
            raise ProtocolError(f"{codec.NAMES[first_byte]} where {codec.NAMES[expected]} was due")
        del inflight[packet_id]  # MQTT-2.3.1-3
        _succeed(publication)
        return b""

    def session_resumed(self) -> None:
        self._to_resend = deque(self._state.inflight.values())  # MQTT-4.4.0-1, MQTT-4.6.0-1

    def connection_lost(self) -> None:
        """Fail what cannot outlive a connection: QoS 0 and round trips."""
        self._to_resend.clear()
        for publication in self._unwritten:
            self._fail(publication, "the connection was lost while the message was being written")
        self._unwritten.clear()
        for entry in list(self._queue):
            if not isinstance(entry, Publication) or not entry.flags & QOS_MASK:
                self.unqueue(entry)
                self._fail(entry, "the connection was lost before the message was sent")

    def session_lost(self) -> None:
        for publication in self._state.inflight.values():
            self._fail(
                publication,
                "the session ended before the broker confirmed the message, "
                "which may or may not have been delivered",
            )
        self._state.inflight.clear()
        self._state.abandoned.clear()
        for entry in list(self._queue):
            self.unqueue(entry)
            self._fail(entry, "the session ended before the message was sent")

    def _fail(self, entry: Publication | Waiter, reason: str) -> None:
        waiter = entry.waiter if isinstance(entry, Publication) else entry
        if waiter is not None and waiter.done():
            return
        if isinstance(entry, Publication):
            self._counters["publish_dropped"] += 1
        if waiter is not None:
            waiter.set_exception(PublishError(reason))


def _encode(publication: Publication, flags: int) -> bytes:
    return codec.publish(publication.topic, publication.payload, publication.packet_id, flags)


def _succeed(publication: Publication) -> None:
    if publication.waiter is not None and not publication.waiter.done():
        publication.waiter.set_result(None)

"""Incoming messages: which ones are copies, and when each is acknowledged."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from struct import Struct

from lines.mqtt.client.codec import DUP, MAX_PACKET_ID, PUBACK, PUBREC, QOS_2, Message
from lines.mqtt.client.errors import ProtocolError
from lines.mqtt.client.options import Endpoint
from lines.mqtt.client.state import SessionState

_pack = Struct(">BBH").pack
_MAYBE_COPY = DUP | QOS_2


@dataclass(slots=True, eq=False)
class _Receipt:
    """A message that was handed over and whose acknowledgement has to wait."""

    packet_id: int
    flags: int
    fingerprint: int  # Tells a redelivery from another message under the same id.
    holds: int = 0


def _receipt_for(message: Message) -> _Receipt:
    topic, payload, packet_id, flags = message
    return _Receipt(packet_id, flags, hash((topic, payload)))


class Ticket:
    """Holds back one acknowledgement, and so all later ones."""

    __slots__ = ("_on_release",)

    def __init__(self, on_release: Callable[[], None] | None = None) -> None:
        self._on_release = on_release

    def release(self) -> None:
        """Let it go. Harmless when repeated, or when the session has been lost meanwhile."""
        on_release, self._on_release = self._on_release, None
        if on_release is not None:
            on_release()


class Inbox:
    """A batch is `admit`ted, handed over, then `commit`ted. Until then it leaves no trace."""

    def __init__(self, state: SessionState, wake: Callable[[], None]) -> None:
        self._state = state
        self._wake = wake
        self._unacknowledged: dict[int, _Receipt] = {}  # Outlives the connection.
        self._due: deque[_Receipt] = deque()  # Owed on this connection, in arrival order.
        self._fingerprints: dict[int, int] = {}  # Of the QoS 2 ids in `state.received`.
        # What was unfinished when we left a broker. It may be resent by that one, or by another
        # node of its cluster, so there an id alone proves nothing.
        self._left_received: dict[Endpoint | None, dict[int, int]] = {}
        self._left_unacknowledged: dict[Endpoint | None, dict[int, _Receipt]] = {}
        self._broker: Endpoint | None = None
        self._batch: list[Message] = []
        self._batch_receipts: dict[int, _Receipt] = {}
        self.batch_qos2_ids: dict[int, int] = {}  # With their fingerprints.
        self.arrived = 0
        """How many messages of QoS 1 and 2 were committed."""

    @property
    def settled(self) -> int:
        """`arrived`, less those that still take up room in the broker's window."""
        return self.arrived - len(self._state.received.union(self._unacknowledged))

    @property
    def owes_nothing(self) -> bool:
        return not self._due

    def admit(self, messages: list[Message]) -> list[Message]:
        """Add `messages` to the batch, and return those that were not handed over before."""
        # A hot loop, so it indexes: 2 is the packet id, 3 the flags.
        reliable = [message for message in messages if message[2]]
        self._batch += reliable
        for message in reliable:
            if message[3] & _MAYBE_COPY:
                return [message for message in messages if self._is_new(message)]
        return messages

    def _is_new(self, message: Message) -> bool:
        topic, payload, packet_id, flags = message
        if not flags & _MAYBE_COPY:
            return True  # MQTT-4.3.2-2
        fingerprint = hash((topic, payload))
        receipt = self._unacknowledged.get(packet_id)
        if flags & QOS_2:
            is_copy = packet_id in self._state.received or packet_id in self.batch_qos2_ids
            if flags & DUP and not is_copy:
                left = self._left_received.values()
                is_copy = any(each.get(packet_id) == fingerprint for each in left)
            self.batch_qos2_ids[packet_id] = fingerprint  # MQTT-4.3.3-2
        else:
            is_copy = receipt is not None and receipt.fingerprint == fingerprint
        if is_copy and receipt is not None:
            self._batch_receipts[packet_id] = receipt
        return not is_copy

    def defer(self, message: Message) -> Ticket:
        _, _, packet_id, _ = message
        if not packet_id:
            return Ticket()
        receipt = self._batch_receipts.setdefault(packet_id, _receipt_for(message))
        receipt.holds += 1

        def release() -> None:
            receipt.holds -= 1
            self._wake()

        return Ticket(release)

    def commit(self) -> bytes:
        """The batch has been handed over. Return the acknowledgements that can leave now."""
        batch, self._batch = self._batch, []
        if not batch:
            return b""
        self.arrived += len(batch)
        if self.batch_qos2_ids:
            self._state.received.update(self.batch_qos2_ids)
            self._fingerprints |= self.batch_qos2_ids
            self.batch_qos2_ids.clear()
        if not (self._batch_receipts or self._unacknowledged or self._due):
            return b"".join(  # MQTT-3.3.4-1
                [_pack(PUBREC if flags & QOS_2 else PUBACK, 2, id_) for _, _, id_, flags in batch]
            )
        for message in batch:
            _, _, packet_id, _ = message
            receipt = self._batch_receipts.get(packet_id) or _receipt_for(message)
            self._unacknowledged[receipt.packet_id] = receipt
            self._due.append(receipt)
        self._batch_receipts.clear()
        if len(self._due) > 2 * MAX_PACKET_ID:
            raise ProtocolError("more unacknowledged messages than there are packet ids")
        return self.take_released()

    def take_released(self) -> bytes:
        """The acknowledgements up to the first that is held (MQTT-4.6.0-2, MQTT-4.6.0-3)."""
        due = self._due
        packets = []
        while due and not due[0].holds:
            receipt = due.popleft()
            if self._unacknowledged.get(receipt.packet_id) is receipt:
                del self._unacknowledged[receipt.packet_id]
            packets.append(_pack(PUBREC if receipt.flags & QOS_2 else PUBACK, 2, receipt.packet_id))
        return b"".join(packets)

    def on_pubrel(self, packet_id: int) -> None:
        self._state.received.discard(packet_id)
        self._fingerprints.pop(packet_id, None)
        if left := self._left_received.get(self._broker):
            left.pop(packet_id, None)

    def broker_changed(self, broker: Endpoint) -> None:
        if self._broker is not None:
            self._left_received.setdefault(self._broker, {}).update(self._fingerprints)
            self._left_unacknowledged[self._broker] = dict(self._unacknowledged)
            self._unacknowledged |= self._left_unacknowledged.pop(broker, {})
            self._fingerprints.clear()
            self._state.received.clear()
        self._broker = broker

    def connection_lost(self) -> None:
        # What was owed is acknowledged only after its redelivery: an earlier acknowledgement
        # would cross the copy on the wire, and make it look like a new message.
        self._due.clear()
        self._batch.clear()
        self._batch_receipts.clear()
        self.batch_qos2_ids.clear()

    def session_lost(self) -> None:
        self._unacknowledged.clear()
        self._left_received.pop(self._broker, None)
        self._fingerprints.clear()
        self._state.received.clear()

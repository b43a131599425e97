"""Incoming messages: which ones are copies, and when each is acknowledged."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from struct import Struct

from lines.mqtt.client.codec import DUP, MAX_PACKET_ID, PUBACK, PUBREC, QOS_2, Message
from lines.mqtt.client.errors import ProtocolError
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
    return _Receipt(message[2], message[3], hash(message[:2]))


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
        self._from_other_broker: set[int] = set()
        self._batch: list[Message] = []
        self._batch_receipts: dict[int, _Receipt] = {}
        self.batch_qos2_ids: set[int] = set()

    def admit(self, messages: list[Message]) -> list[Message]:
        """Add `messages` to the batch, and return those that were not handed over before."""
        reliable = [message for message in messages if message[2]]
        self._batch += reliable
        for message in reliable:
            if message[3] & _MAYBE_COPY:
                return [message for message in messages if self._is_new(message)]
        return messages

    def _is_new(self, message: Message) -> bool:
        _, _, packet_id, flags = message
        receipt = self._unacknowledged.get(packet_id)
        if flags & QOS_2:
            if packet_id in self._from_other_broker:
                self._from_other_broker.remove(packet_id)
                if not flags & DUP:
                    self._state.received.discard(packet_id)
            is_copy = packet_id in self._state.received or packet_id in self.batch_qos2_ids
            self.batch_qos2_ids.add(packet_id)  # MQTT-4.3.3-2
        elif flags & DUP and receipt is not None:
            is_copy = receipt.fingerprint == hash(message[:2])
        else:
            is_copy = False  # MQTT-4.3.2-2
        if is_copy and receipt is not None:
            self._batch_receipts[packet_id] = receipt
        return not is_copy

    def defer(self, message: Message) -> Ticket:
        if not message[2]:
            return Ticket()
        receipt = self._batch_receipts.setdefault(message[2], _receipt_for(message))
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
        if self.batch_qos2_ids:
            self._state.received |= self.batch_qos2_ids
            self.batch_qos2_ids.clear()
        if not (self._batch_receipts or self._unacknowledged or self._due):
            return b"".join(  # MQTT-3.3.4-1
                [_pack(PUBREC if flags & QOS_2 else PUBACK, 2, id_) for _, _, id_, flags in batch]
            )
        for message in batch:
            receipt = self._batch_receipts.get(message[2]) or _receipt_for(message)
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
        self._from_other_broker.discard(packet_id)

    def broker_changed(self) -> None:
        """Another host claims the session. It may be one of its own, where our ids mean nothing."""
        self._from_other_broker = set(self._state.received)

    def connection_lost(self) -> None:
        # What was owed is acknowledged only after its redelivery: an earlier acknowledgement
        # would cross the copy on the wire, and make it look like a new message.
        self._due.clear()
        self._batch.clear()
        self._batch_receipts.clear()
        self.batch_qos2_ids.clear()

    def session_lost(self) -> None:
        self._unacknowledged.clear()
        self._from_other_broker.clear()
        self._state.received.clear()

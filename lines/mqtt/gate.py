"""ACK_ID: showing a station's messages one at a time, at the application's pace."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from kom.errors import WriteRejected
from kom.line import Line
from lines.mqtt.client import QOS_MASK, Message, MqttClient, Ticket
from lines.mqtt.formats import Receive
from lines.mqtt.settings import MqttLineConfig


class _Held(NamedTuple):
    message: Message
    stamp: int
    ticket: Ticket


class HoldingRoom:
    """Bounds what all the gates of a line hold together."""

    def __init__(self, line: Line[MqttLineConfig], client: MqttClient) -> None:
        self.line = line
        self.client = client
        self._messages = 0
        self._size = 0

    @property
    def is_full(self) -> bool:
        config = self.line.config
        return self._messages >= config.max_held_messages or self._size >= config.max_held_size

    def admit(self, message: Message) -> bool:
        """When full, QoS 0 is dropped. The rest must not be lost, so the broker has to wait."""
        if self.is_full:
            if not message[3] & QOS_MASK:
                self.line.complain(
                    "held_dropped", "too many messages wait for ACK_ID: dropping those of QoS %d", 0
                )
                return False
            self.client.pause_reading()
        self._messages += 1
        self._size += len(message[0]) + len(message[1])
        return True

    def dismiss(self, message: Message) -> None:
        self._messages -= 1
        self._size -= len(message[0]) + len(message[1])
        if not self.is_full:
            self.client.resume_reading()


class Gate:
    """The first held message is the one on show; the broker's acknowledgement waits with it."""

    def __init__(self, room: HoldingRoom, show: Receive) -> None:
        self.show = show
        self.when_drained: Callable[[], None] | None = None
        """Run after the last held message, unless another comes first."""
        self._room = room
        self._held: deque[_Held] = deque()

    def __len__(self) -> int:
        return len(self._held)

    def offer(self, message: Message, stamp: int) -> None:
        self.when_drained = None
        if self._room.admit(message):
            self._held.append(_Held(message, stamp, self._room.client.defer(message)))
            if len(self._held) == 1:
                self.show_first()
                return
        self._room.line.counters["received"] -= 1  # the line counts it, but it is not applied yet

    def acknowledge(self, packet_id: object) -> None:
        if not self._held:
            raise WriteRejected("no message is waiting for an acknowledgement")
        expected = self._held[0].message[2]
        if packet_id != expected:
            raise WriteRejected(f"the waiting message has the id {expected}, not {packet_id}")
        self._release_first()
        if self._held:
            self._room.line.counters["received"] += 1
            self.show_first()
        elif self.when_drained is not None:
            self.when_drained()

    def show_first(self) -> None:
        if self._held:
            self.show(self._held[0].message, self._held[0].stamp)

    def discard_all(self) -> None:
        """The station no longer listens; its messages must not hold up the others'."""
        self._room.line.counters["held_dropped"] += len(self._held)
        while self._held:
            self._release_first()

    def _release_first(self) -> None:
        first = self._held.popleft()
        store = self._room.line.context.store
        if store.receipts:  # something keeps samples, perhaps this message's
            store.when_committed(first.ticket.release)
        else:
            first.ticket.release()
        self._room.dismiss(first.message)

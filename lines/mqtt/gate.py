"""ACK_ID: showing a station's messages one at a time, at the application's pace."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from kom.errors import WriteRejected
from kom.line import Line
from kom.replays import Replay, queued
from kom.stations import Station
from lines.mqtt.client import QOS_MASK, RETAIN, Message, MqttClient, Ticket
from lines.mqtt.formats import Deliver
from lines.mqtt.formats import Receive as Receive
from lines.mqtt.settings import MqttLineConfig


class _Held(NamedTuple):
    message: Message
    stamp: int
    replay: Replay | None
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
        topic, payload, _, flags = message
        if self.is_full:
            if not flags & QOS_MASK:
                self.line.complain(
                    "held_dropped", "too many messages wait for ACK_ID: dropping those of QoS %d", 0
                )
                return False
            self.client.pause_reading()
        self._messages += 1
        self._size += len(topic) + len(payload)
        return True

    def dismiss(self, message: Message) -> None:
        topic, payload, _, _ = message
        self._messages -= 1
        self._size -= len(topic) + len(payload)
        if not self.is_full:
            self.client.resume_reading()


class Gate:
    """The first held message is the one on show; the broker's acknowledgement waits with it."""

    def __init__(self, room: HoldingRoom, station: Station, show: Deliver) -> None:
        self.show = show
        self.is_on_show = False
        """Whether the application can see the first one: an outage invalidates it."""
        self._station, self._points = station, list(station.points)
        self.when_drained: Callable[[], None] | None = None
        """Run after the last held message, unless another comes first."""
        self._room = room
        self._held: deque[_Held] = deque()

    def __len__(self) -> int:
        return len(self._held)

    def pass_to(self, station: Station) -> None:
        """After a reload, which may have replaced the station or its points."""
        self.is_on_show = self.is_on_show and self._points == station.points
        self._station, self._points = station, list(station.points)

    def offer(self, message: Message, stamp: int, replay: Replay | None = None) -> None:
        *_, flags = message
        is_retained = replay is not None and flags & RETAIN
        if is_retained and replay is not None and (replay.is_known or self._station.gone):
            return
        self.when_drained = None
        if replay is None and self._held:  # the device is there, however slow the application
            self.is_on_show = self.is_on_show and self._station.error is None
            self._station.mark_up()
            self.show_again()
        if self._room.admit(message):
            # The broker keeps a retained message anyway.
            ticket = Ticket() if is_retained else self._room.client.defer(message)
            self._held.append(_Held(message, stamp, replay, ticket))
            if len(self._held) == 1:
                self.show_first()
                return
        self._room.line.counters["received"] -= 1  # the line counts it, but it is not applied yet

    def acknowledge(self, packet_id: object) -> None:
        if not self._held:
            raise WriteRejected("no message is waiting for an acknowledgement")
        _, _, expected, _ = self._held[0].message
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
            first, self.is_on_show = self._held[0], True
            self.show(first.message, first.stamp, first.replay)

    def show_again(self) -> None:
        """If its points have lost it."""
        if self._held and not self.is_on_show:
            self._held[0] = self._held[0]._replace(replay=queued())
            self.show_first()

    def discard_all(self) -> None:
        """The station no longer listens; its messages must not hold up the others'."""
        self._room.line.counters["held_dropped"] += len(self._held)
        self.when_drained = None
        while self._held:
            self._release_first()

    def _release_first(self) -> None:
        first = self._held.popleft()
        store = self._room.line.context.store
        if store.receipts:  # something keeps samples, perhaps this message's
            store.when_safe(first.ticket.release)
            store.hurry_safety()
        else:
            first.ticket.release()
        self._room.dismiss(first.message)

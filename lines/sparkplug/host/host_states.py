"""Other hosts' STATE, on the stations that follow it."""

from collections.abc import Callable

from kom.points import Point
from kom.replays import ReplayMemory, queued, this_moment
from kom.stations import Station
from lines.mqtt.client import RETAIN, Message
from lines.mqtt.formats import FormatContext
from lines.mqtt.receiver import Receiver
from lines.mqtt.settings import MqttLineConfig, inherited
from lines.sparkplug.state import parse_state


class HostStates:
    def __init__(self, context: FormatContext[MqttLineConfig]) -> None:
        self._context = context
        self._memory = ReplayMemory()
        self._shown_on: dict[str, tuple[Station | Point, ...]] = {}
        """The STATE topics heard on this connection, each with the station and points it fed."""

    def compile(self, station_for: Callable[[str], Station | None]) -> None:
        """The broker sends a retained STATE once, so a new follower has to ask for it."""
        for topic, before in self._shown_on.items():
            followers = self._shown_on[topic] = _followers(station_for(topic))
            if not set(before).issuperset(followers):
                self._context.client.ask_again(topic)

    def note(self, topic: str, station: Station | None) -> None:
        if station is not None or len(self._shown_on) < self._context.config.max_sources:
            self._shown_on[topic] = _followers(station)

    def keep_only(self, covers: Callable[[str], bool]) -> None:
        self._shown_on = {topic: each for topic, each in self._shown_on.items() if covers(topic)}

    def on_connected(self) -> None:
        self._memory.begin_listening()

    def on_link_down(self) -> None:
        self._memory.end_listening()
        self._shown_on.clear()

    def show(self, station: Station, message: Message, stamp: int) -> None:
        topic, payload, packet_id, flags = message
        memory, now = self._memory, this_moment()
        source = memory.source(station.name)
        if not flags & RETAIN:
            source.note(hash(payload), now)
            replay = queued() if self._context.client.is_catching_up else None
        elif inherited(station.config, self._context.config, "retained") == "ignore":
            self._context.counters["retained_ignored"] += 1
            return
        else:  # the line may subscribe again at any time, so even a second one is not live
            replay = memory.judge(source, hash(payload), now)
        state = parse_state(payload)
        if state is not None and state.timestamp is None:  # Sparkplug 2.2, which is no JSON
            payload = state.encode()
        Receiver(station, is_json=True).receive((topic, payload, packet_id, flags), stamp, replay)


def _followers(station: Station | None) -> tuple[Station | Point, ...]:
    return () if station is None else (station, *station.points)

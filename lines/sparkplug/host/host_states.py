"""Other hosts' STATE, on the stations that follow it."""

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

    def on_connected(self) -> None:
        self._memory.begin_listening()

    def on_link_down(self) -> None:
        self._memory.end_listening()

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

"""Station Will Topic and Payload: learning from the broker that a device is gone."""

from collections import defaultdict
from collections.abc import Iterable

from kom.errors import BadValue
from kom.replays import Kept, Replay
from lines.mqtt.client import Message
from lines.mqtt.payloads import decode_text
from lines.mqtt.receiver import MqttStation
from lines.mqtt.settings import inherited
from lines.mqtt.words import meaning

WILL_RECEIVED = "the device is gone: its will was received"


class Wills:
    """Stopped stations are followed too, for as long as the line is connected."""

    def __init__(self) -> None:
        self.by_topic: dict[str, list[MqttStation]] = {}

    def compile(self, stations: Iterable[MqttStation]) -> None:
        by_topic = defaultdict(list)
        for station in stations:
            if station.config.station_will_topic is not None:
                by_topic[station.config.station_will_topic].append(station)
        self.by_topic = dict(by_topic)

    def bury(self, station: MqttStation) -> None:
        station.mark_gone(WILL_RECEIVED)

    def apply(self, message: Message, replay: Replay | None = None) -> list[MqttStation]:
        """Returns the stations whose will this is. Another payload says that a device is back."""
        topic, payload, _, _ = message
        named = [each for each in self.by_topic[topic] if _is_will(each, payload)]
        for station in self.by_topic[topic]:
            if station in named:
                # A will that is known may also be a new one, if KOM was away in between.
                if replay is None or not replay.is_known or replay.follows_gap:
                    self.bury(station)
            elif replay is None:
                station.mark_up()
            elif replay.kind is Kept.NEWS:
                station.presume_up(alive_after=replay.published_after)
        return named


def _is_will(station: MqttStation, payload: bytes) -> bool:
    expected = station.config.station_will_payload
    encoding = inherited(station.config, station.line.config, "payload_encoding")
    try:
        return not expected or meaning(decode_text(payload, encoding)) == meaning(expected)
    except BadValue:
        return False

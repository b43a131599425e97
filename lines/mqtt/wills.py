"""Station Will Topic and Payload: learning from the broker that a device is gone."""

from collections import defaultdict
from collections.abc import Iterable

from kom.errors import BadValue
from lines.mqtt.client import Message
from lines.mqtt.payloads import decode_text
from lines.mqtt.receiver import MqttStation
from lines.mqtt.settings import inherited

WILL_RECEIVED = "the device is gone: its will was received"


class Wills:
    """A station stays dead, also across our own reconnects, until its device speaks again."""

    def __init__(self) -> None:
        self.by_topic: dict[str, list[MqttStation]] = {}
        self.dead: set[MqttStation] = set()

    def compile(self, stations: Iterable[MqttStation]) -> None:
        by_topic = defaultdict(list)
        watched = set()
        for station in stations:
            if station.active and station.config.station_will_topic is not None:
                by_topic[station.config.station_will_topic].append(station)
                watched.add(station)
        self.by_topic = dict(by_topic)
        self.dead &= watched

    def bury(self, station: MqttStation) -> None:
        self.dead.add(station)
        station.mark_down(WILL_RECEIVED, hard=True)

    def apply(self, message: Message) -> list[MqttStation]:
        """Returns the stations whose will this is. Another payload says that a device is back."""
        buried = []
        for station in self.by_topic[message[0]]:
            if _is_will(station, message[1]):
                self.bury(station)
                buried.append(station)
            else:
                self.dead.discard(station)
                station.mark_up()
        return buried


def _is_will(station: MqttStation, payload: bytes) -> bool:
    expected = station.config.station_will_payload
    encoding = inherited(station.config, station.line.config, "payload_encoding")
    try:
        return not expected or decode_text(payload, encoding) == expected
    except BadValue:
        return False

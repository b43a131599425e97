"""The last message of each topic, read only when somebody asks."""

from collections.abc import Iterator
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from kom.browse import Browser, SeenPoint, SeenSource
from kom.errors import BadValue
from kom.values import PointType, parse_number
from lines.mqtt.client import Message
from lines.mqtt.expressions import escaped
from lines.mqtt.json_address import format_path
from lines.mqtt.json_discovery import fields_of, name_hint
from lines.mqtt.payloads import Encoding, decode_text, parse_json
from lines.mqtt.routing import OTHER_TOPICS
from lines.mqtt.settings import JSON_PREFIX, PayloadType, Role, inherited
from lines.sparkplug.topics import parse_topic

if TYPE_CHECKING:
    from lines.mqtt.line import MqttLine

LARGEST_PARSED = 256 * 1024
_topic, _payload = itemgetter(0), itemgetter(1)


class MqttBrowser(Browser):
    def __init__(self, line: "MqttLine") -> None:
        self._line = line
        self._latest: dict[str, Message] = {}
        self.stamps: dict[str, int] = {}
        self._size_at_most = 0

    def note(self, messages: list[Message], stamp: int) -> None:
        """On the hot path, so every step is one call for the whole batch."""
        config, topics = self._line.config, list(map(_topic, messages))
        self._latest.update(zip(topics, messages, strict=True))
        self.stamps.update(dict.fromkeys(topics, stamp))
        self._size_at_most += sum(map(len, map(_payload, messages))) + sum(map(len, topics))
        while len(self._latest) > config.max_browsed:
            self._forget(next(reversed(self._latest)))
        if self._size_at_most > config.max_browsed_size:
            self._shrink_to(config.max_browsed_size // 2)

    def _shrink_to(self, room: int) -> None:
        """The largest messages go first."""
        sizes = {topic: len(topic) + len(each[1]) for topic, each in self._latest.items()}
        self._size_at_most = sum(sizes.values())
        if self._size_at_most > room:
            for topic in sorted(sizes, key=sizes.__getitem__, reverse=True):
                self._forget(topic)
                self._size_at_most -= sizes[topic]
                if self._size_at_most <= room:
                    return

    def _forget(self, topic: str) -> None:
        del self._latest[topic], self.stamps[topic]
        self.dropped += 1

    def refresh(self) -> None:
        self._latest.clear()
        self.stamps.clear()
        self.dropped = 0
        if self._line.host is not None:
            self._line.host.ask_all_for_births()

    def line_settings(self) -> dict[str, Any]:
        config = self._line.config
        hosts = (
            (f"[{host}]" if ":" in host and port else host, port) for host, port in config.host
        )
        optional = {
            "port": config.port,
            "payload_type": config.payload_type is not PayloadType.TEXT and config.payload_type,
            "nonstandard_topic": config.nonstandard_topic,
            "item_separator": config.item_separator != "->" and config.item_separator,
            "payload_encoding": config.payload_encoding != "auto" and config.payload_encoding,
        }
        written = ", ".join(f"{host}:{port}" if port else host for host, port in hosts)
        return {"host": written, **{key: value for key, value in optional.items() if value}}

    def sources(self) -> Iterator[SeenSource]:
        host, nonstandard = self._line.host, self._line.config.nonstandard_topic
        if host is not None:
            from lines.sparkplug.host.browse import seen_sources

            yield from seen_sources(host, self.stamps)
        for topic in sorted(self._latest):
            is_sparkplug = parse_topic(topic, nonstandard=nonstandard) is not None
            if topic in self._latest and not (is_sparkplug and host):
                yield self._seen(topic, is_sparkplug)

    def _seen(self, topic: str, is_sparkplug: bool) -> SeenSource:
        line, payload = self._line, self._latest[topic][1][:LARGEST_PARSED]
        routed = line.station_for(topic)
        station = routed if routed and routed.config.address != OTHER_TOPICS else None
        kind = inherited(station.config, line.config, "payload_type") if station else None
        if kind is PayloadType.SPARKPLUG:
            station = kind = None
        encoding = line.config.payload_encoding
        if station is not None:
            encoding = inherited(station.config, line.config, "payload_encoding")
        text = _text(payload, encoding)
        points = _fields(payload, encoding) if kind is not PayloadType.TEXT else []
        kind = kind or (PayloadType.JSON if points else PayloadType.TEXT)
        if is_sparkplug:
            text = "Sparkplug: give the line  payload_type: sparkplug  to see its metrics"
        elif not points:
            point_type = PointType.TXTI if parse_number(text) is None else PointType.AI
            points = [SeenPoint("field", Role.IN_DATA, point_type, text, "value")]
        is_written = station is not None and station not in line.discovered
        address = station.config.address if station and is_written else escaped(topic)
        settings: dict[str, Any] = {"address": address}
        if kind is not line.config.payload_type:
            settings["payload_type"] = kind
        return SeenSource(
            "topic", topic, text, self.stamps[topic], routed, station, settings, points
        )


def _text(payload: bytes, encoding: Encoding) -> str:
    try:
        return decode_text(payload, encoding)
    except BadValue:
        return decode_text(payload, Encoding.AUTO)


def _fields(payload: bytes, encoding: Encoding) -> list[SeenPoint]:
    try:
        document = parse_json(payload, encoding)
    except BadValue:
        return []
    return [
        SeenPoint("field", JSON_PREFIX + format_path(path), point_type, raw, name_hint(path))
        for path, point_type, raw in fields_of(document)
    ]

"""The last message of each topic, read only when somebody asks."""

from collections.abc import Iterator, Mapping
from itertools import repeat
from operator import itemgetter
from typing import Any

from kom.browse import Browser, SeenPoint, SeenSource
from kom.errors import BadValue
from kom.values import PointType, parse_number
from lines.mqtt.client import Message
from lines.mqtt.expressions import escaped
from lines.mqtt.format_registry import load_format, loadable_formats
from lines.mqtt.formats import FormatContext, Reader
from lines.mqtt.payloads import Encoding, decode_text
from lines.mqtt.routing import OTHER_TOPICS
from lines.mqtt.settings import MqttLineConfig, PayloadType, Role, inherited

LARGEST_PARSED = 256 * 1024
_topic, _payload = itemgetter(0), itemgetter(1)


class MqttBrowser(Browser):
    def __init__(
        self, context: FormatContext[MqttLineConfig], readers: Mapping[str, Reader]
    ) -> None:
        """`readers` are the line's, by payload type, and may grow."""
        self._context = context
        self._readers = readers
        self._latest: dict[str, Message] = {}
        self.stamps: dict[str, int] = {}
        self._size_at_most = 0

    def note(self, messages: list[Message], stamp: int) -> None:
        """On the hot path, so every step is one call for the whole batch."""
        config, topics = self._context.config, list(map(_topic, messages))
        self._latest.update(zip(topics, messages, strict=True))
        self.stamps.update(zip(topics, repeat(stamp)))
        self._size_at_most += sum(map(len, map(_payload, messages))) + sum(map(len, topics))
        while len(self._latest) > config.max_browsed:
            self._forget(next(reversed(self._latest)))
        if self._size_at_most > config.max_browsed_size:
            self._shrink_to(config.max_browsed_size // 2)

    def _shrink_to(self, room: int) -> None:
        """The largest messages go first."""
        sizes = {topic: len(topic) + len(payload) for topic, payload, _, _ in self._latest.values()}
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
        for reader in self._readers.values():
            reader.ask_devices_to_speak()

    def line_settings(self) -> dict[str, Any]:
        config = self._context.config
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
        for reader in list(self._readers.values()):
            yield from reader.seen_sources(self.stamps)
        config, formats = self._context.config, list(loadable_formats())
        for topic in sorted(self._latest):
            claimant = next((name for name, each in formats if each.claims(topic, config)), None)
            if topic in self._latest and claimant not in self._readers:
                yield self._seen(topic, claimant)

    def _seen(self, topic: str, claimant: str | None) -> SeenSource:
        """`claimant` is a format that could read the topic, but is not at work on the line."""
        context, config = self._context, self._context.config
        payload = _payload(self._latest[topic])[:LARGEST_PARSED]
        routed = context.station_for(topic)
        station = routed if routed and routed.config.address != OTHER_TOPICS else None
        kind = inherited(station.config, config, "payload_type") if station else None
        if kind is not None and load_format(kind).has_own_topics:
            station = kind = None
        encoding = config.payload_encoding
        if station is not None:
            encoding = inherited(station.config, config, "payload_encoding")
        text = _text(payload, encoding)
        if kind is None:
            kind, points = _guess_format(payload, encoding, config.payload_type)
        else:
            points = load_format(kind).seen_points(payload, encoding)
        if claimant is not None:
            label = load_format(claimant).label
            text = f"{label}: give the line  payload_type: {claimant}  to see its metrics"
        elif not points:
            point_type = PointType.TXTI if parse_number(text) is None else PointType.AI
            points = [SeenPoint("field", Role.IN_DATA, point_type, text, "value")]
        is_written = station is not None and station not in context.discovered
        address = station.config.address if station and is_written else escaped(topic)
        settings: dict[str, Any] = {"address": address}
        if kind != config.payload_type:
            settings["payload_type"] = kind
        return SeenSource(
            "topic", topic, text, self.stamps[topic], routed, station, settings, points
        )


def _text(payload: bytes, encoding: Encoding) -> str:
    try:
        return decode_text(payload, encoding)
    except BadValue:
        return decode_text(payload, Encoding.AUTO)


def _guess_format(payload: bytes, encoding: Encoding, likely: str) -> tuple[str, list[SeenPoint]]:
    """The first that finds points in the payload. Anything can be read as text."""
    for name, payload_format in ((likely, load_format(likely)), *loadable_formats()):
        if points := payload_format.seen_points(payload, encoding):
            return name, points
    return PayloadType.TEXT, []

"""Which topics and stations the subscriptions can bring."""

import re
from collections.abc import Iterable

from lines.mqtt.client import filter_matches
from lines.mqtt.expressions import is_literal
from lines.mqtt.routing import EVERY_TOPIC

_SHARING = re.compile(r"\$share/[^/]+/|\$queue/")
_PLAIN_START = re.compile(r"\^?((?:[^.^$*+?{}\[\]\\|()](?![*?{]))*)")


class Coverage:
    def __init__(self, filters: Iterable[str]) -> None:
        self._exact: dict[str, str] = {}
        self._wild: dict[str, str] = {}
        for written in filters:
            plain = _SHARING.sub("", written, count=1) if written.startswith("$") else written
            (self._wild if "+" in plain or "#" in plain else self._exact)[plain] = written

    def covers(self, topic: str) -> bool:
        return topic in self._exact or any(filter_matches(each, topic) for each in self._wild)

    def may_bring(self, topic: str) -> bool:
        """Some brokers let a leading wildcard match `$` too, against MQTT-4.7.2-1."""
        return self.covers(topic) or (topic.startswith("$") and self.covers("_" + topic))

    def filters_for(self, address: str) -> list[str]:
        """Those that may bring a topic which a station's address matches."""
        if address != EVERY_TOPIC and is_literal(address):
            found = [name for each, name in self._wild.items() if filter_matches(each, address)]
            return found + ([self._exact[address]] if address in self._exact else [])
        plain = None if address == EVERY_TOPIC or "|" in address else _PLAIN_START.match(address)
        start = plain[1] if plain else ""
        filters = (self._exact | self._wild).items()
        return [name for each, name in filters if _may_begin_with(each, start)]


def _may_begin_with(topic_filter: str, start: str) -> bool:
    *whole, partial = start.split("/")
    levels = topic_filter.split("/")
    for level, wanted in zip(levels, whole, strict=False):
        if level == "#":
            return True
        if level not in ("+", wanted):
            return False
    rest = levels[len(whole) :]
    return bool(rest) and (rest[0] in ("+", "#") or rest[0].startswith(partial))

"""Turning records into topics and payloads."""

from math import inf
from typing import Any, NamedTuple

import orjson

from kom.keeping import Record
from kom.table import PointTable
from kom.times import to_iso
from kom.values import presented
from lines.mqtt.client import filter_matches
from lines.mqtt.publishing import topics
from lines.mqtt.publishing.settings import PublisherConfig

MOVED_FROM = "it is not published any more at "
CLEARED = "nothing is retained any more at "
"""A record with such a reason is meant for the topic that ends the reason."""
FAREWELLS = (MOVED_FROM, CLEARED)

_MOST_KNOWN = 200_000

Fields = dict[str, Any]


class _Known(NamedTuple):
    topic: str
    unit: str | None


class Messages:
    """For one configuration and one state of the table. Raises ValueError and TypeError."""

    def __init__(self, config: PublisherConfig, table: PointTable) -> None:
        self._table, self._retain, self._template = table, config.retain, config.template()
        self._topic = config.data_topic
        self._commands = topics.filter_of(config.command_topic) if config.writable else None
        self._largest = config.max_message_size or inf
        self._known: dict[str, _Known] = {}
        self._revision = table.revision

    def of_point(self, record: Record) -> tuple[str, bytes, bool]:
        reason = record.reason
        if reason is not None and reason.startswith(FAREWELLS):
            return self._farewell(record, reason)
        known = self._known.get(record.name)
        if known is None or self._revision != self._table.revision:
            known = self._learn(record.name)
        fields = _fields(record, known.unit)
        payload = orjson.dumps(fields) if self._template is None else self._render(record, fields)
        if len(payload) > self._largest:
            raise _too_large(payload)
        return known.topic, payload, self._retain and not record.is_past

    def fields(self, record: Record) -> Fields:
        return _fields(record, self._learn(record.name).unit)

    def as_point(self, record: Record) -> Fields:
        """With the other keys of the API's point. They are null in a backlog, which lacks them."""
        point, fields = self._table.get(record.name), self.fields(record)
        is_present = point and not record.is_past and point.reason == record.reason
        if not (point and is_present and (record.reason or point.value == record.value)):
            return fields | {"type": record.type, "origin": None, "priority": None}
        return fields | {"type": record.type, "origin": point.origin, "priority": point.priority}

    def of_station(self, record: Record, points: dict[str, Fields]) -> tuple[str, bytes, bool]:
        fields: Fields = {"name": record.name, "time": to_iso(record.time), "points": points}
        if record.is_past:
            fields["historical"] = True
        if record.reason is not None and not points:
            fields |= {"valid": False, "reason": record.reason}
        if self._template is None:
            payload = orjson.dumps(fields)
        else:
            fields["values"] = {name: point["value"] for name, point in points.items()}
            payload = self._render(record, fields)
        if len(payload) > self._largest:
            raise _too_large(payload)
        return self._learn(record.name).topic, payload, self._retain and not record.is_past

    def _render(self, record: Record, fields: Fields) -> bytes:
        assert self._template is not None
        more = {"time_ms": record.time, "historical": record.is_past}
        return self._template.render(fields | topics.name_parts(record.name) | more)

    def _farewell(self, record: Record, reason: str) -> tuple[str, bytes, bool]:
        if reason.startswith(CLEARED):
            return self._checked(reason.removeprefix(CLEARED)), b"", True
        last = self.fields(record._replace(reason="it is published on another topic"))
        return self._checked(reason.removeprefix(MOVED_FROM)), orjson.dumps(last), True

    def _learn(self, name: str) -> _Known:
        if self._revision != self._table.revision or len(self._known) >= _MOST_KNOWN:
            self._revision = self._table.revision
            self._known.clear()
        if (known := self._known.get(name)) is None:
            point = self._table.get(name)
            topic = self._checked(topics.filled(self._topic, name))
            known = self._known[name] = _Known(topic, point.config.unit if point else None)
        return known

    def _checked(self, topic: str) -> str:
        if self._commands is not None and filter_matches(self._commands, topic):
            raise ValueError(f"{topic:.200} is a command topic")
        return topic


def _too_large(payload: bytes) -> ValueError:
    return ValueError(f"its {len(payload)} bytes are past max_message_size")


def _fields(record: Record, unit: str | None) -> Fields:
    _, name, point_type, time, value, reason, is_past = record
    fields = {
        "name": name,
        "value": value if type(value) is float else presented(point_type.kind, value),
        "valid": reason is None,
        "reason": reason,
        "time": to_iso(time),
        "unit": unit,
    }
    if is_past:
        fields["historical"] = True
    return fields

"""Applying a text or JSON message to one station's points."""

from collections import defaultdict
from datetime import tzinfo
from typing import Any

from orjson import JSONDecodeError, loads

from kom.discovery import Discoverer
from kom.errors import BadValue
from kom.points import Point
from kom.stations import Station
from kom.values import Kind
from lines.mqtt.client import Message
from lines.mqtt.json_address import MISSING, lookup
from lines.mqtt.json_discovery import FieldDiscovery
from lines.mqtt.json_fields import JsonFields
from lines.mqtt.payloads import MOST_VALUES, Encoding, decode_text, parse_json, without_padding
from lines.mqtt.settings import (
    MqttPointConfig,
    MqttStationConfig,
    Role,
    field_path,
    inherited,
)
from lines.mqtt.time_mask import time_mask

MqttStation = Station[MqttStationConfig, MqttPointConfig]
MqttPoint = Point[MqttPointConfig]


class Receiver:
    """Sets IN_TOPIC, IN_DATA, the JSON fields and IN_ID, in that order."""

    __slots__ = (
        "_discovery",
        "_encoding",
        "_fields",
        "_in_data",
        "_in_id",
        "_in_topic",
        "_marks_up",
        "_mask",
        "_maybe_utf8",
        "_station",
        "_time_path",
        "_zone",
    )

    def __init__(
        self,
        station: MqttStation,
        *,
        is_json: bool,
        marks_up: bool = True,
        discoverer: Discoverer | None = None,
    ) -> None:
        self._station = station
        self._marks_up = marks_up
        self._encoding: Encoding = self._setting("payload_encoding")
        self._maybe_utf8 = self._encoding in (Encoding.AUTO, Encoding.UTF_8)
        self._zone: tzinfo = self._setting("time_zone")
        self._mask = time_mask(self._setting("time_mask"))
        time_field = self._setting("time_field_name")
        self._time_path = field_path(time_field) if time_field else None
        by_role: dict[Role, list[MqttPoint]] = defaultdict(list)
        for point in station.points:
            by_role[point.config.role].append(point)
        self._in_topic = tuple(by_role[Role.IN_TOPIC])
        self._in_data = tuple(by_role[Role.IN_DATA])
        self._in_id = tuple(by_role[Role.IN_ID])
        self._fields = self._compile_fields() if is_json else None
        self._discovery = (
            FieldDiscovery(station, discoverer, self._time_path) if discoverer else None
        )

    def _compile_fields(self) -> JsonFields:
        fields = [each for each in self._station.points if each.config.role is Role.JSON_FIELD]
        return JsonFields(
            (point for point in fields if not _needs_translation(point)),
            ((point, self._translate) for point in fields if _needs_translation(point)),
            keep_missing=self._setting("missing") == "keep",
        )

    def receive(self, message: Message, stamp: int) -> None:
        station, fields = self._station, self._fields
        if self._marks_up:
            station.counters["received"] += 1
            station.mark_up()
        document = MISSING
        if fields is not None:
            try:
                is_usual = self._maybe_utf8 and len(message[1]) <= MOST_VALUES
                document = loads(message[1]) if is_usual else self._parse(message, stamp)
            except JSONDecodeError:
                document = self._parse(message, stamp)
            if self._discovery is not None and self._discovery.add_points(document):
                fields = self._fields = self._compile_fields()
            if self._time_path is not None and document is not MISSING:
                stamp = self._source_time(lookup(document, self._time_path), stamp)
        for point in self._in_topic:
            point.update(message[0], stamp, always_report=True)
        if self._in_data:
            self._apply_payload(message[1], stamp)
        if fields is not None and document is not MISSING:
            fields.apply(document, stamp)
        for point in self._in_id:
            point.update(message[2], stamp, always_report=True)

    def _setting(self, key: str) -> Any:
        return inherited(self._station.config, self._station.line.config, key)

    def _parse(self, message: Message, stamp: int) -> Any:
        try:
            return parse_json(message[1], self._encoding)
        except BadValue as error:
            station = self._station
            station.counters["bad_payloads"] += 1
            station.line.complain(
                "bad_payloads", "station %s, topic %.200s: %s", station.name, message[0], error
            )
            if self._fields is not None:
                self._fields.unreadable(str(error), stamp)
            return MISSING

    def _source_time(self, raw: object, received: int) -> int:
        station = self._station
        if raw is not MISSING and raw is not None:
            try:
                return self._mask.read(raw, self._zone)
            except BadValue as error:
                station.line.complain(
                    "bad_times", "station %s: %s; using the time of arrival", station.name, error
                )
        elif not self._setting("ignore_missing_time"):
            station.line.complain(
                "missing_times",
                "station %s: the time field %s is missing; using the time of arrival",
                station.name,
                self._setting("time_field_name"),
            )
        return received

    def _apply_payload(self, payload: bytes, stamp: int) -> None:
        try:
            text = decode_text(payload, self._encoding)
        except BadValue as error:
            self._station.line.complain("bad_payloads", "station %s: %s", self._station.name, error)
            for point in self._in_data:
                point.invalidate(str(error), stamp)
            return
        for point in self._in_data:
            if point.config.type.kind is Kind.TEXT:
                point.update(text, stamp, always_report=True)
            else:
                self._translate(point, without_padding(text), stamp)

    def _translate(self, point: MqttPoint, raw: object, stamp: int) -> None:
        """Read what only the station's zone and mask, or the point's own words, can explain."""
        config = point.config
        if config.payload_on is not None and raw in (config.payload_on, config.payload_off):
            point.set(raw == config.payload_on, stamp)
        elif config.type.kind is not Kind.TIME or raw is None or point.conversion.is_marker(raw):
            point.update(raw, stamp)
        else:
            mask = time_mask(config.time_mask)
            # The unit of the time field says nothing of another field's, but its layout does.
            if config.time_mask is None and isinstance(raw, str) and not self._mask.is_numeric:
                mask = self._mask
            try:
                point.set(mask.read(raw, self._zone), stamp)
            except BadValue as error:
                point.invalidate(str(error), stamp)


def _needs_translation(point: MqttPoint) -> bool:
    config = point.config
    return (config.type.kind is Kind.TIME and not config.array) or config.payload_on is not None

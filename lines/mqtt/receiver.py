"""Applying a text or JSON message to one station's points."""

from collections import defaultdict
from collections.abc import Callable
from datetime import tzinfo
from typing import Any

from orjson import JSONDecodeError, loads

from kom.arrivals import Arrival, is_in_order
from kom.discovery import Discoverer
from kom.errors import BadValue
from kom.points import Point, update_points
from kom.replays import Replay
from kom.stations import Station
from kom.values import Kind
from lines.mqtt.client import Message
from lines.mqtt.expressions import is_literal
from lines.mqtt.formats import Deliver
from lines.mqtt.json_address import MISSING, JsonPath, lookup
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
from lines.mqtt.words import Switch

MqttStation = Station[MqttStationConfig, MqttPointConfig]
MqttPoint = Point[MqttPointConfig]
Decode = Callable[[bytes, Arrival], None]


class Receiver:
    """Sets IN_TOPIC, IN_DATA, the JSON fields and IN_ID, in that order."""

    __slots__ = (
        "_decode",
        "_discovery",
        "_encoding",
        "_fields",
        "_flat_points",
        "_get_flat",
        "_in_data",
        "_in_id",
        "_in_topic",
        "_is_in_turn",
        "_is_plain",
        "_marks_up",
        "_mask",
        "_maybe_utf8",
        "_station",
        "_switches",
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
        decode: Decode | None = None,
    ) -> None:
        self._station = station
        self._decode = decode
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
        self._is_in_turn = bool(by_role[Role.ACK_ID])
        self._switches = {
            point: Switch(config.payload_on, config.payload_off or "", _path_of(config))
            for point in station.points
            if (config := point.config).payload_on is not None
        }
        extras = self._in_topic or self._in_data or self._in_id or discoverer or decode
        self._is_plain = bool(
            marks_up and self._fields and not self._fields.has_special and not extras
        )
        """Nothing but ordinary JSON fields: a live message in order then needs no Arrival."""
        is_simple = self._is_plain and self._maybe_utf8 and self._time_path is None
        self._flat_points: tuple[MqttPoint, ...] = ()
        if self._fields and is_simple and (flat := self._fields.flat):
            self._get_flat, self._flat_points = flat

    def quickest(self) -> Deliver:
        """`receive`, or a shorter way to the same result."""
        return self._receive_flat if self._flat_points else self.receive

    def _receive_flat(self, message: Message, stamp: int, replay: Replay | None) -> None:
        """A measured hot path, which is why it indexes the message."""
        if replay is not None or len(message[1]) > MOST_VALUES:
            return self.receive(message, stamp, replay)
        try:
            document = loads(message[1])
        except JSONDecodeError:
            return self.receive(message, stamp, replay)
        self._station.mark_received()
        get_all = self._get_flat
        try:
            values = get_all(document)
        except (LookupError, TypeError):
            assert self._fields is not None
            return self._fields.apply(document, stamp)
        return update_points(self._flat_points, values, stamp)

    def _compile_fields(self) -> JsonFields:
        fields = [each for each in self._station.points if each.config.role is Role.JSON_FIELD]
        return JsonFields(
            (point for point in fields if not _needs_translation(point)),
            ((point, self._translate) for point in fields if _needs_translation(point)),
            keep_missing=self._setting("missing") == "keep",
        )

    def receive(self, message: Message, stamp: int, replay: Replay | None = None) -> None:
        station, fields, (topic, payload, packet_id, _) = self._station, self._fields, message
        document, source_time = MISSING, None
        if self._marks_up:
            station.counters["received"] += 1
        if fields is not None:
            try:
                is_usual = self._maybe_utf8 and len(payload) <= MOST_VALUES
                document = loads(payload) if is_usual else self._parse(topic, payload)
            except JSONDecodeError:
                document = self._parse(topic, payload)
            if type(document) is not BadValue:
                if self._time_path is not None:
                    source_time = self._source_time(lookup(document, self._time_path))
                if self._is_plain and replay is None:  # noqa: SIM102 - the hot path reads better so
                    if source_time is None or is_in_order(station, source_time):
                        station.mark_up()
                        fields.apply(document, stamp if source_time is None else source_time)
                        return
                if self._discovery is not None and self._discovery.add_points(document):
                    fields = self._fields = self._compile_fields()
        arrival = Arrival(
            station,
            stamp if source_time is None else source_time,
            is_source_time=source_time is not None,
            replay=replay,
            is_in_turn=self._is_in_turn,
            is_sign_of_life=self._marks_up,
        )
        for point in self._in_topic:
            arrival.update(point, topic, always_report=True)
        if self._in_data:
            self._apply_payload(payload, arrival)
        if fields is not None and type(document) is BadValue:
            fields.offer_nothing(str(document), arrival, is_loss=self._is_loss(payload))
        elif fields is not None:
            fields.offer(document, arrival)
        if self._decode is not None:
            self._decode(payload, arrival)
        for point in self._in_id:
            arrival.update(point, packet_id, always_report=True)

    def _setting(self, key: str) -> Any:
        return inherited(self._station.config, self._station.line.config, key)

    def _parse(self, topic: str, payload: bytes) -> Any:
        """The document, or the BadValue that says why there is none."""
        try:
            return parse_json(payload, self._encoding)
        except BadValue as error:
            station = self._station
            station.counters["bad_payloads"] += 1
            station.line.complain(
                "bad_payloads", "station %s, topic %.200s: %s", station.name, topic, error
            )
            return error

    def _is_loss(self, unreadable: bytes) -> bool:
        """Whether it may have held values. A station of many topics also gets plain words."""
        config = self._station.config
        is_for_data = is_literal(config.address or "") and config.address != "#"
        if is_for_data and config.address != config.station_will_topic:
            return bool(unreadable)
        return unreadable.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"["))

    def _source_time(self, raw: object) -> int | None:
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
        return None

    def _apply_payload(self, payload: bytes, arrival: Arrival) -> None:
        try:
            text = decode_text(payload, self._encoding)
        except BadValue as error:
            self._station.line.complain("bad_payloads", "station %s: %s", self._station.name, error)
            for point in self._in_data:
                arrival.invalidate(point, str(error))
            return
        for point in self._in_data:
            if point.config.type.kind is Kind.TEXT:
                arrival.update(point, text, always_report=True)
            else:
                self._translate(arrival, point, without_padding(text))

    def _translate(self, arrival: Arrival, point: MqttPoint, raw: object) -> None:
        """Read what only the station's zone and mask, or the point's own words, can explain."""
        config = point.config
        try:
            if raw is None or point.conversion.is_marker(raw):
                arrival.update(point, raw)
            elif switch := self._switches.get(point):
                arrival.update(point, switch.read(raw))
            elif config.type.kind is Kind.TIME:
                mask = time_mask(config.time_mask)
                # The unit of the time field says nothing of another field's, but its layout does.
                if config.time_mask is None and isinstance(raw, str) and not self._mask.is_numeric:
                    mask = self._mask
                arrival.set(point, mask.read(raw, self._zone))
            else:
                arrival.update(point, raw)
        except BadValue as error:
            arrival.invalidate(point, str(error))


def _path_of(config: MqttPointConfig) -> JsonPath | None:
    return field_path(config.address) if config.role is Role.JSON_FIELD else None


def _needs_translation(point: MqttPoint) -> bool:
    config = point.config
    return (config.type.kind is Kind.TIME and not config.array) or config.payload_on is not None

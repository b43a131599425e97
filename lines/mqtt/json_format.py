"""`payload_type: json`: a point for each `JA=` field."""

from kom.browse import SeenPoint
from kom.errors import BadValue
from kom.stations import Station
from lines.mqtt.client import Message
from lines.mqtt.formats import Deliver, FormatContext, PayloadFormat, Reader
from lines.mqtt.json_address import format_path
from lines.mqtt.json_discovery import fields_of, name_hint
from lines.mqtt.payloads import Encoding, parse_json
from lines.mqtt.receiver import Receiver
from lines.mqtt.settings import JSON_PREFIX, field_path, inherited


class JsonReader(Reader):
    def receiver_for(self, station: Station) -> Deliver:
        discovers = inherited(station.config, self.context.config, "discover")
        discoverer = self.context.discoverer if discovers else None
        return Receiver(station, is_json=True, discoverer=discoverer).quickest()

    def deserves_a_station(self, message: Message) -> bool:
        _, payload, _, _ = message
        try:
            return any(fields_of(parse_json(payload, self.context.config.payload_encoding)))
        except BadValue:
            return False


class JsonFormat(PayloadFormat):
    label = "JSON"
    address_prefixes = (JSON_PREFIX,)
    address_meaning = "a JSON field"
    discovers = True

    def open(self, context: FormatContext) -> Reader:
        return JsonReader(context)

    def check_address(self, address: str) -> None:
        field_path(address)

    def seen_points(self, payload: bytes, encoding: Encoding) -> list[SeenPoint]:
        try:
            document = parse_json(payload, encoding)
        except BadValue:
            return []
        return [
            SeenPoint("field", JSON_PREFIX + format_path(path), point_type, raw, name_hint(path))
            for path, point_type, raw in fields_of(document)
        ]

"""The settings of `protocol: mqtt`: D2000's parameters in snake case, and ours."""

from collections.abc import Iterable
from datetime import UTC
from enum import StrEnum
from typing import Annotated, Any

from pydantic import AfterValidator

from kom.config.fields import (
    Count,
    Duration,
    Finding,
    Flag,
    Integer,
    LateChoice,
    OneOrMany,
    PositiveDuration,
    Size,
    Text,
    TimeZone,
    checked_by,
    one_of,
    setting,
    settings,
)
from kom.config.model import PointConfig, StationConfig
from kom.errors import KomError
from kom.values import Kind, PointType, quoted
from lines.mqtt.broker_settings import BrokerConfig, Qos, Topic, TopicFilter, check_sparkplug_id
from lines.mqtt.client import check_topic
from lines.mqtt.format_registry import (
    format_names,
    load_format,
    loadable_formats,
    owner_of,
    prefix_of,
)
from lines.mqtt.json_address import parse_path
from lines.mqtt.payloads import Encoding, encode_text
from lines.mqtt.template import PLACEHOLDER, payload_template
from lines.mqtt.time_mask import time_mask

JSON_PREFIX = "JA="


class PayloadType(StrEnum):
    """Those that come with KOM. Other packages may add more."""

    TEXT = "text"
    JSON = "json"
    SPARKPLUG = "sparkplug"


class Role(StrEnum):
    """What a point's address makes of it."""

    IN_TOPIC = "IN_TOPIC"
    IN_DATA = "IN_DATA"
    IN_ID = "IN_ID"
    ACK_ID = "ACK_ID"
    OUT_TOPIC = "OUT_TOPIC"
    OUT_VALUE = "OUT_VALUE"
    JSON_FIELD = JSON_PREFIX
    METRIC = "SA="
    """Any address that only its payload format can read."""


_ROLES = {str(role): role for role in Role}
_REQUIRED_TYPES = {
    Role.IN_TOPIC: PointType.TXTI,
    Role.IN_ID: PointType.CI,
    Role.ACK_ID: PointType.CO,
    Role.OUT_TOPIC: PointType.TXTO,
}


def role_of(address: str) -> Role | None:
    prefix = prefix_of(address)
    is_foreign = prefix not in _ROLES and prefix.endswith("=") and owner_of(prefix) is not None
    return Role.METRIC if is_foreign else _ROLES.get(prefix)


def format_of_address(address: str) -> str | None:
    """The payload type that an address belongs to; None for one that all of them have."""
    prefix = prefix_of(address)
    return owner_of(prefix) if prefix.endswith("=") else None


def _check_address(address: str) -> None:
    if (owner := format_of_address(address)) is not None:
        load_format(owner).check_address(address)
    elif role_of(address) is None:
        fixed = ", ".join(role for role in Role if not role.endswith("="))
        prefixed = "".join(
            f"{each.address_prefixes[0]}{address[:40]} for {each.address_meaning}, "
            for _, each in loadable_formats()
            if each.address_prefixes
        )
        raise ValueError(f"{quoted(address)} is no MQTT address: write {prefixed}or one of {fixed}")


def _loadable(payload_type: str | None) -> str | None:
    try:
        if payload_type is not None:
            load_format(payload_type)
    except KomError as error:
        raise ValueError(str(error)) from None
    return payload_type


def field_path(name: str) -> tuple[str | int, ...]:
    """The path of an address or of a time_field_name, which may do without `JA=`."""
    return parse_path(name[len(JSON_PREFIX) :] if prefix_of(name) == JSON_PREFIX else name)


def _payload_types(aliases: dict[str, Any]) -> LateChoice:
    return LateChoice(lambda: one_of(list(dict.fromkeys((*PayloadType, *format_names()))), aliases))


_PAYLOAD_ALIASES = {"Text only": PayloadType.TEXT}
_ENCODING_ALIASES = {"latin-1": Encoding.ISO_8859_1, "cp1250": Encoding.WINDOWS_1250}
EncodingChoice = Annotated[Encoding, one_of(Encoding, _ENCODING_ALIASES)]
FieldName = Annotated[Text, checked_by(lambda name: name and field_path(name))]
Mask = Annotated[Text, checked_by(time_mask)]
Missing = Annotated[str, one_of(("invalid", "keep"), {"invalidate": "invalid"})]
RetainedUse = Annotated[str, one_of(("use", "ignore"))]
_OVERRIDES = "Overrides the line's setting."


@settings
class MqttLineConfig(BrokerConfig):
    topic_filter: Annotated[tuple[TopicFilter, ...], OneOrMany()] = setting(
        "What to subscribe to: one filter or a list.", default=("#",)
    )
    subscribe_qos: Qos = setting("The highest QoS at which to receive.", default=1)
    clean_session_flag: Flag = setting("Start each connection afresh.", default=False)
    publish_qos: Qos = setting("The QoS of writes.", default=0)
    publish_retain: Flag = setting("The broker keeps the last write.", default=False)
    payload_type: Annotated[str, _payload_types(_PAYLOAD_ALIASES), AfterValidator(_loadable)] = (
        setting("How payloads are read.", default=PayloadType.TEXT)
    )
    payload_encoding: EncodingChoice = setting(
        "auto: UTF-8 where the bytes are valid UTF-8, else ISO-8859-1.", default=Encoding.AUTO
    )
    time_field_name: FieldName = setting("The JSON field with the time stamp.", default="")
    time_mask: Mask | None = setting("UNIX, UNIXMS, or like dd.mm.yyyy hh:mi:ss.", default=None)
    time_zone: TimeZone = setting("For time stamps that name no zone.", default=UTC)
    ignore_missing_time: Flag = setting("Do not warn of a missing time field.", default=False)
    missing: Missing = setting("What a missing JSON field does to its point.", default="invalid")
    retained: RetainedUse = setting("Whether retained messages give values.", default="use")
    will_flag: Flag = setting("Leave a will with the broker.", default=False)
    will_qos: Qos = setting("The QoS of the will.", default=0)
    will_retain: Flag = setting("The broker keeps the will.", default=False)
    will_topic: Topic | None = setting("The topic of the will.", default=None)
    will_message: Text = setting("The payload of the will.", default="")
    max_held_messages: Count = setting("Messages that may wait for ACK_ID.", default=10_000)
    max_held_size: Size = setting("Their size in all.", default=16 * 2**20)
    max_cached_topics: Count = setting("Topics whose station is remembered.", default=50_000)
    max_browsed: Count = setting("Topics whose last message is kept.", default=10_000)
    max_browsed_size: Size = setting("Their size in all.", default=8 * 2**20)
    discover: Flag = setting("Make stations and points from births and JSON.", default=False)
    max_discovered: Count = setting("Stations and points that may be made so.", default=50_000)
    sparkplug_host_id: Annotated[Text, checked_by(check_sparkplug_id)] | None = setting(
        "Announce KOM as this Sparkplug host application.", default=None
    )
    sparkplug_state_form: Annotated[str, one_of(("3.0", "2.2"))] = setting(
        "The form of our STATE message.", default="3.0"
    )
    send_node_control_rebirth: Flag = setting("Ask for births on connecting.", default=True)
    rebirth_on_error: Flag = setting("Ask for a birth after a gap or the like.", default=True)
    rebirth_cooldown: PositiveDuration = setting("Between requests to a node.", default=5.0)
    reorder_timeout: Duration = setting("How long a gap in seq may stay open.", default=2.0)
    report_unknown_metrics: Flag = setting("Log metrics that have no point.", default=False)
    nonstandard_topic: Flag = setting("A Sparkplug group may have several levels.", default=False)
    item_separator: Text = setting("Between the levels of a template.", default="->")
    commands_by_name: Flag = setting("Name a metric even if it has an alias.", default=False)
    max_sources: Count = setting("Sparkplug nodes and devices that are tracked.", default=20_000)
    max_metrics: Count = setting("Metrics in all their births.", default=200_000)
    wait_timeout: Duration | None = setting("Accepted from D2000; no effect.", default=None)
    max_wait_retry: Integer | None = setting("Accepted from D2000; no effect.", default=None)

    @property
    def payload_types(self) -> tuple[str, ...]:
        """Those that are at work on the line whatever its stations are."""
        return (self.payload_type, *([PayloadType.SPARKPLUG] if self.sparkplug_host_id else []))

    def findings(self) -> Iterable[Finding]:
        if self.will_flag and self.will_topic is None:
            yield Finding("will_flag needs a will_topic", "will_flag")
        try:
            if len(encode_text(self.will_message, self.payload_encoding)) > 65535:
                yield Finding("the will_message is longer than MQTT's 65535 bytes", "will_message")
        except ValueError as error:
            yield Finding(f"will_message: {error}", "will_message")
        if self.will_topic is not None and not self.will_flag:
            yield Finding("no will is left without  will_flag: true", "will_topic", is_note=True)
        if self.client_id == "" and not self.clean_session_flag:
            yield Finding("an empty client_id makes every session clean", "client_id", is_note=True)
        if not self.item_separator:
            yield Finding("the item_separator is empty", "item_separator")
        if self.sparkplug_host_id and self.will_flag:
            yield Finding(
                "the will is the host's STATE, so this is ignored", "will_flag", is_note=True
            )
        for key in ("wait_timeout", "max_wait_retry"):
            if getattr(self, key) is not None:
                yield Finding(f"{key} has no effect: KOM has no polling loop", key, is_note=True)


@settings
class MqttStationConfig(StationConfig):
    address: Text | None = setting(
        "A topic, a regular expression, # for all topics, or .* for the rest.", default=None
    )
    timeout: PositiveDuration | None = setting(
        "The station is down after this long without a message.", default=None
    )
    station_will_topic: Topic | None = setting("Where the device's will comes.", default=None)
    station_will_payload: Text = setting("The will's payload. Empty: any.", default="")
    payload_type: Annotated[
        str | None,
        _payload_types({**_PAYLOAD_ALIASES, "Default": None}),
        AfterValidator(_loadable),
    ] = setting(_OVERRIDES, default=None)
    payload_encoding: EncodingChoice | None = setting(_OVERRIDES, default=None)
    time_field_name: FieldName | None = setting(_OVERRIDES, default=None)
    time_mask: Mask | None = setting(_OVERRIDES, default=None)
    time_zone: TimeZone | None = setting(_OVERRIDES, default=None)
    ignore_missing_time: Flag | None = setting(_OVERRIDES, default=None)
    missing: Missing | None = setting(_OVERRIDES, default=None)
    retained: RetainedUse | None = setting(_OVERRIDES, default=None)
    publish_qos: Qos | None = setting(_OVERRIDES, default=None)
    publish_retain: Flag | None = setting(_OVERRIDES, default=None)
    discover: Flag | None = setting(_OVERRIDES, default=None)
    send_node_control_rebirth: Flag | None = setting(_OVERRIDES, default=None)

    def findings(self) -> Iterable[Finding]:
        if self.address == "":
            yield Finding("the address is empty", "address")
        if self.station_will_payload and self.station_will_topic is None:
            yield Finding("station_will_payload needs a station_will_topic", "station_will_payload")
        if self.address is None and self.station_will_topic and not self.station_will_payload:
            yield Finding(
                "after its will, nothing could bring this station back",
                "station_will_topic",
                hint="give it an address, or a station_will_payload",
            )


@settings
class MqttPointConfig(PointConfig):
    address: Annotated[Text, checked_by(_check_address)] = setting(
        "JA=path, SA=metric, IN_TOPIC, IN_DATA, IN_ID, ACK_ID, OUT_TOPIC or OUT_VALUE.",
        default=Role.OUT_VALUE,
    )
    topic: Topic | None = setting("Where writes go, instead of OUT_TOPIC.", default=None)
    payload: Annotated[Text, checked_by(payload_template)] | None = setting(
        f"What a write sends, with {PLACEHOLDER} for the value.", default=None
    )
    payload_on: Text | None = setting("What a Do sends for on.", default=None)
    payload_off: Text | None = setting("What a Do sends for off.", default=None)
    time_mask: Mask | None = setting("How to read a TiA or ToA.", default=None)
    array: Flag = setting("An input that holds a whole array.", default=False)

    @property
    def is_array(self) -> bool:
        return self.array

    @property
    def role(self) -> Role:
        return Role(role_of(self.address) or "")

    @property
    def is_local(self) -> bool:
        return self.type is PointType.TXTO and self.role is Role.OUT_TOPIC

    @property
    def identity(self) -> tuple[object, ...]:
        return self.address, self.type, self.topic

    @property
    def commands_device(self) -> bool:
        return self.role not in (Role.OUT_TOPIC, Role.ACK_ID)

    @property
    def is_read_back(self) -> bool:
        return self.role in (Role.JSON_FIELD, Role.IN_DATA, Role.METRIC)

    @property
    def is_received(self) -> bool:
        return self.role not in (Role.OUT_TOPIC, Role.OUT_VALUE)

    @property
    def publishes(self) -> bool:
        """Whether a write to the point sends a message."""
        return self.role is Role.OUT_VALUE or bool(self.topic or self.payload or self.payload_on)

    def findings(self) -> Iterable[Finding]:
        role = self.role
        required = _REQUIRED_TYPES.get(role)
        if required is not None and self.type is not required:
            yield Finding(f"{role} needs the type {required}", "type")
        elif role is Role.OUT_VALUE and not self.type.is_output:
            yield Finding(
                f"an input ({self.type}) needs an address like JA=temp or IN_DATA", "type"
            )
        elif self.publishes and (required is not None or not self.type.is_output):
            yield Finding("topic and payload are for outputs that publish their value", "topic")
        if role is Role.OUT_TOPIC and self.start_value is not None:
            try:
                check_topic(self.start_value)
            except ValueError as error:
                yield Finding(f"start_value: {error}", "start_value")
        if self.array and (
            self.type.is_output or self.deadband or role not in (Role.METRIC, Role.JSON_FIELD)
        ):
            yield Finding("array is for a JA= or SA= input without a deadband", "array")
        if (owner := format_of_address(self.address)) is not None:
            yield from load_format(owner).check_point(self)
        if self.time_mask is not None and self.type.kind is not Kind.TIME:
            yield Finding("a point's time_mask is for TiA and ToA", "time_mask")
        switches = (self.payload_on, self.payload_off)
        if switches != (None, None) and (
            None in switches or self.type is not PointType.DO or self.payload is not None
        ):
            key = "payload_off" if self.payload_on is None else "payload_on"
            yield Finding("payload_on and payload_off go together, on a Do, without payload", key)
        if self.map and self.payload_on is not None:
            yield Finding("give map, or payload_on and payload_off, not both", "map")
        if self.payload is not None and payload_template(self.payload).is_constant:
            yield Finding(
                f"the payload has no {PLACEHOLDER}, so every write sends the same",
                "payload",
                is_note=True,
            )


def inherited(station: MqttStationConfig, line: MqttLineConfig, key: str) -> Any:
    """The station's own setting, or else its line's."""
    own = getattr(station, key)
    return getattr(line, key) if own is None else own

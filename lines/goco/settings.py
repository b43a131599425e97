"""The settings of `protocol: goco`."""

import re
from collections.abc import Iterable
from datetime import UTC
from typing import Annotated, NamedTuple

from pydantic import PlainValidator

from kom.config.fields import (
    Count,
    Duration,
    Finding,
    Flag,
    Listen,
    ListenAddress,
    Number,
    OrWord,
    PositiveDuration,
    SecretText,
    Settings,
    Size,
    Text,
    TimeZone,
    checked_by,
    json_types,
    one_of,
    scalar,
    setting,
    settings,
    within,
)
from kom.config.model import LineConfig, PointConfig, ServerTlsConfig, StationConfig
from kom.values import NUMERIC_KINDS, Kind, PointType, quoted
from lines.goco.requests import CHANNELS, MOST_MODULES
from lines.goco.responses import RESET, Limits, block, check_number, threshold_block

MOST_TIME_EVENTS = 10
_CHANNEL = re.compile(r"(di|ai|ap|mc|do)([0-9]{1,2})\.([0-9])", re.IGNORECASE)
_INPUT = re.compile(r"(ai|ap)?(0?[1-9]|10)\.([1-4])")
_EVENT_FIELDS = {
    "year": (4, range(2000, 10000)),
    "month": (2, range(1, 13)),
    "day": (2, range(1, 32)),
    "hour": (2, range(24)),
    "minute": (2, range(60)),
    "second": (2, range(60)),
}


class Channel(NamedTuple):
    kind: str
    module: int
    number: int


def is_sms(address: str) -> bool:
    return address.partition(":")[0].lower() == "sms"


def parse_channel(address: str) -> Channel:
    if not (parts := _CHANNEL.fullmatch(address)):
        raise ValueError(f"{quoted(address)} is not a channel such as ai1.1 or do2.4, nor sms")
    channel = Channel(parts[1].lower(), int(parts[2]), int(parts[3]))
    if not 1 <= channel.module <= MOST_MODULES:
        raise ValueError(f"modules are numbered 1 to {MOST_MODULES}")
    if not 1 <= channel.number <= CHANNELS[channel.kind]:
        raise ValueError(f"a {channel.kind} module has channels 1 to {CHANNELS[channel.kind]}")
    return channel


def _check_point_address(address: str) -> None:
    if not is_sms(address):
        parse_channel(address)
    elif ":" in address:
        check_number(address.partition(":")[2])


def _check_station_address(address: str) -> None:
    if not re.fullmatch("[0-9]{4}/[0-9]{3}/[0-9]{5}", address):
        raise ValueError(f"{quoted(address)} is not ident/device/address, such as 1234/002/00001")


def _is_reset(raw: object) -> bool:
    return isinstance(raw, str) and raw.lower() == RESET.lower()


def _to_time_event(raw: object) -> str:
    event = re.sub("[-: T]", "", scalar(raw).upper())
    if not re.fullmatch("[0-9X]{14}", event):
        raise ValueError(f"{quoted(raw)} is not YYYYMMDDhhmmss, with X for any digit")
    rest = event
    for name, (width, allowed) in _EVENT_FIELDS.items():
        pattern, rest = re.compile(rest[:width].replace("X", ".")), rest[width:]
        if not any(pattern.fullmatch(f"{number:0{width}}") for number in allowed):
            raise ValueError(f"the {name} of {quoted(raw)} never comes")
    return event


def _to_time_events(raw: object) -> tuple[str, ...]:
    items = [] if _is_reset(raw) else raw if isinstance(raw, list) else [raw]
    if len(items) > MOST_TIME_EVENTS:
        raise ValueError(f"a transmitter keeps at most {MOST_TIME_EVENTS} time events")
    return tuple(map(_to_time_event, items))


@settings
class Threshold(Settings):
    hysteresis: Annotated[Number, within(0, 10**5)] = setting("Of both limits.", default=0.0)
    upper: Annotated[Number, within(-(10**5), 10**5)] = setting("The device calls in above this.")
    lower: Annotated[Number, within(-(10**5), 10**5)] = setting("The device calls in below this.")


Thresholds = Annotated[dict[str, Threshold], OrWord(lambda raw: {} if _is_reset(raw) else raw)]
TimeEvents = Annotated[tuple[str, ...], PlainValidator(_to_time_events), json_types("array")]


@settings
class GocoPointConfig(PointConfig):
    address: Annotated[Text, checked_by(_check_point_address)] = setting(
        "Module, number and channel, such as ai1.1; or sms, or sms:NUMBER."
    )

    @property
    def is_local(self) -> bool:
        return is_sms(self.address)

    @property
    def is_read_back(self) -> bool:
        return not self.is_local

    def findings(self) -> Iterable[Finding]:
        if is_sms(self.address):
            if self.type is not PointType.TXTO:
                yield Finding("an sms point must be a TxtO", "type")
        elif self.type.is_output:
            if parse_channel(self.address).kind != "do":
                yield Finding("only the relays of a do module can be written", "type")
            elif self.type is not PointType.DO:
                yield Finding("a relay is a Do, or a Di to read it only", "type")
        elif self.type.kind not in {*NUMERIC_KINDS, Kind.BOOLEAN, Kind.FOUR_STATE, Kind.TEXT}:
            yield Finding(f"a transmitter sends no {self.type}", "type")


@settings
class GocoStationConfig(StationConfig):
    address: Annotated[Text, checked_by(_check_station_address)] = setting("ident/device/address")
    key: SecretText = setting("What the transmitter sends as its key.")
    time_zone: TimeZone | None = setting("Of its clock. Default: the line's.", default=None)
    timeout: PositiveDuration | None = setting(
        "It is down after this long without a record. Default: 2 intervals and 1m, else 1h.",
        default=None,
    )
    write_expiry: PositiveDuration | None = setting(
        "A write waits this long for the device. Default: the timeout.", default=None
    )
    repeat_commands: Flag = setting("Send a relay command until it is reported.", default=False)
    missing: Annotated[str, one_of(("invalid", "keep"))] = setting(
        "What becomes of the points of a module that a record lacks.", default="invalid"
    )
    interval: Annotated[Duration, within(0, 86400)] | None = setting(
        "Tell the device to call in this often.", default=None
    )
    time_events: TimeEvents | None = setting("YYYYMMDDhhmmss with X; or reset.", default=None)
    ap_thresholds: Thresholds | None = setting("By input, in °C; or reset.", default=None)
    ai_thresholds: Thresholds | None = setting("By input, in digits; or reset.", default=None)

    @property
    def longest_silence(self) -> float:
        return self.timeout or (2 * self.interval + 60 if self.interval else 3600.0)

    def device_settings(self) -> tuple[str, ...]:
        """The blocks of the answer. What is not configured is left as the device has it."""
        blocks = [] if self.interval is None else [block("i", [int(self.interval)])]
        if self.time_events is not None:
            blocks.append(block("z", self.time_events or [RESET]))
        for kind, written in self._thresholds():
            letter = "p" if kind == "ap" else "a"
            limits = dict(_limits(kind, name, each) for name, each in written.items())
            blocks.append(threshold_block(letter, limits) if limits else block(letter, [RESET]))
        return tuple(blocks)

    def _thresholds(self) -> Iterable[tuple[str, dict[str, Threshold]]]:
        both = {"ap": self.ap_thresholds, "ai": self.ai_thresholds}
        return ((kind, written) for kind, written in both.items() if written is not None)

    def findings(self) -> Iterable[Finding]:
        if not re.fullmatch("[0-9A-Za-z]{0,32}", self.key.text):
            yield Finding("a key has at most 32 letters and digits", "key")
        elif not self.key.text:
            yield Finding("without a key, anyone can pose as the device", "key", is_note=True)
        if self.interval is not None and not self.interval.is_integer():
            yield Finding("the interval is in whole seconds", "interval")
        if self.timeout and self.interval and self.timeout <= self.interval:
            yield Finding("the device will time out between its calls", "timeout", is_note=True)
        for kind, written in self._thresholds():
            inputs = set()
            for name, threshold in written.items():
                try:
                    place = _limits(kind, name, threshold)[0]
                    if place in inputs:
                        raise ValueError("this input is named twice")
                    inputs.add(place)
                except ValueError as error:
                    yield Finding(f"threshold {quoted(name)}: {error}", f"{kind}_thresholds")


def _limits(kind: str, name: str, threshold: Threshold) -> tuple[tuple[int, int], Limits]:
    parts = _INPUT.fullmatch(name.lower())
    if parts is None or parts[1] not in (None, kind):
        raise ValueError(f"name an input from {kind}1.1 to {kind}10.4")
    if threshold.lower > threshold.upper:
        raise ValueError("lower is above upper")
    factor = 10 if kind == "ap" else 1
    raw = [each * factor for each in (threshold.hysteresis, threshold.upper, threshold.lower)]
    if any(abs(each - round(each)) > 1e-6 for each in raw):
        raise ValueError(f"the device works in {'tenths of a degree' if factor > 1 else 'digits'}")
    return (int(parts[2]), int(parts[3])), (round(raw[0]), round(raw[1]), round(raw[2]))


@settings
class GocoConfig(LineConfig):
    listen: Listen = setting("Where transmitters call.", default=ListenAddress("127.0.0.1", 8023))
    tls: ServerTlsConfig | None = setting("Serve HTTPS.", default=None)
    time_zone: TimeZone = setting("Of the transmitters' clocks.", default=UTC)
    max_body_size: Annotated[Size, within(128, 2**20)] = setting("Of a request.", default=8192)
    max_connections: Count = setting("One more ends the oldest.", default=128)
    request_timeout: PositiveDuration = setting("The longest a connection lasts.", default=30.0)

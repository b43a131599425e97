"""Stations and points with everything filled in that their settings and the DBC file imply."""

from dataclasses import fields
from typing import Any, NamedTuple

from kom.config.fields import Settings, settings
from kom.config.suggestions import did_you_mean
from kom.conversion import Conversion, conversion_for, conversion_of
from kom.errors import BadValue
from kom.floats import shortest_one
from kom.points import Point
from kom.stations import Station
from kom.values import NUMERIC_KINDS, Kind, PointType, Value, parse_number, quoted, to_text
from lines.can import j1939
from lines.can.frames import Match
from lines.can.settings import CanPointConfig, CanStationConfig
from lines.can.signals import Signal


class Meaning(NamedTuple):
    """What a DBC file says of a signal's raw values."""

    factor: float = 1.0
    offset: float = 0.0
    lowest: float | None = None
    highest: float | None = None
    labels: dict[int, str] | None = None

    @property
    def conversion(self) -> Conversion:
        return conversion_for(PointType.AI, self.factor, self.offset, ())

    @property
    def is_scaled(self) -> bool:
        return (self.factor, self.offset) != (1, 0)

    def raw_of(self, label: object) -> int | None:
        return next((raw for raw, text in (self.labels or {}).items() if text == label), None)

    def text_of(self, raw: float) -> str:
        label = (self.labels or {}).get(raw)  # type: ignore[call-overload]
        return to_text(label or (self.conversion.from_raw(raw) if self.is_scaled else raw))


@settings
class SignalConfig(CanPointConfig):
    signal: Signal
    meaning: Meaning
    largest_valid: int | None
    """J1939: raw values above it are no readings."""
    is_received: bool
    """A device is expected to send the frame that holds it."""

    @property
    def is_read_back(self) -> bool:
        return self.is_received and self.type.is_output

    @property
    def shows_labels(self) -> bool:
        """Those of the file's value table. The point's own map takes raw numbers instead."""
        return self.type.kind is Kind.TEXT and not self.map

    def accept(self, written: object) -> Value:
        """Takes the labels of a value table too."""
        if self.map:
            return CanPointConfig.accept(self, written)
        labels, raw = self.meaning.labels, self.meaning.raw_of(written)
        is_word = isinstance(written, str) and parse_number(written) is None
        if self.type.kind is Kind.TEXT:
            if raw is None and not is_word:
                raw = self.raw_in(self.pattern_for(CanPointConfig.accept(self, written)))
                return self.meaning.text_of(raw)
        elif raw is not None and is_word:
            written = conversion_for(self.type, self.scale, self.offset, ()).from_raw(raw)
        if labels and is_word and raw is None and self.type.kind is not Kind.BOOLEAN:
            hint = did_you_mean(str(written), labels.values()) or ", ".join(labels.values())[:200]
            raise BadValue(f"{quoted(written)} is not in the signal's value table ({hint})")
        return CanPointConfig.accept(self, written)

    def raw_in(self, pattern: int) -> Any:
        return self.signal.bits.decode(pattern)

    def pattern_for(self, raw: Value) -> int:
        """The bits to send for an unscaled value, or for a text point's text. Raises BadValue."""
        bits, meaning = self.signal.bits, self.meaning
        if isinstance(raw, str):
            number = meaning.raw_of(raw)
            raw = meaning.conversion.to_raw(_number(raw)) if number is None else number
        pattern = bits.encode(_number(raw))
        if self.largest_valid is not None and pattern > self.largest_valid:
            raise BadValue(
                f'the raw value {pattern} means "{j1939.meaning(pattern, bits.length)}" in J1939'
            )
        # The file's range is judged after rounding, which may have crossed it.
        sent = meaning.conversion.from_raw(self._number_in(pattern))
        _check_range(sent, meaning.lowest, meaning.highest)
        return pattern

    def as_sent(self, pattern: int) -> Value:
        """The unscaled value, or a text point's text, that these bits stand for."""
        number = self._number_in(pattern)
        return self.meaning.text_of(number) if self.shows_labels else number

    def start_pattern(self) -> int | None:
        if self.start_value is None:
            return None
        pattern = self.pattern_for(conversion_of(self).to_raw(self.accept(self.start_value)))
        self._check_limits(pattern)
        return pattern

    def allows(self, pattern: int) -> bool:
        """Whether a write could send these bits."""
        try:
            self.pattern_for(self._number_in(pattern))
            self._check_limits(pattern)
        except BadValue:
            return False
        return True

    def _check_limits(self, pattern: int) -> None:
        """For what goes out with other writes, unseen by the core."""
        if self.type.kind in NUMERIC_KINDS and not self.map:
            conversion = conversion_for(self.type, self.scale, self.offset, ())
            self.check_range(conversion.scale_up(self._number_in(pattern)))

    def _number_in(self, pattern: int) -> int | float:
        bits = self.signal.bits
        number = bits.decode(pattern)
        return shortest_one(number) if (bits.form, bits.length) == ("f", 32) else number


@settings
class FrameConfig(CanStationConfig):
    """`length`, `fd` and `timeout` include what the DBC file says."""

    matches: tuple[Match, ...]
    send_id: int
    pgn: int | None
    layout: dict[Signal, int | None]
    """Every signal known to be in the frame, with the pattern that it starts with."""
    listens: bool
    """It has inputs, so a device is expected to send the frame."""
    sends: bool


CanPoint = Point[SignalConfig]
CanStation = Station[FrameConfig, SignalConfig]


def values_of(config: Settings) -> dict[str, Any]:
    return {field.name: getattr(config, field.name) for field in fields(config)}


def _number(raw: Value) -> float:
    number = parse_number(raw) if isinstance(raw, str) else raw
    if number is None or number - number:
        raise BadValue(f"{quoted(raw)} is not a number")
    return number


def _check_range(value: Any, lowest: float | None, highest: float | None) -> None:
    if lowest is not None and value < lowest:
        raise BadValue(f"{value:.15g} is below the signal's minimum of {lowest:.15g}")
    if highest is not None and value > highest:
        raise BadValue(f"{value:.15g} is above the signal's maximum of {highest:.15g}")

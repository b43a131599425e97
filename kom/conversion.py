"""From a device's raw value to a point's value and back: markers, type and scaling."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

from kom.config.model import PointConfig
from kom.errors import BadValue
from kom.mapping import ValueMap
from kom.values import (
    CONVERTERS,
    Kind,
    PointType,
    Value,
    parse_number,
    quoted,
    to_float,
    to_integer,
    to_number,
)

_NATIVE_TYPES: dict[Kind, type] = {
    Kind.FLOAT: float,
    Kind.INTERVAL: float,
    Kind.INTEGER: int,
    Kind.BOOLEAN: bool,
    Kind.TEXT: str,
}


class Conversion:
    """Compiled once, and shared by all the points that convert alike."""

    __slots__ = ("_addend", "_divisor", "_factor", "_kind", "_parse", "markers", "native", "scaled")

    def __init__(self, kind: Kind, scale: float, offset: float, markers: tuple[str, ...]) -> None:
        self._kind = kind
        self._parse = CONVERTERS[kind]
        self.scaled = scale != 1 or offset != 0
        numbers = {parse_number(marker) for marker in markers} - {None}
        self.markers = frozenset({*markers, *numbers})
        self.native = None if self.scaled or markers else _NATIVE_TYPES.get(kind)
        """The type of raw value that is a point's value as it stands, if there is one."""
        # Whole numbers and one division round once: 1731 * 0.01 is 17.31, not 17.310000000000002.
        exact_scale, exact_offset = Fraction(repr(scale)), Fraction(repr(offset))
        self._divisor = math.lcm(exact_scale.denominator, exact_offset.denominator)
        self._factor = int(exact_scale * self._divisor)
        self._addend = int(exact_offset * self._divisor)

    def from_raw(self, raw: object) -> Value:
        """Raises BadValue, whose text is the reason why the point is invalid."""
        if raw is None:
            raise BadValue("the value is null")
        if self.markers and self.is_marker(raw):
            raise BadValue(f"the device reports {quoted(raw)}, its marker for no value")
        if not self.scaled:
            return self._parse(raw)
        number = raw if type(raw) is int else to_number(raw)
        value = self.scale_up(number)
        if value - value:
            raise BadValue(f"{quoted(raw)} is too large once scaled")
        if self._kind is Kind.INTEGER:
            exact = (Fraction(repr(number)) * self._factor + self._addend) / self._divisor
            return to_integer(round_half_up(exact))
        return value

    def scale_up(self, number: float) -> float:
        """A float counts as the short decimal that it stands for: 0.57 times 100 is 57."""
        if not self.scaled:
            return number
        try:
            if type(number) is float:
                size = abs(number)
                unit = 10**18 if size < 1e-3 else 10**12 if size < 1e3 else 10**6
                if (whole := round(number * unit)) / unit == number:
                    return (whole * self._factor + self._addend * unit) / (self._divisor * unit)
            return (number * self._factor + self._addend) / self._divisor
        except OverflowError:
            return math.inf

    def to_raw(self, value: Value) -> Value:
        """Undo the scaling. A scaled result is an int whenever it is whole."""
        if not self.scaled:
            return value
        raw = (Fraction(repr(value)) * self._divisor - self._addend) / self._factor
        whole = to_number(round(raw))  # refuses what no float can hold
        return whole if raw.denominator == 1 else to_float(float(raw))

    def is_marker(self, raw: object) -> bool:
        if isinstance(raw, str):
            return raw.strip() in self.markers or parse_number(raw) in self.markers
        return isinstance(raw, int | float) and raw in self.markers


class MappedConversion(Conversion):
    __slots__ = ("_is_array", "_map")

    def __init__(
        self, kind: Kind, markers: tuple[str, ...], mapped: ValueMap, is_array: bool
    ) -> None:
        super().__init__(kind, 1.0, 0.0, markers)
        self.native = None
        self._map, self._is_array = mapped, is_array

    def from_raw(self, raw: object) -> Any:
        if not self._is_array:
            return self._one(raw)
        if not isinstance(raw, list):
            raise BadValue("the value is null" if raw is None else f"{quoted(raw)} is not an array")
        return list(map(self._one, raw))

    def to_raw(self, value: Value) -> Value:
        return self._map.raw_for(value)

    def _one(self, raw: object) -> Value:
        if raw is None or (self.markers and self.is_marker(raw)):
            return super().from_raw(raw)  # which says why there is no value
        return self._map.value_for(raw)


class ArrayConversion(Conversion):
    __slots__ = ()

    def __init__(self, kind: Kind, scale: float, offset: float, markers: tuple[str, ...]) -> None:
        super().__init__(kind, scale, offset, markers)
        self.native = None

    def from_raw(self, raw: object) -> Any:
        if not isinstance(raw, list):
            raise BadValue("the value is null" if raw is None else f"{quoted(raw)} is not an array")
        return list(map(super().from_raw, raw))


@lru_cache(maxsize=1024)
def conversion_for(
    point_type: PointType,
    scale: float,
    offset: float,
    markers: tuple[str, ...],
    is_array: bool = False,
) -> Conversion:
    return (ArrayConversion if is_array else Conversion)(point_type.kind, scale, offset, markers)


_INVERSION = ValueMap(Kind.BOOLEAN, (("false", "true"), ("true", "false")), None)
_mapped_conversion = lru_cache(maxsize=1024)(MappedConversion)


def conversion_of(config: PointConfig) -> Conversion:
    if mapped := _INVERSION if config.invert else config.value_map:
        return _mapped_conversion(config.type.kind, config.invalid_values, mapped, config.is_array)
    return conversion_for(
        config.type, config.scale, config.offset, config.invalid_values, config.is_array
    )


def round_half_up(number: float | Fraction) -> int:
    """Round as taught at school: round() would take 2.5 to 2."""
    magnitude = math.floor(abs(Fraction(number)) + Fraction(1, 2))
    return magnitude if number >= 0 else -magnitude

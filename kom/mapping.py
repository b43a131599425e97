"""`map`: a device's raw values to a point's values, and back for writes."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from kom.errors import BadValue
from kom.values import CONVERTERS, Kind, Value, parse_number, quoted, to_boolean

Pairs = tuple[tuple[str, str], ...]
_CHOICES_SHOWN = 12


def meaning_of(raw: Any) -> Any:
    """Equal for `0`, `"0.0"`, `false` and `"Off"`, and for text that differs only in case."""
    if not isinstance(raw, str):
        return raw
    if (number := parse_number(raw)) is not None:
        return number
    with suppress(BadValue):
        return to_boolean(raw)
    return raw.strip().casefold()


class ValueMap:
    def __init__(self, kind: Kind, pairs: Pairs, default: str | None) -> None:
        """Raises BadValue."""
        self._parse = CONVERTERS[kind]
        self._default = None if default is None else self._parse(default)
        self._values: dict[Any, Value] = {}
        self._raws: dict[Value, Value] = {}
        """The first that is listed for each value."""
        for raw, text in pairs:
            value = self._parse(text)
            if self._values.setdefault(meaning_of(raw), value) != value:
                raise BadValue(f"{quoted(raw)} means the same as an earlier raw value")
            self._raws.setdefault(value, _typed(raw))
        self.labels = {
            value if isinstance(value, str) else raw: value
            for value, raw in self._raws.items()
            if isinstance(value, str) or (isinstance(raw, str) and not self._is_value(raw))
        }
        """The words that a person can write, with the value that each stands for."""

    def value_for(self, raw: object) -> Value:
        found = None if isinstance(raw, dict | list) else self._values.get(meaning_of(raw))
        if found is not None:
            return found
        if self._default is None or (isinstance(raw, float) and raw - raw != 0):
            raise BadValue(f"{quoted(raw)} is not in the point's map")
        return self._default

    def raw_for(self, value: Value) -> Value:
        return self._raws[self.accept(value)]

    def accept(self, written: object) -> Value:
        """One of the map's values, or a label in any case."""
        with suppress(BadValue):
            if (value := self._parse(written)) in self._raws:
                return value
        word = str(written).strip().casefold()
        found = [value for label, value in self.labels.items() if str(label).casefold() == word]
        if len(found) == 1:
            return found[0]
        shown = ", ".join(map(quoted, self.choices[:_CHOICES_SHOWN]))
        more = ", ..." if len(self._raws) > _CHOICES_SHOWN else ""
        raise BadValue(f"{quoted(written)} is not in the point's map, which takes {shown}{more}")

    @property
    def choices(self) -> list[Value]:
        """What can be written: for each value its label, or else itself."""
        labels = {value: label for label, value in self.labels.items()}
        return [labels.get(value, value) for value in self._raws]

    def _is_value(self, raw: str) -> bool:
        """A raw word that reads as a value too is no label: `ON` may stand for false."""
        try:
            self._parse(raw)
        except BadValue:
            return False
        return True


value_map = lru_cache(maxsize=1024)(ValueMap)


def _typed(raw: str) -> Value:
    """As a protocol should send it. `007` stays text, or it would lose its zeros."""
    if raw in ("true", "false"):
        return raw == "true"
    number = parse_number(raw)
    is_plain = number is not None and (str(number) == raw or "x" in raw.lower())
    return number if number is not None and is_plain else raw

"""Point types, and reading a raw value as each of them the way a person would."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, tzinfo
from enum import Enum, StrEnum
from typing import Any

import orjson

from kom import times
from kom.errors import BadValue

Value = float | int | bool | str


class Kind(Enum):
    FLOAT = "float"
    INTEGER = "integer"
    BOOLEAN = "boolean"
    TEXT = "text"
    TIME = "time"  # held as a stamp of kom.times
    INTERVAL = "interval"  # held as seconds
    FOUR_STATE = "four-state"


class PointType(StrEnum):
    kind: Kind
    is_output: bool

    def __new__(cls, label: str, kind: Kind = Kind.FLOAT, is_output: bool = False) -> "PointType":
        member = str.__new__(cls, label)
        member._value_ = label
        member.kind = kind
        member.is_output = is_output
        return member

    AI = "Ai", Kind.FLOAT, False
    AO = "Ao", Kind.FLOAT, True
    CI = "Ci", Kind.INTEGER, False
    CO = "Co", Kind.INTEGER, True
    DI = "Di", Kind.BOOLEAN, False
    DO = "Do", Kind.BOOLEAN, True
    TXTI = "TxtI", Kind.TEXT, False
    TXTO = "TxtO", Kind.TEXT, True
    TIA = "TiA", Kind.TIME, False
    TOA = "ToA", Kind.TIME, True
    TIR = "TiR", Kind.INTERVAL, False
    TOR = "ToR", Kind.INTERVAL, True
    QI = "Qi", Kind.FOUR_STATE, False


NUMERIC_KINDS = frozenset({Kind.FLOAT, Kind.INTEGER, Kind.INTERVAL})
FOUR_STATES = ("trans", "off", "on", "err")
SMALLEST_INTEGER, LARGEST_INTEGER = -(2**63), 2**64 - 1

_LONGEST_NUMBER = 400
_EXACT_FLOATS = 2**53
# As seconds this is the year 5138, as milliseconds 1973: no real stamp is ambiguous.
_MILLISECONDS_FROM = 10**11
_INTEGER = re.compile(r"[+-]?[0-9]+")
_HEXADECIMAL = re.compile(r"[+-]?0[xX][0-9a-fA-F]+")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_DURATION = re.compile(r"(.*?) ?(ms|s|min|m|h|d)")
_UNIT_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60e3, "min": 60e3, "h": 3600e3, "d": 86400e3}
_BOOLEANS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


def quoted(raw: object, limit: int = 40) -> str:
    """A short form of a foreign value, for an error message."""
    if isinstance(raw, dict | list):
        return "an object" if isinstance(raw, dict) else "an array"
    if raw is None:
        return "null"
    if isinstance(raw, bool):
        return str(raw).lower()
    if isinstance(raw, str | bytes):
        return repr(raw[:limit]) + ("..." if len(raw) > limit else "")
    text = str(raw)
    return text[:limit] + ("..." if len(text) > limit else "")


def parse_number(text: str) -> int | float | None:
    """Stricter than float(), which also takes `1_0`, `nan` and the digits of other scripts."""
    text = text.strip()
    if len(text) > _LONGEST_NUMBER:
        return None
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text)
    return int(text, 16) if _HEXADECIMAL.fullmatch(text) else None


def to_number(raw: object) -> int | float:
    number = parse_number(raw) if isinstance(raw, str) else raw
    if isinstance(number, float):
        if not math.isfinite(number):
            raise BadValue(f"{quoted(raw)} is not a finite number")
        return number
    if isinstance(number, int):
        if number.bit_length() > 1000:
            raise BadValue("the number is too large")
        return int(number)
    raise BadValue(f"{quoted(raw)} is not a number")


def to_float(raw: object) -> float:
    return float(to_number(raw))


def to_integer(raw: object) -> int:
    number = to_number(raw)
    if isinstance(number, float):
        if not number.is_integer():
            raise BadValue(f"{quoted(raw)} is not a whole number")
        if abs(number) > _EXACT_FLOATS:
            raise BadValue(f"{quoted(raw)} is too large to be an exact integer")
    if not SMALLEST_INTEGER <= number <= LARGEST_INTEGER:
        raise BadValue(f"{quoted(raw)} does not fit 64 bits")
    return int(number)


def to_boolean(raw: object) -> bool:
    plain = raw
    if isinstance(raw, str):
        plain = _BOOLEANS.get(raw.strip().lower(), parse_number(raw))
    if plain in (0, 1):
        return bool(plain)
    raise BadValue(f"{quoted(raw)} is not on/off, true/false, yes/no or 1/0")


def to_text(raw: object) -> str:
    if isinstance(raw, str):
        if not raw.isascii():
            try:
                raw.encode()
            except UnicodeEncodeError:
                raise BadValue("the text is not valid Unicode") from None
        return raw
    if raw is None:
        raise BadValue("the value is null")
    try:
        return orjson.dumps(to_number(raw) if isinstance(raw, float) else raw).decode()
    except orjson.JSONEncodeError:
        raise BadValue(f"{quoted(raw)} has no text form") from None


def to_time(raw: object, zone: tzinfo = UTC) -> int:
    """ISO 8601, or seconds or milliseconds since 1970."""
    number = parse_number(raw) if isinstance(raw, str) else raw
    if isinstance(raw, datetime):
        stamp = times.from_datetime(raw, zone)
    elif isinstance(raw, str) and number is None:
        try:
            stamp = times.from_datetime(datetime.fromisoformat(raw.strip().upper()), zone)
        except ValueError:
            raise BadValue(f"{quoted(raw)} is not an ISO 8601 time") from None
    elif isinstance(number, int | float) and not isinstance(number, bool):
        number = to_number(number)
        stamp = round(number * 1000 if abs(number) < _MILLISECONDS_FROM else number)
    else:
        raise BadValue(f"{quoted(raw)} is not a time")
    if not 0 <= stamp <= times.LATEST:
        raise BadValue(f"{quoted(raw)} is not a time between the years 1970 and 9999")
    return stamp


def to_interval(raw: object) -> float:
    """Seconds, a number with a unit (`500ms`, `5m`), or `h:mm:ss`."""
    if isinstance(raw, str) and len(raw) <= _LONGEST_NUMBER:
        if clock := _CLOCK.fullmatch(raw.strip()):
            return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
        parts = _DURATION.fullmatch(raw.strip())
        if parts and _DECIMAL.fullmatch(parts[1]):
            return to_float(float(parts[1]) * _UNIT_MILLISECONDS[parts[2]] / 1000)
    if isinstance(raw, bool) or (isinstance(raw, str) and parse_number(raw) is None):
        raise BadValue(f"{quoted(raw)} is not a duration such as 30, 500ms, 10s, 5m, 2h or 1d")
    return to_float(raw)


def to_four_state(raw: object) -> int:
    plain = raw
    if isinstance(raw, str):
        word = raw.strip().lower()
        if word in FOUR_STATES:
            return FOUR_STATES.index(word)
        plain = _BOOLEANS.get(word, parse_number(word))
    if isinstance(plain, bool):
        return FOUR_STATES.index("on" if plain else "off")
    if isinstance(plain, int | float) and plain in range(len(FOUR_STATES)):
        return int(plain)
    raise BadValue(f"{quoted(raw)} is not 0-3 or one of {', '.join(FOUR_STATES)}")


CONVERTERS: dict[Kind, Callable[[object], Value]] = {
    Kind.FLOAT: to_float,
    Kind.INTEGER: to_integer,
    Kind.BOOLEAN: to_boolean,
    Kind.TEXT: to_text,
    Kind.TIME: to_time,
    Kind.INTERVAL: to_interval,
    Kind.FOUR_STATE: to_four_state,
}


def presented(kind: Kind, value: Any) -> Any:
    """A value as the outside sees it: the same, but for times, which become ISO 8601."""
    if kind is not Kind.TIME or value is None:
        return value
    return list(map(times.to_iso, value)) if isinstance(value, list) else times.to_iso(value)

"""A point's value as the file holds it."""

from typing import Any, NamedTuple

import orjson

from kom.config.model import Mode
from kom.points import NO_VALUE_YET, Point
from kom.values import Kind, PointType

_WIDEST_INTEGER = 2**63 - 1
_BOOLEANS = {each.value for each in PointType if each.kind is Kind.BOOLEAN}

RESTORED = "(valid again)"
"""In place of a reason: a replay has given back, at this time, a value that is stored already."""
REPEATED = "(valid again, repeated)"
"""The same for a message that history lists already, and must not seem to have had twice."""
IS_VALID = "(reason IS NULL OR value IS NOT NULL)"


class Row(NamedTuple):
    """Of the table `samples`. The first two fields give the order of history."""

    time: int
    id: int
    point: int
    value: Any
    """None in a gap, whose reason may be any text that a device has sent."""
    reason: str | None

    @property
    def is_valid(self) -> bool:
        return self.reason is None or self.value is not None


def stored(value: Any) -> Any:
    """What SQLite has no type for goes as JSON in a blob."""
    is_unfit = type(value) is list or (type(value) is int and value > _WIDEST_INTEGER)
    return orjson.dumps(value) if is_unfit else value


def restored(point_type: str, value: Any) -> Any:
    if type(value) is bytes:
        return orjson.loads(value)
    return bool(value) if value is not None and point_type in _BOOLEANS else value


def is_worth_keeping(point: Point) -> bool:
    """Not what a simulation sets, what a device calls transient, or a point's empty start."""
    station = point.station
    if station.line.table.is_transient:
        return False
    if point.reason is None:
        return station.mode is not Mode.SIMULATED
    return point.value is not None and point.reason != NO_VALUE_YET

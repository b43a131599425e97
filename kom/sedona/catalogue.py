"""The points as the Sedona protocol shows them."""

from functools import lru_cache
from html.entities import codepoint2name
from typing import Any

from kom.points import Point
from kom.table import PointTable
from kom.values import PointType

DI, DO, AI, AO = 1, 2, 3, 4
TYPE_CODES = {
    PointType.DI: DI,
    PointType.DO: DO,
    PointType.AI: AI,
    PointType.CI: AI,
    PointType.QI: AI,
    PointType.AO: AO,
    PointType.CO: AO,
}

Entry = dict[str, Any]


class Catalogue:
    def __init__(self, table: PointTable) -> None:
        self._table = table
        self._revision = -1
        self._by_name: dict[str, Point] = {}

    @property
    def by_name(self) -> dict[str, Point]:
        """By alias, else by full name, in the order of the configuration."""
        if self._revision != self._table.revision:
            self._revision = self._table.revision
            self._by_name = {
                point.config.alias or point.name: point for point in self._table if _is_shown(point)
            }
        return self._by_name

    def find(self, name: str) -> Point | None:
        point = self.by_name.get(name) or self._table.get(name)
        return point if point is not None and _is_shown(point) else None

    def listing(self, *, full: bool) -> list[Entry]:
        entries = []
        for name, point in self.by_name.items():
            config, valid = point.config, point.reason is None
            entry = {"name": name, "value": float(point.value) if valid else None, "valid": valid}
            code = TYPE_CODES[config.type]
            if full:
                entry["unit"] = html_encoded(config.unit)
                entry["type"] = code
            if code == DO:
                entry["priority"] = point.priority or 0
            entries.append(entry)
        return entries


def _is_shown(point: Point) -> bool:
    return point.config.type in TYPE_CODES and not point.config.is_array


def single(name: str, point: Point, value: Any, hold: int | None) -> Entry:
    """A value of None means invalid."""
    valid = value is not None
    entry = {"name": name, "value": float(value) if valid else None, "valid": valid}
    return entry | {"priority": hold or 0} if point.config.type is PointType.DO else entry


@lru_cache(maxsize=1024)
def html_encoded(unit: str | None) -> str:
    return "".join(map(_entity, unit or ""))


def _entity(character: str) -> str:
    code = ord(character)
    if code in codepoint2name:
        return f"&{codepoint2name[code]};"
    return character if " " <= character <= "~" and character != "'" else f"&#{code};"

"""The part of a metric's value that a point takes."""

from datetime import datetime
from typing import Any, NamedTuple

from kom import times
from kom.errors import BadValue
from kom.points import Point
from kom.values import Kind, quoted
from lines.sparkplug.datatypes import Table


class Binding(NamedTuple):
    point: Point
    position: int | None = None
    """An array's element or a DataSet's row, from 1."""
    column: str | None = None

    def pick(self, value: Any) -> Any:
        """The raw value for the point. Raises BadValue."""
        config = self.point.config
        if isinstance(value, bytes):
            takes_bytes = config.array or self.position is not None
            value = list(value) if takes_bytes else value.hex()
        elif isinstance(value, Table):
            value = self._from_table(value)
            if self.column is None and self.position is None and not config.array:
                return value
        if isinstance(value, list) and not config.array:
            position = 1 if self.position is None else self.position
            if not 1 <= position <= len(value):
                raise BadValue(f"there is no element {position}: they are 1 to {len(value)}")
            value = value[position - 1]
        if isinstance(value, list):
            return [_as_suits(config.type.kind, element) for element in value]
        return _as_suits(config.type.kind, value)

    def _from_table(self, table: Table) -> list[Any]:
        if self.column is None:
            rows = ([_as_suits(Kind.TEXT, cell) for cell in row] for row in table.rows)
            return [dict(zip(table.columns, row, strict=True)) for row in rows]
        if self.column not in table.columns:
            raise BadValue(f"the DataSet has no column {quoted(self.column)}")
        index = table.columns.index(self.column)
        return [row[index] for row in table.rows]


def _as_suits(kind: Kind, value: Any) -> Any:
    if not isinstance(value, datetime) or kind is Kind.TIME:
        return value
    stamp = times.from_datetime(value)
    return times.to_iso(stamp) if kind is Kind.TEXT else stamp

"""Which points take a metric, and which part of its value each takes."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from kom import times
from kom.errors import BadValue
from kom.points import Point
from kom.stations import Station
from kom.values import Kind, quoted
from lines.mqtt.settings import Role
from lines.sparkplug.addresses import parse_metric_address
from lines.sparkplug.datatypes import DataType, Table
from lines.sparkplug.host.births import Metric

_INDEXED = re.compile(r"(.+)\[([0-9]{1,9})\]", re.DOTALL)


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


class PointIndex:
    """A station's SA= points, under each metric name that their address can mean."""

    def __init__(self, station: Station, separator: str) -> None:
        self._separator = separator
        self._by_path: dict[str, list[Binding]] = defaultdict(list)
        self.points: list[Point] = []
        for point in station.points:
            if point.config.role is Role.METRIC:
                self.add(point)

    def add(self, point: Point) -> None:
        self.points.append(point)
        name = parse_metric_address(point.config.address).name
        table, _, column = name.rpartition(self._separator)
        for path, in_column in ((name, None), (table, column)):
            if path:
                self._by_path[path].append(Binding(point, None, in_column))
            if indexed := _INDEXED.fullmatch(path):
                self._by_path[indexed[1]].append(Binding(point, int(indexed[2]), in_column))

    def bindings_for(self, metric: Metric) -> Iterator[Binding]:
        kind = metric.datatype
        has_elements = kind.element is not None or kind in (DataType.BYTES, DataType.DATA_SET)
        for binding in self._by_path.get(metric.path, ()):
            if (binding.column is None or kind is DataType.DATA_SET) and (
                binding.position is None or has_elements
            ):
                yield binding


def bind(metric: Metric, bindings: tuple[Binding, ...]) -> None:
    metric.bindings = bindings
    is_direct = metric.field is not None and metric.datatype is not DataType.DATE_TIME
    if is_direct and metric.echo is None:
        metric.points = tuple(binding.point for binding in bindings)
    else:
        metric.points = None

"""Which points take a metric."""

import re
from collections import defaultdict
from collections.abc import Iterator

from kom.points import Point
from kom.stations import Station
from lines.mqtt.settings import Role
from lines.sparkplug.addresses import parse_metric_address
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.host.births import Metric
from lines.sparkplug.host.picking import Binding

_INDEXED = re.compile(r"(.+)\[([0-9]{1,9})\]", re.DOTALL)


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
    metric.points = tuple(binding.point for binding in bindings) if is_direct else None

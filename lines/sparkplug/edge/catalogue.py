"""The devices and metrics that the node announces, and their encoding."""

import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from kom.errors import BadValue
from kom.keeping import Record
from kom.points import Point
from kom.stations import Station
from kom.values import Kind, PointType, presented
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.edge import encoding
from lines.sparkplug.edge.encoding import BAD as BAD
from lines.sparkplug.edge.encoding import STALE as STALE

_DATATYPES = {
    Kind.FLOAT: DataType.DOUBLE,
    Kind.INTERVAL: DataType.DOUBLE,
    Kind.INTEGER: DataType.INT64,
    Kind.FOUR_STATE: DataType.INT64,
    Kind.BOOLEAN: DataType.BOOLEAN,
    Kind.TEXT: DataType.STRING,
    Kind.TIME: DataType.DATE_TIME,
}


@dataclass(slots=True)
class Metric:
    device: "Device" = field(compare=False, repr=False)
    name: str
    alias: int
    datatype: DataType
    kind: Kind
    unit: str | None
    point: Point | None = field(compare=False)
    """None for one that only the outbox still knows."""

    head: bytes = field(default=b"", compare=False, repr=False)
    """How its usual sample begins. The node's to fill in."""

    def content(self, value: Any, reason: str | None, unit: str | None = None) -> bytes:
        """The encoded value, or null with its quality."""
        if reason is not None:
            return encoding.null(STALE if reason.startswith(("stale", "link down")) else BAD, unit)
        try:
            plain = presented(self.kind, value) if isinstance(value, list) else value
            return encoding.value(self.datatype, plain, unit)
        except BadValue:
            return encoding.null(BAD, unit)

    def fill(self, wire: Any, time: int, value: Any, reason: str | None) -> None:
        """The same, into a protobuf Metric."""
        wire.MergeFromString(encoding.stamp(time) + self.content(value, reason))


@dataclass(slots=True)
class Device:
    id: str
    station: Station | None = field(compare=False)
    metrics: dict[str, Metric] = field(default_factory=dict)

    @property
    def is_up(self) -> bool:
        return self.station is not None and self.station.state == "StOn"


class Catalogue:
    def __init__(self, points: Iterable[Point], former: dict[str, PointType]) -> None:
        self.devices: dict[str, Device] = {}
        """By the station's full name."""
        self.by_point: dict[str, Metric] = {}
        self.by_id: dict[str, Device] = {}
        for point in points:
            self._add(sys.intern(point.name), point.config.type, point)
        for name in former.keys() - self.by_point.keys():
            self._add(name, former[name], None)

    def metrics_of(self, records: Iterable[Record]) -> list[Metric | None]:
        return list(map(self.by_point.get, map(attrgetter("name"), records)))

    def _add(self, full_name: str, point_type: PointType, point: Point | None) -> None:
        line, station, name = full_name.split(".", 2)
        device = self.devices.get(f"{line}.{station}")
        if device is None:
            device_id = re.sub("[+#/]", "_", f"{line}.{station}")
            while device_id in self.by_id:
                device_id += "_"
            device = Device(device_id, point.station if point else None)
            self.devices[f"{line}.{station}"] = self.by_id[device_id] = device
        is_array = point is not None and point.config.is_array
        datatype = DataType.STRING if is_array else _DATATYPES[point_type.kind]
        alias, unit = len(self.by_point) + 1, point.config.unit if point else None
        name = point.short_name if point else name
        metric = Metric(device, name, alias, datatype, point_type.kind, unit, point)
        device.metrics[name] = self.by_point[full_name] = metric

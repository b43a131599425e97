"""Which stations follow which node or device, and creating those that are discovered."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

from kom.stations import Station
from kom.values import PointType
from lines.mqtt.formats import FormatContext
from lines.mqtt.routing import EVERY_TOPIC, OTHER_TOPICS
from lines.mqtt.settings import (
    MqttLineConfig,
    MqttPointConfig,
    MqttStationConfig,
    inherited,
)
from lines.sparkplug.datatypes import INTEGERS, DataType
from lines.sparkplug.host.bindings import PointIndex, bind
from lines.sparkplug.host.births import Members, Metric
from lines.sparkplug.topics import (
    BIRTH_DEATH_SEQUENCE,
    Follows,
    SourceId,
    StationAddress,
    parse_station_address,
)

_POINT_TYPES = {
    **dict.fromkeys(INTEGERS, PointType.CI),
    DataType.FLOAT: PointType.AI,
    DataType.DOUBLE: PointType.AI,
    DataType.BOOLEAN: PointType.DI,
    DataType.DATE_TIME: PointType.TIA,
}
_NOT_PROCESS_VALUES = ("Node Control/", "Device Control/")


class Directory:
    """Built anew whenever the line's stations change."""

    def __init__(self, context: FormatContext[MqttLineConfig], stations: Iterable[Station]) -> None:
        self._context = context
        self.addresses: dict[Station, StationAddress] = {}
        self._indexes: dict[Station, PointIndex] = {}
        self._by_short_address: dict[str, list[Station]] = defaultdict(list)
        self.by_node: dict[SourceId, list[Station]] = defaultdict(list)
        """The stations whose address names a node, or one of its devices."""
        for station in stations:
            self._add(station)

    def _add(self, station: Station) -> None:
        nonstandard = self._context.config.nonstandard_topic
        address = parse_station_address(station.config.address, nonstandard=nonstandard)
        if station in self._context.discovered:  # its ids are no expression, whatever they hold
            address = StationAddress(Follows.SOURCES, station.config.address)
        self.addresses[station] = address
        self._indexes[station] = PointIndex(station, self._context.config.item_separator)
        if address.follows is Follows.SOURCES:
            if address.short is not None:
                self._by_short_address[address.short].append(station)
            if address.source is not None:
                self.by_node[address.source.of_node].append(station)

    def is_named(self, source: SourceId) -> bool:
        return str(source) in self._by_short_address

    def index(self, station: Station) -> PointIndex:
        return self._indexes[station]

    def station_for(self, *spellings: str) -> Station | None:
        """By D2000's routing, over several ways to write the same topic."""
        routed = [self._context.station_for(spelling) for spelling in spellings]
        ours = [station for station in routed if station in self.addresses]
        return min(ours, key=lambda each: each.config.address == OTHER_TOPICS, default=None)

    def stations_of(self, source: SourceId) -> list[Station]:
        routed = self.station_for(source.topic("DATA"), source.topic("BIRTH"), str(source))
        named = self._by_short_address.get(str(source))
        if named and not (routed and routed.config.address == EVERY_TOPIC):
            return list(named)
        is_follower = routed is not None and self.addresses[routed].follows is Follows.SOURCES
        return [routed] if routed and is_follower else []

    def discover(self, source: SourceId, members: Members) -> None:
        context = self._context
        stations = self.stations_of(source)
        is_unclaimed = all(station.config.address == OTHER_TOPICS for station in stations)
        if is_unclaimed and context.config.discover and context.config.payload_type == "sparkplug":
            made = context.discoverer.station(str(source), MqttStationConfig(address=str(source)))
            if made is not None:
                self._add(made)
                stations = [made]
        for station in stations:
            if station.active and inherited(station.config, context.config, "discover"):
                self._discover_points(station, members)

    def _discover_points(self, station: Station, members: Members) -> None:
        index = self._indexes[station]
        for metric in filter(is_process_value, members.leaves()):
            if not any(index.bindings_for(metric)):
                hint = metric.path.replace(self._context.config.item_separator, ".")
                point = self._context.discoverer.point(station, hint, suggested_point(metric))
                if point is None:
                    return
                index.add(point)

    def bind(self, members: Members, stations: list[Station]) -> None:
        members.layouts.clear()
        indexes = [self._indexes[station] for station in stations if station.active]
        for metric in members.leaves():
            bind(metric, tuple(each for index in indexes for each in index.bindings_for(metric)))


def is_process_value(metric: Metric) -> bool:
    return metric.path != BIRTH_DEATH_SEQUENCE and not metric.path.startswith(_NOT_PROCESS_VALUES)


def suggested_point(metric: Metric) -> MqttPointConfig:
    return _suggested_point(metric.path, metric.datatype, metric.unit)


@lru_cache(maxsize=4096)
def _suggested_point(path: str, datatype: DataType, unit: str | None) -> MqttPointConfig:
    return MqttPointConfig(
        type=_POINT_TYPES.get(datatype.element or datatype, PointType.TXTI),
        address=f"SA={path}",
        unit=unit,
        array=datatype.element is not None,
    )

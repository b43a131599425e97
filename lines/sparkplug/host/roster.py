"""The nodes and devices that have been heard, and the stations that follow each."""

from collections import defaultdict

from kom.stations import Station
from lines.mqtt.formats import FormatContext
from lines.mqtt.receiver import Receiver
from lines.mqtt.routing import OTHER_TOPICS
from lines.mqtt.settings import MqttLineConfig, Role, inherited
from lines.sparkplug.host.directory import Directory
from lines.sparkplug.host.nodes import Node, Source
from lines.sparkplug.host.rebirths import Rebirths
from lines.sparkplug.topics import Follows, SourceId

_RAW_ROLES = (Role.IN_TOPIC, Role.IN_DATA, Role.IN_ID)


class Roster:
    """Tracks every node that it hears, configured or not: seq runs over all of a node's devices."""

    def __init__(self, context: FormatContext[MqttLineConfig]) -> None:
        self._context = context
        self.sources: dict[SourceId, Source] = {}
        self.born: dict[Station, set[Source]] = defaultdict(set)
        self.directory = Directory(context, ())
        self.rebirths = Rebirths(context)

    def track(self, source_id: SourceId) -> Source | None:
        if source := self.sources.get(source_id):
            return source
        limit = self._context.config.max_sources
        is_configured = self.directory.is_named(source_id) or source_id in self.directory.by_node
        if len(self.sources) >= limit and not is_configured:
            self._context.complain(
                "not_tracked", "more than %d nodes and devices (max_sources)", limit
            )
            return None
        if source_id.device is None:
            source = Node(source_id).own
        elif own := self.track(source_id.of_node):
            source = Source(source_id, own.node)
            own.node.sources.append(source)
        else:
            return None
        self.sources[source_id] = source
        self.attach(source)
        is_unclaimed = all(each.config.address == OTHER_TOPICS for each in source.stations)
        if is_unclaimed and self._context.config.report_unknown_metrics:
            subject = {"subject": str(source_id)}
            self._context.log.error("no station has the address %s", source_id, extra=subject)
        return source

    def attach(self, source: Source) -> None:
        for station in source.stations:
            self.born[station].discard(source)
        source.stations = self.directory.stations_of(source.id)
        source.raw_receivers = [
            Receiver(station, is_json=False, marks_up=False).receive
            for station in source.stations
            if station.active and any(each.config.role in _RAW_ROLES for each in station.points)
        ]
        if source.members is not None:
            self.directory.bind(source.members, source.stations)
            for station in source.stations if source.kept is None else ():
                self.born[station].add(source)

    def is_waiting_for_a_birth(self, station: Station) -> bool:
        address = self.directory.addresses.get(station)
        follows_sources = address is not None and address.follows is Follows.SOURCES
        return follows_sources and not self.born[station]

    def cares_for(self, node: Node) -> bool:
        named = self.directory.by_node.get(node.id, [])
        stations = (*named, *(station for source in node.sources for station in source.stations))
        return any(each.active for each in stations) or (
            self._context.config.discover and not stations
        )

    def want_birth(self, node: Node, cause: str) -> None:
        if self._context.config.rebirth_on_error and (
            self.rebirths.is_pausing(node.id) or self.cares_for(node)
        ):
            self.rebirths.request(node.id, cause)

    def routine_nodes(self) -> list[SourceId]:
        """Those to ask for a birth without a fault: Send Node Control/Rebirth."""
        stations = {node: list(named) for node, named in self.directory.by_node.items()}
        for source in self.sources.values():
            stations.setdefault(source.node.id, []).extend(source.stations)
        return [node for node, found in stations.items() if any(map(self.asks_routinely, found))]

    def asks_routinely(self, station: Station) -> bool:
        key = "send_node_control_rebirth"
        return station.active and bool(inherited(station.config, self._context.config, key))

    def is_born(self, node: SourceId) -> bool:
        own = self.sources.get(node)
        return own is not None and own.members is not None and own.kept is None

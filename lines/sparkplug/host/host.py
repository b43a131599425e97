"""The host as the MQTT line sees it: routes for its topics, and writes for its points."""

from functools import partial
from typing import TYPE_CHECKING

from kom.errors import BadValue, WriteFailed, WriteRejected
from kom.points import Point
from kom.stations import Station
from kom.values import Value
from lines.mqtt.client import RETAIN, Message
from lines.mqtt.gate import Receive
from lines.mqtt.receiver import Receiver
from lines.mqtt.routing import OTHER_TOPICS
from lines.mqtt.settings import Role, inherited
from lines.sparkplug.host import samples
from lines.sparkplug.host.births import BirthReader, Metric
from lines.sparkplug.host.commands import Echo, command_payload
from lines.sparkplug.host.directory import Directory
from lines.sparkplug.host.nodes import Node, Source
from lines.sparkplug.host.presence import Presence
from lines.sparkplug.host.rebirths import Rebirths
from lines.sparkplug.host.sessions import AWAITING_BIRTH, UNTRACKED, Sessions
from lines.sparkplug.payloads import decode
from lines.sparkplug.state import parse_state
from lines.sparkplug.topics import STATE_PREFIX, Follows, SourceId, host_of_state, parse_topic

if TYPE_CHECKING:
    from lines.mqtt.line import MqttLine

_RAW_ROLES = (Role.IN_TOPIC, Role.IN_DATA, Role.IN_ID)


class Host:
    """Tracks every node that it hears, configured or not: seq runs over all of a node's devices."""

    def __init__(self, line: "MqttLine") -> None:
        self.line = line
        self.sources: dict[SourceId, Source] = {}
        self.directory = Directory(line)
        self.rebirths = Rebirths(line)
        self._sessions = Sessions(self)
        host_id = line.config.sparkplug_host_id
        self.presence = Presence(line, host_id) if host_id else None

    def compile(self) -> None:
        """Nodes report by exception, so a point that is newly bound needs a birth for its value."""
        self.directory = Directory(self.line)
        self._sessions.born.clear()
        in_need = set()
        for source in self.sources.values():
            before = {*source.points(), *source.stations}
            self.attach(source)
            if source.members is not None:
                self._sessions.flag_absent_metrics(source, set())
                if not before.issuperset((*source.points(), *source.stations)):
                    in_need.add(source.node.id)
        unborn = {node for node in self._routine_nodes() if not self._is_born(node)}
        for node in in_need | unborn:
            self.rebirths.request(node, "its stations have changed", is_routine=True)

    def attach(self, source: Source) -> None:
        for station in source.stations:
            self._sessions.born[station].discard(source)
        source.stations = self.directory.stations_of(source.id)
        source.raw_receivers = [
            Receiver(station, is_json=False, marks_up=False).receive
            for station in source.stations
            if station.active and any(each.config.role in _RAW_ROLES for each in station.points)
        ]
        if source.members is not None:
            self.directory.bind(source.members, source.stations)
            for station in source.stations:
                self._sessions.born[station].add(source)

    def is_waiting_for_a_birth(self, station: Station) -> bool:
        address = self.directory.addresses.get(station)
        follows_sources = address is not None and address.follows is Follows.SOURCES
        return follows_sources and not self._sessions.born[station]

    def cares_for(self, node: Node) -> bool:
        named = self.directory.by_node.get(node.id, [])
        stations = (*named, *(station for source in node.sources for station in source.stations))
        return any(each.active for each in stations) or (self.line.config.discover and not stations)

    def want_birth(self, node: Node, cause: str) -> None:
        if self.line.config.rebirth_on_error and (
            self.rebirths.is_pausing(node.id) or self.cares_for(node)
        ):
            self.rebirths.request(node.id, cause)

    def ask_all_for_births(self) -> None:
        for node in {source.node.id for source in self.sources.values()}:
            self.rebirths.request(node, "somebody is browsing", is_routine=True)

    # The connection.

    def on_connected(self) -> None:
        for station in filter(self.is_waiting_for_a_birth, self.directory.addresses):
            station.mark_down(AWAITING_BIRTH)

    def on_link_up(self) -> None:
        if self.presence is not None:
            self.presence.announce()
        for node in self._routine_nodes():
            self.rebirths.request(node, "KOM has connected", is_routine=True)

    def on_link_down(self, reason: str) -> None:
        self.rebirths.forget()
        for source in self.sources.values():
            if source is source.node.own:
                self._sessions.forget(source.node, reason)

    def _routine_nodes(self) -> list[SourceId]:
        """Those to ask for a birth without a fault: Send Node Control/Rebirth."""
        stations = {node: list(named) for node, named in self.directory.by_node.items()}
        for source in self.sources.values():
            stations.setdefault(source.node.id, []).extend(source.stations)
        return [node for node, found in stations.items() if any(map(self._asks_routinely, found))]

    def _asks_routinely(self, station: Station) -> bool:
        key = "send_node_control_rebirth"
        return station.active and bool(inherited(station.config, self.line.config, key))

    def _is_born(self, node: SourceId) -> bool:
        return node in self.sources and self.sources[node].members is not None

    # Messages.

    def route(self, topic: str) -> Receive | None:
        if (host_id := host_of_state(topic)) is not None:
            station = self.directory.station_for(topic, STATE_PREFIX + host_id, host_id)
            is_active = station is not None and station.active
            receiver = Receiver(station, is_json=True) if station and is_active else None
            return partial(self._on_state, receiver)
        parsed = parse_topic(topic, nonstandard=self.line.config.nonstandard_topic)
        if parsed is None:
            return None
        if parsed[1] == "CMD":
            return partial(self._on_command, parsed[0], self.directory.station_for(topic))
        source = self._source(parsed[0])
        if source is None and parsed[0].of_node in self.sources:
            # Its messages still use up the numbers of a node that is tracked.
            source, verb = Source(parsed[0], self.sources[parsed[0].of_node].node), UNTRACKED
            return partial(self._sessions.receive, source, verb)
        return partial(self._sessions.receive, source, parsed[1]) if source else None

    def on_oversized(self, topic: str) -> None:
        parsed = parse_topic(topic, nonstandard=self.line.config.nonstandard_topic)
        if parsed and parsed[1] != "CMD" and parsed[0] in self.sources:
            cause = "the message is past max_packet_size"
            self._sessions.on_unreadable(self.sources[parsed[0]], parsed[1], cause)

    def _source(self, source_id: SourceId) -> Source | None:
        if source := self.sources.get(source_id):
            return source
        limit = self.line.config.max_sources
        is_configured = self.directory.is_named(source_id) or source_id in self.directory.by_node
        if len(self.sources) >= limit and not is_configured:
            self.line.complain("not_tracked", "more than %d nodes and devices (max_sources)", limit)
            return None
        if source_id.device is None:
            source = Node(source_id).own
        elif own := self._source(source_id.of_node):
            source = Source(source_id, own.node)
            own.node.sources.append(source)
        else:
            return None
        self.sources[source_id] = source
        self.attach(source)
        is_unclaimed = all(each.config.address == OTHER_TOPICS for each in source.stations)
        if is_unclaimed and self.line.config.report_unknown_metrics:
            subject = {"subject": str(source_id)}
            self.line.log.error("no station has the address %s", source_id, extra=subject)
        return source

    def _on_state(self, receiver: Receiver | None, message: Message, stamp: int) -> None:
        if self.presence is not None and message[0] == self.presence.topic:
            self.presence.on_own_state(message)
        if receiver is not None:
            state = parse_state(message[1])
            if state is not None and state.timestamp is None:
                message = (message[0], state.encode(), *message[2:])
            receiver.receive(message, stamp)

    def _on_command(
        self, target: SourceId, station: Station | None, message: Message, stamp: int
    ) -> None:
        """Commands are only shown, on a station whose address matches their topic."""
        if station is None or station.state != "StOn" or message[3] & RETAIN:
            return
        config, source = self.line.config, self.sources.get(target)
        Receiver(station, is_json=False).receive(message, stamp)
        try:
            payload, _ = decode(message[1], config.max_packet_size, config.max_metrics)
            for wire in payload.metrics:
                if known := source and source.members and source.members.find(wire):
                    wire.name, wire.datatype = known.name, wire.datatype or known.datatype
            members = BirthReader(config.item_separator, config.max_metrics, {}).read(
                payload.metrics
            )
        except BadValue as error:
            self.line.complain("bad_payloads", "%s: %s", message[0], error)
            return
        self.directory.bind(members, [station])
        sample = samples.Sample(samples.valid_stamp(payload.timestamp, stamp))
        samples.apply(members, payload.metrics, sample)

    # Writes.

    async def write(self, point: Point, raw: Value) -> None:
        target, metric = self._target_of(point)
        payload = command_payload(point, raw, metric)
        await self.line.client.publish(target.topic("CMD"), payload)
        if metric is not None and (members := self.sources[target].members):
            Echo(metric, point)
            members.layouts.clear()

    def _target_of(self, point: Point) -> tuple[SourceId, Metric | None]:
        born = self._sessions.born[point.station]
        found = [
            (source.id, metric)
            for source in born
            for metric in (source.members.leaves() if source.members else ())
            if any(binding.point is point for binding in metric.bindings)
        ]
        if len(found) == 1:
            return found[0]
        target = self.directory.addresses[point.station].source
        if target is None and len(born) == 1:
            target = next(iter(born)).id
        if target is None and born:
            raise WriteRejected("its station's address matches several nodes or devices")
        if target is None:
            raise WriteFailed("no birth has yet told which node its station's address means")
        if any(
            each in self.sources and self.sources[each].is_dead for each in (target, target.of_node)
        ):
            raise WriteFailed(f"{target} is dead")
        return target, None

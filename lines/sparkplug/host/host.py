"""The host as the MQTT line sees it: routes for its topics, and writes for its points."""

from collections.abc import Iterable, Mapping
from functools import partial

from kom.browse import SeenSource
from kom.errors import BadValue, WriteFailed, WriteRejected
from kom.points import Point
from kom.stations import Station
from kom.values import Value
from kom.writes import Delivery
from lines.mqtt.client import RETAIN, Message, Will
from lines.mqtt.formats import FormatContext, Reader, Receive
from lines.mqtt.receiver import Receiver
from lines.mqtt.settings import MqttLineConfig
from lines.sparkplug.host import samples
from lines.sparkplug.host.births import BirthReader, Metric
from lines.sparkplug.host.browse import seen_sources
from lines.sparkplug.host.commands import Echo, command_payload
from lines.sparkplug.host.directory import Directory
from lines.sparkplug.host.nodes import Source
from lines.sparkplug.host.presence import Presence
from lines.sparkplug.host.roster import Roster
from lines.sparkplug.host.sessions import AWAITING_BIRTH, UNTRACKED, Sessions
from lines.sparkplug.payloads import decode
from lines.sparkplug.state import parse_state
from lines.sparkplug.topics import STATE_PREFIX, SourceId, host_of_state, parse_topic


class Host(Reader):
    context: FormatContext[MqttLineConfig]

    def __init__(self, context: FormatContext[MqttLineConfig]) -> None:
        super().__init__(context)
        self._roster = Roster(context)
        self._sessions = Sessions(context, self._roster)
        self.sources = self._roster.sources
        host_id = context.config.sparkplug_host_id
        self.presence = Presence(context, host_id) if host_id else None

    def compile(self, stations: list[Station]) -> None:
        """Nodes report by exception, so a point that is newly bound needs a birth for its value."""
        self._roster.directory = Directory(self.context, stations)
        self._roster.born.clear()
        in_need = set()
        for source in self.sources.values():
            before = {*source.points(), *source.stations}
            self._roster.attach(source)
            if source.members is not None:
                self._sessions.flag_absent_metrics(source, set())
                if not before.issuperset((*source.points(), *source.stations)):
                    in_need.add(source.node.id)
        unborn = {node for node in self._roster.routine_nodes() if not self._roster.is_born(node)}
        for node in in_need | unborn:
            self._roster.rebirths.request(node, "its stations have changed", is_routine=True)

    def awaits_sign_of_life(self, station: Station) -> bool:
        return self._roster.is_waiting_for_a_birth(station)

    def seen_sources(self, stamps: Mapping[str, int]) -> Iterable[SeenSource]:
        return seen_sources(self.context, self.sources.values(), stamps)

    def ask_devices_to_speak(self) -> None:
        for node in {source.node.id for source in self.sources.values()}:
            self._roster.rebirths.request(node, "somebody is browsing", is_routine=True)

    # The connection.

    def needed_topics(self) -> Iterable[str]:
        return [self.presence.topic] if self.presence else []

    def make_will(self) -> Will | None:
        return self.presence.make_will() if self.presence else None

    def before_disconnect(self) -> None:
        if self.presence is not None:
            self.presence.leave()

    def on_connected(self) -> None:
        for station in filter(
            self._roster.is_waiting_for_a_birth, self._roster.directory.addresses
        ):
            station.mark_down(AWAITING_BIRTH)

    def on_link_up(self) -> None:
        if self.presence is not None:
            self.presence.announce()
        for node in self._roster.routine_nodes():
            self._roster.rebirths.request(node, "KOM has connected", is_routine=True)

    def on_link_down(self, reason: str) -> None:
        self._roster.rebirths.forget()
        for source in self.sources.values():
            if source is source.node.own:
                self._sessions.forget(source.node, reason)

    # Messages.

    def route(self, topic: str) -> Receive | None:
        if (host_id := host_of_state(topic)) is not None:
            station = self._roster.directory.station_for(topic, STATE_PREFIX + host_id, host_id)
            is_active = station is not None and station.active
            receiver = Receiver(station, is_json=True) if station and is_active else None
            return partial(self._on_state, receiver)
        parsed = parse_topic(topic, nonstandard=self.context.config.nonstandard_topic)
        if parsed is None:
            return None
        if parsed[1] == "CMD":
            return partial(self._on_command, parsed[0], self._roster.directory.station_for(topic))
        source = self._roster.track(parsed[0])
        if source is None and parsed[0].of_node in self.sources:
            # Its messages still use up the numbers of a node that is tracked.
            source, verb = Source(parsed[0], self.sources[parsed[0].of_node].node), UNTRACKED
            return partial(self._sessions.receive, source, verb)
        return partial(self._sessions.receive, source, parsed[1]) if source else None

    def on_oversized(self, topic: str) -> None:
        parsed = parse_topic(topic, nonstandard=self.context.config.nonstandard_topic)
        if parsed and parsed[1] != "CMD" and parsed[0] in self.sources:
            cause = "the message is past max_packet_size"
            self._sessions.on_unreadable(self.sources[parsed[0]], parsed[1], cause)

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
        config, source = self.context.config, self.sources.get(target)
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
            self.context.complain("bad_payloads", "%s: %s", message[0], error)
            return
        self._roster.directory.bind(members, [station])
        sample = samples.Sample(samples.valid_stamp(payload.timestamp, stamp))
        samples.apply(members, payload.metrics, sample)

    # Writes.

    async def write(self, point: Point, raw: Value) -> Delivery:
        target, metric = self._target_of(point)
        payload = command_payload(point, raw, metric)
        await self.context.client.publish(target.topic("CMD"), payload)
        if metric is not None and (members := self.sources[target].members):
            Echo(metric, point)
            members.layouts.clear()
        return Delivery.CONFIRMED

    def _target_of(self, point: Point) -> tuple[SourceId, Metric | None]:
        born = self._roster.born[point.station]
        found = [
            (source.id, metric)
            for source in born
            for metric in (source.members.leaves() if source.members else ())
            if any(binding.point is point for binding in metric.bindings)
        ]
        if len(found) == 1:
            return found[0]
        target = self._roster.directory.addresses[point.station].source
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

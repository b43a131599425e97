"""The host as the MQTT line sees it: routes for its topics, and writes for its points."""

from collections.abc import Callable, Iterable, Mapping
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
from lines.sparkplug.host.commands import command_payload
from lines.sparkplug.host.directory import Directory
from lines.sparkplug.host.host_states import HostStates
from lines.sparkplug.host.nodes import Node, Source
from lines.sparkplug.host.presence import Presence
from lines.sparkplug.host.roster import Roster
from lines.sparkplug.host.sessions import (
    AWAITING_BIRTH,
    DEVICE_DEAD,
    NODE_DEAD,
    UNTRACKED,
    Sessions,
)
from lines.sparkplug.payloads import decode
from lines.sparkplug.topics import STATE_PREFIX, Follows, SourceId, host_of_state, parse_topic

_UNHEARD = "no subscription brings its data any more"


class Host(Reader):
    context: FormatContext[MqttLineConfig]

    def __init__(self, context: FormatContext[MqttLineConfig]) -> None:
        super().__init__(context)
        self._roster = Roster(context)
        self._sessions = Sessions(context, self._roster, self._recall_commands)
        self._host_states = HostStates(context)
        self._listening: set[Station] = set()
        self._unsent: dict[Point, SourceId] = {}
        """The node of each command that waits in the client's queue."""
        self._unheard: set[Source] = set()
        self.sources = self._roster.sources
        host_id = context.config.sparkplug_host_id
        self.presence = Presence(context, host_id) if host_id else None

    def compile(self, stations: list[Station]) -> None:
        """Nodes report by exception, so a point that is newly bound needs a birth for its value."""
        self._roster.directory = Directory(self.context, stations)
        self._roster.born.clear()
        listened, self._listening = self._listening, {each for each in stations if each.active}
        in_need = set()
        for source in self.sources.values():
            before = {*source.points(), *source.stations}
            self._roster.attach(source)
            if source.members is not None:
                self._sessions.flag_absent_metrics(source, set())
                if not before.issuperset((*source.points(), *source.stations)):
                    in_need.add(source.node.id)
        self._bury_new_stations()
        self._host_states.compile(self._state_station)
        for node, named in self._roster.directory.by_node.items():
            waiting = filter(self._roster.is_waiting_for_a_birth, set(named) - listened)
            if any(not each.gone and self._roster.asks_routinely(each) for each in waiting):
                in_need.add(node)  # a device's birth may have been lost while nobody cared
        unborn = {node for node in self._roster.routine_nodes() if not self._roster.is_born(node)}
        for node in in_need | unborn:
            self._roster.rebirths.request(node, "its stations have changed", is_routine=True)

    def _bury_new_stations(self) -> None:
        for source in (each for each in self.sources.values() if each.is_dead):
            reason = NODE_DEAD if source.node.own.is_dead else DEVICE_DEAD
            for station in (*source.stations, *self._roster.directory.by_node.get(source.id, ())):
                if station.gone is None and not self._roster.born[station]:
                    station.mark_gone(reason)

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
        self._host_states.on_connected()
        for station in self._roster.directory.addresses:
            if station.gone is None and self._roster.is_waiting_for_a_birth(station):
                station.mark_down(AWAITING_BIRTH)

    def on_link_up(self) -> None:
        if self.presence is not None:
            self.presence.announce()
        for node in self._roster.routine_nodes():
            self._roster.rebirths.request(node, "KOM has connected", is_routine=True)
        self._roster.rebirths.on_link_up()

    def on_coverage(self, covers: Callable[[str], bool]) -> None:
        self._host_states.keep_only(covers)
        before = self._unheard
        self._unheard = {s for s in self.sources.values() if not covers(s.id.topic("DATA"))}
        for source in self._unheard - before:
            if source.members is not None:
                self._sessions.end(source, _UNHEARD)
        for node in {source.node for source in before - self._unheard}:
            self._roster.want_birth(node, "it can be heard again")

    def on_link_down(self, reason: str) -> None:
        self._host_states.on_link_down()
        self._roster.rebirths.forget()
        for source in self.sources.values():
            if source is source.node.own:
                self._sessions.forget(source.node, reason)

    # Messages.

    def route(self, topic: str) -> Receive | None:
        if host_of_state(topic) is not None:
            return partial(self._on_state, self._state_station(topic))
        parsed = parse_topic(topic, nonstandard=self.context.config.nonstandard_topic)
        if parsed is None:
            return None
        source_id, verb = parsed
        if verb == "CMD":
            return partial(self._on_command, source_id, self._roster.directory.station_for(topic))
        source = self._roster.track(source_id)
        if source is None and source_id.of_node in self.sources:
            # Its messages still use up the numbers of a node that is tracked.
            source, verb = Source(source_id, self.sources[source_id.of_node].node), UNTRACKED
        return partial(self._sessions.receive, source, verb) if source else None

    def on_oversized(self, topic: str) -> None:
        if parsed := parse_topic(topic, nonstandard=self.context.config.nonstandard_topic):
            source_id, verb = parsed
            if verb != "CMD" and (source := self.sources.get(source_id)):
                self._sessions.on_unreadable(source, verb, "the message is past max_packet_size")

    def _state_station(self, topic: str) -> Station | None:
        host_id = host_of_state(topic) or ""
        station = self._roster.directory.station_for(topic, STATE_PREFIX + host_id, host_id)
        return station if station and station.active else None

    def _on_state(self, station: Station | None, message: Message, stamp: int) -> None:
        topic, _, _, _ = message
        if self.presence is not None and topic == self.presence.topic:
            self.presence.on_own_state(message)
        self._host_states.note(topic, station)
        if station is not None:
            self._host_states.show(station, message, stamp)

    def _on_command(
        self, target: SourceId, station: Station | None, message: Message, stamp: int
    ) -> None:
        """Other hosts' commands are only shown, on a station whose address matches their topic."""
        topic, data, _, flags = message
        is_replay = flags & RETAIN or self.context.client.is_catching_up
        if station is None or station.state != "StOn" or is_replay:
            return
        config, source = self.context.config, self.sources.get(target)
        is_for_commands = self._roster.directory.addresses[station].follows is Follows.COMMANDS
        Receiver(station, is_json=False, marks_up=is_for_commands).receive(message, stamp)
        try:
            payload, _ = decode(data, config.max_packet_size, config.max_metrics)
            for wire in payload.metrics:
                if known := source and source.members and source.members.find(wire):
                    wire.name, wire.datatype = known.name, wire.datatype or known.datatype
            members = BirthReader(config.item_separator, config.max_metrics, {}).read(
                payload.metrics
            )
        except BadValue as error:
            self.context.complain("bad_payloads", "%s: %s", topic, error)
            return
        self._roster.directory.bind(members, [station])
        sample = samples.Sample(samples.valid_stamp(payload.timestamp, stamp))
        samples.apply(members, payload.metrics, sample)

    # Writes.

    async def write(self, point: Point, raw: Value) -> Delivery:
        command = point.station.line.track_write(point)
        target, metric = self._target_of(point)
        by_name = metric is not None and not self.sources[target].has_sure_aliases
        payload = command_payload(point, raw, metric, command.will_send, by_name=by_name)
        topic = target.topic("CMD")

        def on_sent() -> None:
            self._unsent.pop(point, None)
            command.mark_sent()
            self.context.expect_echo(topic, payload)

        self._unsent[point] = target.of_node
        try:
            await self.context.client.command(
                topic, payload, 0, False, on_sent, deadline=command.deadline
            )
        finally:
            self._unsent.pop(point, None)
        return Delivery.CONFIRMED

    def _recall_commands(self, node: Node) -> None:
        """The core withdraws those that have not left, and has them built anew."""
        if point := next((p for p, target in self._unsent.items() if target == node.id), None):
            line = point.station.line
            line.context.writer.recall(line)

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

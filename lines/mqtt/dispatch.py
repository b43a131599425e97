"""From a message to its station, with the facts that the core needs: live, kept, or our own."""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import inf

from kom.replays import MOST_FINGERPRINTS, Kept, Moment, Replay, Source, this_moment
from lines.mqtt.client import RETAIN, Message
from lines.mqtt.coverage import Coverage
from lines.mqtt.echoes import Echoes
from lines.mqtt.formats import Deliver, FormatContext, Reader, Receive
from lines.mqtt.gate import Gate, HoldingRoom
from lines.mqtt.outputs import retained_topics
from lines.mqtt.payloads import encode_text
from lines.mqtt.receiver import MqttStation
from lines.mqtt.retained import Retained
from lines.mqtt.routing import OTHER_TOPICS, Router
from lines.mqtt.settings import MqttLineConfig, MqttStationConfig, Role, inherited
from lines.mqtt.wills import Wills

WILL_PATIENCE = 0.25
"""Seconds that retained data waits for a retained will, which a broker may send after it."""
_LONGEST_CACHED_TOPIC = 512


@dataclass(frozen=True, slots=True)
class _Route:
    deliver: Deliver
    source: Source
    station: MqttStation | None = None
    """Whose data the topic carries. None also where a format has rules of its own."""


class Dispatcher:
    def __init__(
        self,
        context: FormatContext[MqttLineConfig],
        readers: Mapping[str, Reader],
        room: HoldingRoom,
    ) -> None:
        self._context, self._readers, self._room = context, readers, room
        self.gates: dict[MqttStation, Gate] = {}
        self.wills = Wills()
        self.retained = Retained()
        self.echoes = Echoes()
        self.retained_commands: set[str] = set()
        """Topics on which the broker may be keeping a command of ours."""
        self._coverage = Coverage(())
        self._routes: dict[str, _Route] = {}
        self._nowhere = _Route(self._count_unrouted, Source())
        self._unheard: set[str] = set()
        self._wills_heard: set[str] = set()
        self._waiting: list[Message] = []
        self._patience: asyncio.TimerHandle | None = None

    def compile_routes(self, stations: Iterable[MqttStation]) -> None:
        """Before the readers are compiled, which ask `station_for`."""
        self._stations = list(stations)
        self.wills.compile(self._stations)
        self._addressed = {s.config.address: s for s in self._stations if s.config.address}
        found = {s.config.address for s in self._stations if s in self._context.discovered}
        self._router = Router(self._addressed, self._on_slow_expression, found)

    def compile_receivers(self, coverage: Coverage) -> None:
        config = self._context.config
        heirs = {each.config.address: each for each in self._stations if _is_gated(each)}
        gates, self.gates = self.gates, {}
        for station, gate in gates.items():
            if heir := heirs.get(station.config.address):
                self.gates[heir] = gate
                gate.pass_to(heir)
            else:
                gate.discard_all()
        self._receivers = {
            each: deliver
            for each in self._stations
            if each.active and (deliver := self._receiver_for(each))
        }
        self.retained_commands.update(retained_topics(self._stations, config))
        self._coverage = coverage
        self._routes.clear()

    def station_for(self, topic: str) -> MqttStation | None:
        return self._router.route(topic)[0]

    def reader_of(self, station: MqttStation) -> Reader:
        return self._readers[inherited(station.config, self._context.config, "payload_type")]

    # The connection.

    def on_connected(self, session_present: bool) -> None:
        self.retained.memory.begin_listening(self._context.client.endpoint)
        self.retained.expect_again()
        self._wills_heard.clear()
        if session_present:
            self.echoes.renew()
        else:
            self.echoes.awaited.clear()

    def on_link_down(self) -> None:
        self._waiting.clear()  # they come again
        self.retained.memory.end_listening()
        for gate in self.gates.values():
            gate.is_on_show = False

    def ask_again(self, filters: Iterable[str]) -> None:
        self.retained.expect_again()
        self._context.client.ask_again(filters)

    def mind_the_coverage(self, granted: Coverage, reason: str) -> None:
        """What came by a topic that can no longer be heard may change unseen."""
        now = this_moment()
        for topic, source in self.retained.memory.sources.items():
            if granted.may_bring(topic):
                self._unheard.discard(topic)
            elif topic not in self._unheard:
                self._unheard.add(topic)
                source.unheard_since = now.monotonic
                station = self.station_for(topic)
                for point in station.points if station is not None and station.active else ():
                    if point.valid and point.config.is_received:
                        point.interrupt(reason, now.stamp)

    def expect_echo(self, topic: str, payload: bytes, *, is_retained: bool = False) -> None:
        route = self._route_of(topic)
        if route is not self._nowhere:
            self.echoes.expect(topic, payload)
        if is_retained and route.source is not self._nowhere.source:
            self.retained_commands.add(topic)
            route.source.note_loss(this_moment())  # it replaces what the device had retained

    # Messages.

    def apply(self, messages: list[Message], now: Moment) -> None:
        self._context.counters["received"] += len(messages)
        if self.echoes.awaited:
            self.echoes.expire()
        is_usual = not (self.echoes.awaited or self._waiting or self._context.client.is_catching_up)
        known_route, stamp = self._routes.get, now.stamp
        for message in messages:
            topic, payload, _, flags = message
            route = known_route(topic) or self._find_route(topic)
            if is_usual and not flags & RETAIN:
                source = route.source  # `source.note`, without the call: a measured hot loop
                source.heard, fingerprints = now, source.fingerprints
                fingerprints.append(hash(payload))
                if len(fingerprints) > MOST_FINGERPRINTS:
                    source.trim()
                deliver = route.deliver
                deliver(message, stamp, None)
            else:
                is_usual = False
                self._apply_with_care(message, route, now)

    def on_oversized(self, topic: str) -> None:
        route = self._route_of(topic)
        route.source.note_loss(this_moment())
        if route.station is not None:
            route.station.report_loss("the last message was past max_packet_size")
        for watched in self.wills.by_topic.get(topic, ()):
            if not watched.config.station_will_payload:
                self.wills.bury(watched)

    def _apply_with_care(self, message: Message, route: _Route, now: Moment) -> None:
        topic, payload, _, flags = message
        station, counters = route.station, self._context.counters
        is_shared = station is not None and station.config.address == topic
        if flags & RETAIN:
            self._apply_retained(message, route, now)
        elif self.echoes.is_own(topic, payload, is_shared=is_shared):
            counters["own_messages"] += 1
        else:
            if station is not None or topic in self.wills.by_topic:
                self._release_waiting()
            replay = None
            if self._context.client.is_catching_up:
                replay = self.retained.memory.note_queued(route.source, hash(payload), now)
            else:
                route.source.note(hash(payload), now)
            route.deliver(message, now.stamp, replay)

    def _apply_retained(self, message: Message, route: _Route, now: Moment) -> None:
        topic, payload, _, _ = message
        config, counters, station = self._context.config, self._context.counters, route.station
        will_topic = station and station.config.station_will_topic
        if topic in self.wills.by_topic:
            self._wills_heard.add(topic)
        elif station is None:
            route.deliver(message, now.stamp, None)
            return
        elif inherited(station.config, config, "retained") == "ignore":
            counters["retained_ignored"] += 1
            return
        elif topic in self.retained_commands and not route.source.ends_with(hash(payload)):
            counters["own_messages"] += 1
            return
        elif will_topic and will_topic not in self._wills_heard:
            self._wait_for_wills(message)
            return
        route.deliver(message, now.stamp, self.retained.judge(route.source, payload, now))

    def _wait_for_wills(self, message: Message) -> None:
        """Or the values of a dead device would be valid, stored and forwarded for a moment."""
        self._context.counters["received"] -= 1
        self._waiting.append(message)
        if self._patience is not None:
            self._patience.cancel()
        self._patience = asyncio.get_running_loop().call_later(WILL_PATIENCE, self._release_waiting)
        if len(self._waiting) >= self._context.config.max_held_messages:
            self._release_waiting()

    def _release_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._context.counters["received"] += len(waiting)
        for message in waiting:
            topic, payload, _, _ = message
            route, now = self._route_of(topic), this_moment()
            route.deliver(message, now.stamp, self.retained.judge(route.source, payload, now))

    # Routes.

    def _receiver_for(self, station: MqttStation) -> Deliver | None:
        reader = self.reader_of(station)
        deliver = reader.receiver_for(station)
        if deliver is not None and _is_gated(station):
            gate = self.gates.setdefault(station, Gate(self._room, station, deliver))
            gate.show, deliver = deliver, gate.offer
        return deliver

    def _route_of(self, topic: str) -> _Route:
        return self._routes.get(topic) or self._find_route(topic)

    def _find_route(self, topic: str) -> _Route:
        station, is_final = self._router.route(topic)
        is_kept = is_final and len(topic) <= _LONGEST_CACHED_TOPIC
        if is_kept and len(self._routes) >= self._context.config.max_cached_topics:
            self._make_room()
        # A resumed session may still hold filters that the configuration has dropped.
        route = self._route_to(station, topic, is_kept) if self._coverage.may_bring(topic) else None
        if is_kept:
            self._routes[topic] = route or self._nowhere
        return route or self._nowhere

    def _route_to(self, station: MqttStation | None, topic: str, is_kept: bool) -> _Route | None:
        config = self._context.config
        deliver = self._receivers.get(station) if station is not None else None
        claims = (reader.route(topic) for reader in self._readers.values())
        if claimed := next(filter(None, claims), None):
            if deliver is None or station is None or station.config.address == OTHER_TOPICS:
                return _Route(partial(_deliver_claimed, claimed, None), self._nowhere.source)
            deliver = partial(_deliver_claimed, claimed, deliver)
        elif topic in self.wills.by_topic:
            deliver = partial(self._deliver_on_will_topic, station, deliver)
        elif station is None:
            return _Route(self._discover, self._nowhere.source) if config.discover else None
        elif deliver is None:
            deliver = partial(self._overhear, station)
        if config.will_flag and topic == config.will_topic:
            deliver = partial(self._deliver_unless_own_will, deliver)
        return _Route(deliver, self.retained.memory.source(topic) if is_kept else Source(), station)

    def _make_room(self) -> None:
        self._context.counters["topic_cache_resets"] += 1
        self._routes.clear()
        sources = self.retained.memory.sources
        if len(sources) >= self._context.config.max_cached_topics:
            by_age = sorted(sources, key=lambda topic: sources[topic].heard)
            for topic in islice(by_age, (len(by_age) + 1) // 2):
                if topic not in self._addressed and topic not in self.wills.by_topic:
                    self.retained.forget(topic)
                    self._unheard.discard(topic)
                    self.retained_commands.discard(topic)

    def _discover(self, message: Message, stamp: int, replay: Replay | None) -> None:
        topic, _, _, _ = message
        is_usable = topic != OTHER_TOPICS and len(topic) <= _LONGEST_CACHED_TOPIC
        station = None
        if is_usable and self._readers[self._context.config.payload_type].deserves_a_station(
            message
        ):
            station = self._context.discoverer.station(topic, MqttStationConfig(address=topic))
        if station is None or (deliver := self._receiver_for(station)) is None:
            self._count_unrouted(message, stamp, replay)
            return
        self._addressed[topic], self._receivers[station] = station, deliver
        self._routes.pop(topic, None)
        station.presume_up()
        self._apply_with_care(message, self._find_route(topic), this_moment())

    def _count_unrouted(self, message: Message, stamp: int, replay: Replay | None) -> None:
        self._context.counters["unrouted"] += 1

    def _overhear(
        self, station: MqttStation, message: Message, stamp: int, replay: Replay | None
    ) -> None:
        self._count_unrouted(message, stamp, replay)
        if not station.active and (replay is None or replay.kind is Kept.NEWS):
            station.overhear(alive_after=replay.published_after if replay else inf)

    def _deliver_unless_own_will(
        self, deliver: Deliver, message: Message, stamp: int, replay: Replay | None
    ) -> None:
        config, (_, payload, _, _) = self._context.config, message
        if payload == encode_text(config.will_message, config.payload_encoding):
            self._context.counters["own_messages"] += 1
        else:
            deliver(message, stamp, replay)

    def _deliver_on_will_topic(
        self,
        station: MqttStation | None,
        deliver: Deliver | None,
        message: Message,
        stamp: int,
        replay: Replay | None,
    ) -> None:
        topic, _, _, flags = message
        buried = self.wills.apply(message, replay)
        for each in self.wills.by_topic[topic]:
            if gate := self.gates.get(each):  # older messages are yet to be shown
                gate.when_drained = partial(self.wills.bury, each) if each.gone else None
        if not flags & RETAIN and any(each.config.station_will_payload for each in buried):
            # Only if the will is retained can a retained "online" later be told from an old one.
            self.ask_again([topic])
        if deliver is None or station is None or station in buried:
            return
        if flags & RETAIN and inherited(station.config, self._context.config, "retained") != "use":
            self._context.counters["retained_ignored"] += 1
        else:
            deliver(message, stamp, replay)

    def _on_slow_expression(self, address: str) -> None:
        self._context.complain(
            "slow_expressions",
            "the address %s took too long on a topic and was taken as not matching; simplify it",
            address,
        )


def _deliver_claimed(
    claimed: Receive, also: Deliver | None, message: Message, stamp: int, replay: Replay | None
) -> None:
    claimed(message, stamp)
    if also is not None:
        also(message, stamp, replay)


def _is_gated(station: MqttStation) -> bool:
    return station.active and any(point.config.role is Role.ACK_ID for point in station.points)

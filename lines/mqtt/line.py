"""`protocol: mqtt`: stations behind a broker."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NoReturn

from kom import times
from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.discovery import Discoverer
from kom.errors import WriteFailed
from kom.line import LineContext
from kom.stations import NOT_REACHED_YET
from kom.values import Value
from kom.writes import Delivery
from lines.mqtt import outputs
from lines.mqtt.broker_line import BrokerLine
from lines.mqtt.browse import MqttBrowser
from lines.mqtt.checks import check_line
from lines.mqtt.client import RETAIN, Endpoint, Message, Will, filter_matches
from lines.mqtt.durability import Durability
from lines.mqtt.format_registry import load_format
from lines.mqtt.formats import FormatContext, Reader, Receive
from lines.mqtt.gate import Gate, HoldingRoom
from lines.mqtt.payloads import encode_text
from lines.mqtt.receiver import MqttPoint, MqttStation
from lines.mqtt.routing import OTHER_TOPICS, Router
from lines.mqtt.settings import (
    MqttLineConfig,
    MqttPointConfig,
    MqttStationConfig,
    PayloadType,
    Role,
    inherited,
)
from lines.mqtt.wills import WILL_RECEIVED, Wills

_LONGEST_CACHED_TOPIC = 512


class MqttLine(BrokerLine[MqttLineConfig, MqttStationConfig, MqttPointConfig]):
    line_settings = MqttLineConfig
    station_settings = MqttStationConfig
    point_settings = MqttPointConfig
    live_settings = BrokerLine.live_settings | {
        *("topic_filter", "subscribe_qos", "publish_qos", "publish_retain", "missing"),
        *("time_field_name", "time_mask", "time_zone", "ignore_missing_time"),
        *("report_unknown_metrics", "reorder_timeout", "rebirth_cooldown", "max_discovered"),
    }

    def __init__(self, name: str, config: MqttLineConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self._room = HoldingRoom(self, self.client)
        self._gates: dict[MqttStation, Gate] = {}
        self._wills = Wills()
        self._durability = Durability(context.store, name, self.client)
        self.discoverer = Discoverer(self, lambda: self.config.max_discovered)
        self._format_context = FormatContext(
            current_config=lambda: self.config,
            client=self.client,
            is_connected=lambda: self.connected,
            station_for=self.station_for,
            discoverer=self.discoverer,
            discovered=self.discovered,
            counters=self.counters,
            log=self.log,
            complain=self.complain,
        )
        self._readers: dict[str, Reader] = {}
        """By payload type. One that has been needed stays, with what it has learnt."""
        self._browser = MqttBrowser(self._format_context, self._readers)

    @property
    def host(self) -> Any:
        """The Sparkplug host application, if there is one: for programs, not for the line."""
        return self._readers.get(PayloadType.SPARKPLUG)

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        return check_line(definition)

    @property
    def clean_session(self) -> bool:
        return self.config.clean_session_flag or self.config.sparkplug_host_id is not None

    def compile(self) -> None:
        stations = self.stations.values()
        for station in [each for each in self._gates if not _is_gated(each)]:
            self._gates.pop(station).discard_all()
        for station in stations:
            station.expect_data_within(station.config.timeout)
        self._wills.compile(stations)
        self._addressed = {each.config.address: each for each in stations if each.config.address}
        found = {each.config.address for each in stations if each in self.discovered}
        self._router = Router(self._addressed, self._on_slow_expression, found)
        self._routes: dict[str, Receive] = {}
        self._compile_readers()
        self._receivers = {
            each: receive
            for each in stations
            if each.active and (receive := self._receiver_for(each))
        }
        self.client.set_subscriptions(self._subscriptions())
        for station in stations if self.connected else ():
            if station.error == NOT_REACHED_YET:  # new, or just started
                self._presume_up(station)

    def link_down(self, reason: str) -> None:
        super().link_down(reason)
        for reader in self._readers.values():
            reader.on_link_down(f"link down: {reason}")

    def browser(self) -> MqttBrowser:
        return self._browser

    def station_for(self, topic: str) -> MqttStation | None:
        return self._router.route(topic)[0]

    async def run(self) -> NoReturn:
        if not self.clean_session:
            self._durability.restore_session()
        await super().run()

    async def write(self, point: MqttPoint, raw: Value) -> Delivery:
        station, role = point.station, point.config.role
        if role is Role.OUT_TOPIC:
            outputs.check_written_topic(raw)
        elif role is Role.ACK_ID:
            self._gates[station].acknowledge(raw)
        elif role is Role.METRIC and not point.config.publishes:
            return await self._reader_of(station).write(point, raw)
        else:
            setting = partial(inherited, station.config, self.config)
            topic = outputs.topic_for(point)
            payload = encode_text(outputs.payload_for(point, raw), setting("payload_encoding"))
            if station in self._wills.dead:
                raise WriteFailed(WILL_RECEIVED)
            if setting("publish_qos") == 2 and not self.clean_session:
                await self._durability.reserve_packet_id()
            await self.client.publish(
                topic, payload, setting("publish_qos"), setting("publish_retain")
            )
        return Delivery.CONFIRMED

    # Called by the client.

    def make_will(self, endpoint: Endpoint) -> Will | None:
        config = self.config
        for reader in self._readers.values():
            if will := reader.make_will():
                return will
        if not config.will_flag or config.will_topic is None:
            return None
        payload = encode_text(config.will_message, config.payload_encoding)
        return Will(config.will_topic, payload, config.will_qos, config.will_retain)

    def on_connected(self, session_present: bool) -> None:
        for reader in self._readers.values():
            reader.on_connected()

    def on_link_up(self) -> None:
        if not self.clean_session:
            self._durability.save_session()
        for reader in self._readers.values():
            reader.on_link_up()
        for gate in self._gates.values():
            gate.show_first()  # the outage has invalidated it
        for station in self.stations.values():
            self._presume_up(station)

    def before_disconnect(self) -> None:
        for reader in self._readers.values():
            reader.before_disconnect()

    def on_messages(self, messages: list[Message]) -> None:
        self._durability.apply(messages, self._apply)

    def _apply(self, messages: list[Message]) -> None:
        stamp = times.now()
        self._browser.note(messages, stamp)
        known_route = self._routes.get
        for message in messages:
            (known_route(message[0]) or self._find_route(message[0]))(message, stamp)
        self.counters["received"] += len(messages)

    def on_oversized(self, topic: str, size: int) -> None:
        limit = self.config.max_packet_size
        self.last_error = f"skipped {size} bytes on {topic[:200]}: max_packet_size is {limit}"
        self.log.warning("a message is too large; %s", self.last_error)
        for reader in self._readers.values():
            reader.on_oversized(topic)
        station = self.station_for(topic)
        if station is not None and station in self._receivers:
            station.invalidate_points("the last message was past max_packet_size", times.now())

    def _presume_up(self, station: MqttStation) -> None:
        """Behind a broker, a device counts as there unless something says that it is not."""
        if station in self._wills.dead:
            self._wills.bury(station)
        elif not self._reader_of(station).awaits_sign_of_life(station):
            station.mark_up()

    # Payload formats.

    def _compile_readers(self) -> None:
        by_type: dict[str, list[MqttStation]] = {
            payload_type: [] for payload_type in (*self._readers, *self.config.payload_types)
        }
        for station in self.stations.values():
            by_type.setdefault(self._payload_type(station), []).append(station)
        for payload_type, stations in by_type.items():
            if payload_type not in self._readers:
                self._readers[payload_type] = load_format(payload_type).open(self._format_context)
            self._readers[payload_type].compile(stations)

    def _payload_type(self, station: MqttStation) -> str:
        return station.config.payload_type or self.config.payload_type

    def _reader_of(self, station: MqttStation) -> Reader:
        return self._readers[self._payload_type(station)]

    # Routes.

    def _subscriptions(self) -> dict[str, int]:
        filters = self.config.topic_filter
        needed = [topic for each in self._readers.values() for topic in each.needed_topics()]
        uncovered = [
            topic
            for topic in (*self._wills.by_topic, *needed)
            if not any(filter_matches(topic_filter, topic) for topic_filter in filters)
        ]
        return dict.fromkeys((*filters, *uncovered), self.config.subscribe_qos)

    def _receiver_for(self, station: MqttStation) -> Receive | None:
        receive = self._reader_of(station).receiver_for(station)
        if receive is None:
            return None
        if _is_gated(station):
            gate = self._gates.setdefault(station, Gate(self._room, receive))
            gate.show, receive = receive, gate.offer
        if station.config.station_will_topic is not None:
            receive = partial(self._receive_unless_dead, station, receive)
        return receive

    def _find_route(self, topic: str) -> Receive:
        station, is_final = self._router.route(topic)
        receive = self._receivers.get(station) if station is not None else None
        claims = (reader.route(topic) for reader in self._readers.values())
        if claimed := next(filter(None, claims), None):
            is_also_plain = receive and station and station.config.address != OTHER_TOPICS
            receive = partial(_receive_twice, claimed, receive) if is_also_plain else claimed
        elif topic in self._wills.by_topic:
            receive = partial(self._receive_on_will_topic, station, receive)
        elif station is None and self.config.discover:
            receive = self._discover_station
        receive = receive or self._count_unrouted
        if is_final and len(topic) <= _LONGEST_CACHED_TOPIC:
            if len(self._routes) >= self.config.max_cached_topics:
                self.counters["topic_cache_resets"] += 1
                self._routes.clear()
            self._routes[topic] = receive
        return receive

    def _discover_station(self, message: Message, stamp: int) -> None:
        topic = message[0]
        is_usable = topic != OTHER_TOPICS and len(topic) <= _LONGEST_CACHED_TOPIC
        station = None
        if is_usable and self._readers[self.config.payload_type].deserves_a_station(message):
            station = self.discoverer.station(topic, MqttStationConfig(address=topic))
        if station is None or (receive := self._receiver_for(station)) is None:
            self._count_unrouted(message, stamp)
            return
        self._addressed[topic] = station
        self._routes[topic] = self._receivers[station] = receive
        receive(message, stamp)

    def _count_unrouted(self, message: Message, stamp: int) -> None:
        self.counters["unrouted"] += 1

    def _receive_unless_dead(
        self, station: MqttStation, receive: Receive, message: Message, stamp: int
    ) -> None:
        if station in self._wills.dead:
            if message[3] & RETAIN:  # the broker's memory of a device is no sign of life
                return
            self._wills.dead.discard(station)
        receive(message, stamp)

    def _receive_on_will_topic(
        self, station: MqttStation | None, receive: Receive | None, message: Message, stamp: int
    ) -> None:
        buried = self._wills.apply(message)
        for each in self._wills.by_topic[message[0]]:
            if gate := self._gates.get(each):  # older messages are yet to be shown
                gate.when_drained = partial(self._wills.bury, each) if each in buried else None
        if receive is not None and station not in buried:
            receive(message, stamp)

    def _on_slow_expression(self, address: str) -> None:
        self.complain(
            "slow_expressions",
            "the address %s took too long on a topic and was taken as not matching; simplify it",
            address,
        )


def _receive_twice(first: Receive, second: Any, message: Message, stamp: int) -> None:
    first(message, stamp)
    second(message, stamp)


def _is_gated(station: MqttStation) -> bool:
    return station.active and any(point.config.role is Role.ACK_ID for point in station.points)

"""`protocol: mqtt`: stations behind a broker."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NoReturn

from kom import times
from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.discovery import Discoverer
from kom.line import Line, LineContext
from kom.replays import this_moment
from kom.values import Value
from kom.writes import Delivery
from lines.mqtt import outputs
from lines.mqtt.broker_line import BrokerLine
from lines.mqtt.browse import MqttBrowser
from lines.mqtt.checks import check_line
from lines.mqtt.client import Endpoint, Message, Will
from lines.mqtt.coverage import Coverage
from lines.mqtt.dispatch import Dispatcher
from lines.mqtt.durability import Durability
from lines.mqtt.expressions import escaped
from lines.mqtt.format_registry import load_format
from lines.mqtt.formats import FormatContext, Reader
from lines.mqtt.gate import HoldingRoom
from lines.mqtt.payloads import encode_text
from lines.mqtt.receiver import MqttPoint, MqttStation
from lines.mqtt.settings import (
    MqttLineConfig,
    MqttPointConfig,
    MqttStationConfig,
    PayloadType,
    Role,
    inherited,
)

_REFUSED = "the broker has refused the subscription to its topic"
_UNSUBSCRIBED = "no topic_filter covers its topic"


class MqttLine(BrokerLine[MqttLineConfig, MqttStationConfig, MqttPointConfig]):
    line_settings = MqttLineConfig
    station_settings = MqttStationConfig
    point_settings = MqttPointConfig
    live_settings = BrokerLine.live_settings | {
        *("topic_filter", "subscribe_qos", "publish_qos", "publish_retain", "missing"),
        *("time_field_name", "time_mask", "time_zone", "ignore_missing_time"),
        *("report_unknown_metrics", "reorder_timeout", "rebirth_cooldown", "max_discovered"),
    }
    identity_settings = BrokerLine.identity_settings | {
        "station_will_topic",
        "station_will_payload",
    }

    def __init__(self, name: str, config: MqttLineConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self._durability = Durability(context.store, name, self.client, not self.clean_session)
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
            expect_echo=lambda topic, payload: self._dispatcher.expect_echo(topic, payload),
        )
        self._readers: dict[str, Reader] = {}
        """By payload type. One that has been needed stays, with what it has learnt."""
        self._browser = MqttBrowser(self._format_context, self._readers)
        room = HoldingRoom(self, self.client)
        self._dispatcher = Dispatcher(self._format_context, self._readers, room)
        self._filters: dict[str, int] = {}
        self._listening: dict[MqttStation, tuple[MqttPoint, ...]] = {}
        """The points of each active station, as they were at the last `compile`."""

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

    def take_over_from(self, predecessor: Line) -> None:
        assert isinstance(predecessor, MqttLine)
        theirs, ours = predecessor._dispatcher, self._dispatcher
        ours.retained, ours.echoes = theirs.retained, theirs.echoes
        ours.retained_commands = theirs.retained_commands
        if not self.clean_session:  # so that filters which have been dropped are ended
            self.client.state.subscribed.update(predecessor.client.state.subscribed)

    def compile(self) -> None:
        stations = self.stations.values()
        for station in stations:
            station.expect_data_within(station.config.timeout)
        self._dispatcher.compile_routes(stations)
        self._compile_readers()
        before, self._filters = self._filters, self._subscriptions()
        self._dispatcher.compile_receivers(Coverage(self._filters))
        self.client.set_subscriptions(self._filters, required=self._needs_messages())
        known, self._listening = self._listening, {s: tuple(s.points) for s in stations if s.active}
        if self._filters != before:
            self._dispatcher.retained.expect_again()
        if not self.client.connected:
            return
        # Where KOM was not listening, it asks again.
        coverage = Coverage(each for each in self._filters if each in before)
        changed = (s for s, points in self._listening.items() if known.get(s) != points)
        topics = (topic for station in changed for topic in self._topics_to_refill(station))
        if filters := {each for topic in topics for each in coverage.filters_for(topic)}:
            self._dispatcher.ask_again(sorted(filters))
        if self.connected:
            self._review_stations()
            for gate in self._dispatcher.gates.values():
                gate.show_again()

    def link_down(self, reason: str) -> None:
        super().link_down(reason)
        self._dispatcher.on_link_down()
        for reader in self._readers.values():
            reader.on_link_down(f"link down: {reason}")

    def browser(self) -> MqttBrowser:
        return self._browser

    def station_for(self, topic: str) -> MqttStation | None:
        return self._dispatcher.station_for(topic)

    async def run(self) -> NoReturn:
        if not self.clean_session:
            self._durability.restore_session()
        try:
            await super().run()
        finally:
            if self.client.state.abandoned and not self.clean_session:
                self._durability.save_session()

    async def write(self, point: MqttPoint, raw: Value) -> Delivery:
        station, role = point.station, point.config.role
        if role is Role.METRIC and not point.config.publishes:
            return await self._dispatcher.reader_of(station).write(point, raw)
        command = self.track_write(point)
        if role is Role.OUT_TOPIC:
            outputs.check_written_topic(raw)
            return Delivery.CONFIRMED
        if role is Role.ACK_ID:
            self._dispatcher.gates[station].acknowledge(raw)
            return Delivery.CONFIRMED
        setting = partial(inherited, station.config, self.config)
        topic = outputs.topic_for(point)
        qos, retain = setting("publish_qos"), setting("publish_retain")
        payload = encode_text(outputs.payload_for(point, raw), setting("payload_encoding"))

        def on_sent() -> None:
            command.mark_sent()
            self._dispatcher.expect_echo(topic, payload, is_retained=retain)

        if qos == 2 and not self.clean_session:
            await self._durability.reserve_packet_id()
        await self.client.command(topic, payload, qos, retain, on_sent, deadline=command.deadline)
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
        self._dispatcher.on_connected(session_present)
        self._durability.on_connected(session_present)
        for reader in self._readers.values():
            reader.on_connected()

    def on_link_up(self) -> None:
        if not self.clean_session:
            self._durability.save_session()
        for reader in self._readers.values():
            reader.on_link_up()
        self._review_stations()
        for gate in self._dispatcher.gates.values():
            gate.show_again()

    def on_subscribed(self) -> None:
        if self.connected:
            self._review_stations()

    def before_disconnect(self) -> None:
        for reader in self._readers.values():
            reader.before_disconnect()

    def on_messages(self, messages: list[Message]) -> None:
        self._durability.apply(messages, self._apply)

    def _apply(self, messages: list[Message]) -> None:
        now = this_moment()
        self._browser.note(messages, now.stamp)
        self._dispatcher.apply(messages, now)

    def on_oversized(self, topic: str, size: int) -> None:
        limit = self.config.max_packet_size
        self.last_error = f"skipped {size} bytes on {topic[:200]}: max_packet_size is {limit}"
        self.log.warning("a message is too large; %s", self.last_error)
        for reader in self._readers.values():
            reader.on_oversized(topic)
        self._dispatcher.on_oversized(topic)

    # Who can be heard.

    def _review_stations(self) -> None:
        """Behind a broker, a device counts as there unless something says that it is not."""
        wanted, refused = Coverage(self._filters), self.client.refused_filters
        granted = Coverage(self._filters.keys() - refused)
        self._dispatcher.mind_the_coverage(granted, _REFUSED if refused else _UNSUBSCRIBED)
        for reader in self._readers.values():
            reader.on_coverage(granted.covers)
        for station in self._listening:
            address, will_topic = self._address_to_hear(station), station.config.station_will_topic
            if will_topic is not None and not granted.covers(will_topic):
                template = "station %s: its will cannot be heard, as the broker refuses %s"
                self.complain("warnings", template, station.name, will_topic)
            if address is not None and not granted.filters_for(address):
                reason = _REFUSED if wanted.filters_for(address) else _UNSUBSCRIBED
                if station.error != reason:
                    station.interrupt(reason, times.now())
            elif station.error is not None and not self._awaits_sign_of_life(station):
                station.presume_up()

    def _awaits_sign_of_life(self, station: MqttStation) -> bool:
        return not station.gone and self._dispatcher.reader_of(station).awaits_sign_of_life(station)

    def _address_to_hear(self, station: MqttStation) -> str | None:
        """None for a station that only writes, or whose format has topics of its own."""
        config = station.config
        reads = inherited(config, self.config, "discover") or any(
            point.config.is_received for point in station.points
        )
        is_plain = not load_format(self._payload_type(station)).has_own_topics
        return config.address if reads and is_plain else None

    def _topics_to_refill(self, station: MqttStation) -> Iterable[str]:
        if any(point.may_refill and point.config.is_received for point in station.points):
            yield from filter(None, [self._address_to_hear(station)])
        if station.error is not None and station.config.station_will_topic is not None:
            yield escaped(station.config.station_will_topic)

    def _needs_messages(self) -> bool:
        stations = self.stations.values()
        reads = (point.config.is_received for station in stations for point in station.points)
        watches = (s.config.station_will_topic or s.config.discover for s in stations)
        is_host = self.config.discover or self.config.sparkplug_host_id
        return bool(not stations or is_host or any(watches) or any(reads))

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

    def _subscriptions(self) -> dict[str, int]:
        filters = self.config.topic_filter
        needed = [topic for each in self._readers.values() for topic in each.needed_topics()]
        covers = Coverage(filters).covers
        uncovered = [
            each for each in (*self._dispatcher.wills.by_topic, *needed) if not covers(each)
        ]
        return dict.fromkeys((*filters, *uncovered), self.config.subscribe_qos)

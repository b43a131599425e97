"""`protocol: mqtt`: stations behind a broker."""

from collections.abc import Iterable
from functools import partial

from kom import times
from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.errors import WriteFailed
from kom.line import LineContext
from kom.values import Value
from kom.writes import Delivery
from lines.mqtt import outputs
from lines.mqtt.broker_line import BrokerLine
from lines.mqtt.checks import check_line
from lines.mqtt.client import RETAIN, Endpoint, Message, Will, filter_matches
from lines.mqtt.gate import Gate, HoldingRoom, Receive
from lines.mqtt.payloads import encode_text
from lines.mqtt.receiver import MqttPoint, MqttStation, Receiver
from lines.mqtt.routing import Router
from lines.mqtt.settings import MqttLineConfig, MqttPointConfig, MqttStationConfig, Role, inherited
from lines.mqtt.wills import WILL_RECEIVED, Wills

_LONGEST_CACHED_TOPIC = 512


class MqttLine(BrokerLine[MqttLineConfig, MqttStationConfig, MqttPointConfig]):
    line_settings = MqttLineConfig
    station_settings = MqttStationConfig
    point_settings = MqttPointConfig

    def __init__(self, name: str, config: MqttLineConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self._room = HoldingRoom(self, self.client)
        self._gates: dict[MqttStation, Gate] = {}
        self._wills = Wills()

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        return check_line(definition)

    @property
    def clean_session(self) -> bool:
        return self.config.clean_session_flag

    def compile(self) -> None:
        stations = self.stations.values()
        for station in [each for each in self._gates if not _is_gated(each)]:
            self._gates.pop(station).discard_all()
        for station in stations:
            station.expect_data_within(station.config.timeout)
        self._wills.compile(stations)
        self._receivers = {each: self._receiver_for(each) for each in stations if each.active}
        addressed = {each.config.address: each for each in stations if each.config.address}
        self._router = Router(addressed, self._on_slow_expression)
        self._routes: dict[str, Receive] = {}
        self.client.set_subscriptions(self._subscriptions())

    def on_mode_changed(self, station: MqttStation) -> None:
        self.compile()
        if self.connected:
            station.mark_up()

    async def write(self, point: MqttPoint, raw: Value) -> Delivery:
        station, role = point.station, point.config.role
        if role is Role.OUT_TOPIC:
            outputs.check_written_topic(raw)
        elif role is Role.ACK_ID:
            self._gates[station].acknowledge(raw)
        else:
            setting = partial(inherited, station.config, self.config)
            topic = outputs.topic_for(point)
            payload = encode_text(outputs.payload_for(point, raw), setting("payload_encoding"))
            if station in self._wills.dead:
                raise WriteFailed(WILL_RECEIVED)
            await self.client.publish(
                topic, payload, setting("publish_qos"), setting("publish_retain")
            )
        return Delivery.CONFIRMED

    # Called by the client.

    def make_will(self, endpoint: Endpoint) -> Will | None:
        config = self.config
        if not config.will_flag or config.will_topic is None:
            return None
        payload = encode_text(config.will_message, config.payload_encoding)
        return Will(config.will_topic, payload, config.will_qos, config.will_retain)

    def on_link_up(self) -> None:
        for gate in self._gates.values():
            gate.show_first()  # the outage has invalidated it
        for station in self.stations.values():
            if station in self._wills.dead:
                self._wills.bury(station)
            else:
                station.mark_up()

    def on_messages(self, messages: list[Message]) -> None:
        stamp = times.now()
        known_route = self._routes.get
        for message in messages:
            (known_route(message[0]) or self._find_route(message[0]))(message, stamp)
        self.counters["received"] += len(messages)

    def on_oversized(self, topic: str, size: int) -> None:
        limit = self.config.max_packet_size
        self.last_error = f"skipped {size} bytes on {topic[:200]}: max_packet_size is {limit}"
        self.log.warning("a message is too large; %s", self.last_error)
        station, _ = self._router.route(topic)
        if station is not None and station.active:
            station.invalidate_points("the last message was past max_packet_size", times.now())

    # Routes.

    def _subscriptions(self) -> dict[str, int]:
        filters = self.config.topic_filter
        uncovered_wills = [
            topic
            for topic in self._wills.by_topic
            if not any(filter_matches(topic_filter, topic) for topic_filter in filters)
        ]
        return dict.fromkeys((*filters, *uncovered_wills), self.config.subscribe_qos)

    def _receiver_for(self, station: MqttStation) -> Receive:
        receive: Receive = Receiver(station).receive
        if _is_gated(station):
            gate = self._gates.setdefault(station, Gate(self._room, receive))
            gate.show, receive = receive, gate.offer
        if station.config.station_will_topic is not None:
            receive = partial(self._receive_unless_dead, station, receive)
        return receive

    def _find_route(self, topic: str) -> Receive:
        station, is_final = self._router.route(topic)
        receive = self._receivers.get(station) if station is not None else None
        if topic in self._wills.by_topic:
            receive = partial(self._receive_on_will_topic, station, receive)
        receive = receive or self._count_unrouted
        if is_final and len(topic) <= _LONGEST_CACHED_TOPIC:
            if len(self._routes) >= self.config.max_cached_topics:
                self.counters["topic_cache_resets"] += 1
                self._routes.clear()
            self._routes[topic] = receive
        return receive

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


def _is_gated(station: MqttStation) -> bool:
    return station.active and any(point.config.role is Role.ACK_ID for point in station.points)

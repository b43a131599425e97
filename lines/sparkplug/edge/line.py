"""The edge node's connection: its will, the primary host, and commands."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NoReturn

from kom.errors import BadValue
from kom.line import LineContext
from kom.stations import Station
from kom.table import glob_selector
from kom.uplink import Commands, chosen_points
from kom.values import quoted
from lines.mqtt.client import RETAIN, Endpoint, Message, Will
from lines.mqtt.uplink_line import UplinkLine
from lines.sparkplug.datatypes import datatype_of, read_value
from lines.sparkplug.edge.catalogue import Device
from lines.sparkplug.edge.delivery import Delivery, DeliveryContext
from lines.sparkplug.edge.node import NEXT_SERVER, death_certificate
from lines.sparkplug.edge.refusals import Refusals
from lines.sparkplug.edge.settings import EdgeConfig
from lines.sparkplug.state import parse_state
from lines.sparkplug.topics import REBIRTH, STATE_PREFIX, SourceId, parse_topic

HOST_PATIENCE = 10.0
"""How long one of several brokers may show no STATE at all, before the next is tried."""
_MOST_COMMAND_METRICS = 10_000
_RECONNECT_AFTER_REFUSAL = 0.1
_LONGEST_COMMIT = 10.0
_REFUSALS_STAND = 3600.0
"""After this long, a new connection tries again what a broker has refused."""


class EdgeLine(UplinkLine[EdgeConfig]):
    line_settings = EdgeConfig
    live_settings = UplinkLine.live_settings | {
        *("publish", "writable", "command_priority", "batch_interval", "backfill_rate")
    }

    def __init__(self, name: str, config: EdgeConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self._id = SourceId(config.group_id, config.edge_node_id)
        self._commands = Commands(self)
        self._bd_seq = 0
        self._delivery: Delivery | None = None
        self._host_is_online = asyncio.Event()
        self._host_stamp = 0
        self._refusals: dict[Endpoint | None, Refusals] = {}
        self._is_leaving = self._suspects_message = False
        topics = [self._id.topic("CMD"), self._id._replace(device="+").topic("CMD")]
        topics += [STATE_PREFIX + config.primary_host_id] if config.primary_host_id else []
        self.client.set_subscriptions(dict.fromkeys(topics, 1))

    @property
    def may_send(self) -> bool:
        return self.config.primary_host_id is None or self._host_is_online.is_set()

    @classmethod
    def references(cls, config: Any) -> Iterable[tuple[str, str]]:
        return chosen_points(config, "publish", "writable")

    def compile(self) -> None:
        super().compile()
        self.outbox.follow(glob_selector(*self.config.publish))
        if self._delivery is not None:
            self._delivery.reconsider()

    def make_will(self, endpoint: Endpoint) -> Will:
        """[topics-nbirth-bdseq-increment]: one more with every CONNECT, across restarts too."""
        memory, key = self.context.store.memory, f"bdSeq/{self.name}"
        self._bd_seq = (memory.get(key, -1) + 1) % 256
        memory.put(key, self._bd_seq)
        self._host_is_online.clear()
        self._host_stamp = 0
        return Will(self._id.topic("DEATH"), death_certificate(self._bd_seq), qos=1)

    def before_disconnect(self) -> None:
        """[operational-behavior-edge-node-intentional-disconnect-ndeath]"""
        if self._delivery is not None:
            self._is_leaving = True
            self.stop_delivering()
            self.client.publish_nowait(self._id.topic("DEATH"), death_certificate(self._bd_seq), 1)

    async def run(self) -> NoReturn:
        self._suspects_message = False
        try:
            await super().run()
        finally:
            if self._suspects_message:  # the broker is there, so narrow it down without delay
                self.client.keep_endpoint()
                self.early_retry = _RECONNECT_AFTER_REFUSAL

    def restate(self) -> None:
        if self._delivery is not None:
            self._delivery.restate()

    async def deliver(self) -> None:
        # No birth carries a bdSeq that a restart would repeat, unless the disk hangs.
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_COMMIT):
                await self.context.store.committed()
        if not self.may_send:
            self.log.info("waiting for the primary host %s", self.config.primary_host_id)
            self.error = f"waiting for the primary host {self.config.primary_host_id}"
            try:
                async with asyncio.timeout(HOST_PATIENCE if len(self.config.host) > 1 else None):
                    await self._host_is_online.wait()
            except TimeoutError:
                self._move_on("the primary host is not on this broker")
                return
            self.error = None
        context = DeliveryContext(
            config=lambda: self.config,
            table=self.table,
            outbox=self.outbox,
            next_records=self.next_records,
            client=self.client,
            may_send=lambda: self.may_send,
            counters=self.counters,
            refusals=self._refusals_of(self.client.endpoint),
            complain=lambda cause: self.complain("refused_by_broker", "%s", cause),
            set_aside=self.set_aside,
        )
        delivery = self._delivery = Delivery(context, self._bd_seq)
        self._is_leaving = False
        self.table.on_station_changed.append(self._on_station_changed)
        try:
            await delivery.run()
        finally:
            self._suspects_message = not self._is_leaving and delivery.sender.note_loss()
            self._delivery = None
            self.table.on_station_changed.remove(self._on_station_changed)

    def _refusals_of(self, broker: Endpoint | None) -> Refusals:
        known = self._refusals.get(broker)
        if known is None or 0 < known.learnt_at < time.monotonic() - _REFUSALS_STAND:
            known = self._refusals[broker] = Refusals()
        return known

    def _on_station_changed(self, station: Station | None) -> None:
        if self._delivery is not None:
            if station is not None:
                self._delivery.changed_stations.add(station)
            self.outbox.added.set()

    def _move_on(self, reason: str) -> None:
        self.client.skip_endpoint()
        self.client.drop(reason)

    def on_messages(self, messages: list[Message]) -> None:
        for topic, payload, _, flags in messages:
            if topic.startswith(STATE_PREFIX):
                self._on_state(topic, payload)
            elif flags & RETAIN:
                self._commands.refuse(topic, None, "a retained command is never carried out")
            elif parsed := parse_topic(topic):
                target, _ = parsed
                self._on_command(target, payload)
        self.counters["received"] += len(messages)

    def _on_state(self, topic: str, payload: bytes) -> None:
        state = parse_state(payload)
        if topic != f"{STATE_PREFIX}{self.config.primary_host_id}" or state is None:
            return
        if state.timestamp is None or state.timestamp < self._host_stamp:
            return  # [operational-behavior-edge-node-termination-host-offline-timestamp]
        was_online = self._host_is_online.is_set()
        if state.online:
            # A host that came back before the broker noticed it had gone has missed our births.
            if was_online and state.timestamp > self._host_stamp:
                self._request_birth()
            self._host_stamp = state.timestamp
            self._host_is_online.set()
        elif was_online or len(self.config.host) > 1:
            self._host_is_online.clear()
            self._move_on("the primary host is offline")

    def _request_birth(self) -> None:
        if self._delivery is not None:
            self._delivery.wants_birth = True
            self.outbox.added.set()

    def _on_command(self, target: SourceId, data: bytes) -> None:
        node = self._delivery.node if self._delivery is not None and self.may_send else None
        if target.of_node != self._id:
            return
        from lines.sparkplug.payloads import decode  # protobuf takes megabytes

        try:
            payload, _ = decode(data, self.config.max_packet_size, _MOST_COMMAND_METRICS)
        except BadValue as error:
            self.complain("bad_payloads", "a command for %s: %s", target, error)
            return
        for wire in payload.metrics:
            if wire.name in (REBIRTH, "Device Control/Rebirth"):
                if wire.boolean_value and node is not None:
                    self._request_birth()
            elif wire.name == NEXT_SERVER and target.device is None:
                if wire.boolean_value and node is not None:
                    self._move_on("a host asked for the next server")
            elif node is None:
                self._commands.refuse(_label(target, wire), _carried(wire), "the node is not born")
            else:
                self._write(target, node.catalogue.by_id.get(target.device or ""), wire)

    def _write(self, target: SourceId, device: Device | None, wire: Any) -> None:
        metrics = device.metrics if device else {}
        by_alias = (each for each in metrics.values() if each.alias == wire.alias)
        may_use_alias = self.config.use_aliases and not wire.name
        metric = next(by_alias, None) if may_use_alias else metrics.get(wire.name)
        try:
            if metric is None or metric.point is None:
                raise BadValue("there is no such metric")
            if wire.is_null or wire.is_historical:
                raise BadValue("it is null or historical")
            is_declared = wire.datatype or wire.WhichOneof("value") == "int_value"
            datatype = datatype_of(wire.datatype, wire) if is_declared else metric.datatype
            self._commands.start(metric.point, read_value(datatype, wire))
        except BadValue as error:
            name = metric.point.name if metric and metric.point else _label(target, wire)
            self._commands.refuse(name, _carried(wire), str(error))


def _label(target: SourceId, wire: Any) -> str:
    return f"the metric {quoted(wire.name or wire.alias)} of {quoted(str(target))}"


def _carried(wire: Any) -> object:
    """For the record of a refusal."""
    with suppress(BadValue):
        return read_value(datatype_of(wire.datatype, wire), wire)
    return None

"""The line: which settings hold, which broker to call, and what goes on without one."""

import asyncio
import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.errors import LinkError, WriteFailed, WriteRejected
from kom.line import LineContext
from kom.points import Point
from kom.uplink import Commands, chosen_points
from kom.values import Value
from kom.writes import Delivery
from lines.juconn.documents import node
from lines.juconn.fitting import Fitting
from lines.juconn.gateway import MODEL, Gateway
from lines.juconn.host_facts import HostFacts
from lines.juconn.lifecycle import LifeCycle
from lines.juconn.overrides import Overrides
from lines.juconn.realtime import Realtime
from lines.juconn.requests import Requests
from lines.juconn.session import Backlog, Session
from lines.juconn.settings import JuconnConfig
from lines.juconn.statements import ErrNo, Failure, Statements
from lines.juconn.status import SEND, STATION, Status, status_station
from lines.mqtt.client import Message, MqttClient
from lines.mqtt.uplink_line import UplinkLine

_MOVING = "changing to the settings that the portal has given"


class JuconnLine(UplinkLine[JuconnConfig]):
    """`config` is the file's; `settings` has the portal's database on top of it."""

    line_settings = JuconnConfig
    outbox_suffix = ".messages"
    live_settings = UplinkLine.live_settings | {
        *MODEL,
        *("tixml_braces", "readable", "writable", "command_priority", "allow_set_config"),
    }

    def __init__(self, name: str, config: JuconnConfig, context: LineContext) -> None:
        key, store = f"juconn/{name}/{config.serial_number}", context.store
        gateway = self.gateway = Gateway(
            LifeCycle(config, store.memory, key),
            Overrides(store.memory, key),
            context.table,
            HostFacts(context.state_dir),
            log=logging.getLogger(f"line.{name}"),
            complain=self.complain,
            reconsider=self.reconsider,
        )
        super().__init__(name, config, context)  # which asks for `broker_settings`
        self.options_in_use = self.client_options()
        self.realtime = Realtime(gateway, self.outbox, store, key)
        self._fitting = Fitting(gateway)
        self.sender.shrink = self._fitting.shrink
        self.sender.needs_witness = False  # the accepted init is one, at QoS 0 too
        statements = Statements(gateway, Commands(self), context.writer, self.realtime, store)
        receipts = store.receipts_of(name)
        self.requests = Requests(gateway, statements, receipts, store.committed, self.counters)
        self._session: Session | None = None
        self._model_changed = asyncio.Event()

    @classmethod
    def expand(cls, definition: LineDefinition) -> Iterable[Finding]:
        definition.stations[STATION] = status_station(start=definition.config.start)
        return ()

    @classmethod
    def references(cls, config: Any) -> Iterator[tuple[str, str]]:
        yield from chosen_points(config, "writable")
        for place, section in enumerate(config.realtime):
            for name, sensor in section.sensors.items():
                for source in filter(None, (sensor.point, sensor.lng)):
                    if not source.startswith("/"):
                        yield f"realtime.{place}.sensors.{name}", source

    def compile(self) -> None:
        super().compile()
        self.gateway.adopt(self.config, Status(self.stations[STATION]))

    @property
    def settings(self) -> JuconnConfig:
        return self.gateway.settings

    @property
    def broker_settings(self) -> JuconnConfig:
        return self.gateway.broker_settings

    def reconsider(self) -> None:
        """Something may have changed: wake whoever follows it."""
        self.outbox.added.set()
        self._model_changed.set()

    def restate(self) -> None:
        self.realtime.restate()

    async def write(self, point: Point, raw: Value) -> Delivery:
        connector = self.config.connector
        try:
            if point.short_name == SEND:
                statement = node("CloudSendRealtimeData", _=f"{connector},{raw}")
                await self.requests.statements.run(statement)
            elif raw == "Secretfile":
                await self.requests.statements.run(node("Reset", _=raw))
            elif raw == STATION:
                self.gateway.overrides.forget_database()
                await self.context.store.committed()
            else:
                raise WriteRejected(f"write Secretfile for the ids, or {STATION} for the database")
        except Failure as failure:
            if failure.number is not ErrNo.NOT_STORED:
                raise WriteFailed(str(failure)) from None
            self.complain("warnings", "%s: %s", point.name, failure)
        finally:
            self.reconsider()
        return Delivery.CONFIRMED

    async def accompany(self) -> None:
        await self.context.store.committed()
        async with asyncio.TaskGroup() as group:
            group.create_task(self.requests.serve(self._publish))
            while True:
                self.gateway.refresh()
                sections = self.settings.realtime
                sampling = group.create_task(self.realtime.run())
                while sections == self.settings.realtime:
                    self._model_changed.clear()
                    await self._model_changed.wait()
                    async with self.gateway.changing:
                        self.gateway.refresh()
                sampling.cancel()

    async def run(self) -> NoReturn:
        await self.context.store.committed()
        while True:
            self._prepare_connection()
            try:
                await super().run()
            except LinkError as error:
                if str(error) != _MOVING:
                    raise
                self.link_down(_MOVING)
            finally:
                self._session = None

    def _prepare_connection(self) -> None:
        self.gateway.refresh()
        self.gateway.cycle.start_over()
        options = self.client_options()
        if options != self.options_in_use:
            self.options_in_use = options
            self.client = MqttClient(options, self, self.counters)
            self.follow_tracer()
        self._session = Session(
            self.gateway,
            self.requests,
            self.client,
            Backlog(
                self.outbox.added,
                self.next_records,
                self.send_in_order,
                self._fitting.payload,
                self.realtime.note_delivered,
            ),
            wanted_options=self.client_options,
            committed=self.context.store.committed,
            counters=self.counters,
        )
        self._session.subscribe()
        self.gateway.status.show_broker(options.endpoints[0], options)
        self.gateway.status.show_state("connecting")

    async def _publish(self, topic: str, payload: bytes, qos: int) -> None:
        """Through the client of the moment, which a change of broker replaces."""
        await self.client.publish(topic, payload, qos)

    async def deliver(self) -> None:
        assert self._session is not None
        await self._session.run()
        self.client.drop(_MOVING)

    def on_messages(self, messages: list[Message]) -> None:
        assert self._session is not None
        for message in messages:
            self._session.on_message(message)

    def on_oversized(self, topic: str, size: int) -> None:
        self.complain("malformed", "skipped %d bytes on %.200s (max_packet_size)", size, topic)

    def follow_tracer(self) -> None:
        self.client.trace = self._trace if self.tracer.enabled else None

    def _trace(self, row: str) -> None:
        """A database may hold passwords under any name."""
        self.tracer(re.sub(r"(?is)(SetConfig|passw|Plain).*", r"\1 ***", row))

    def link_down(self, reason: str) -> None:
        super().link_down(reason)
        self.gateway.status.show_state("not connected")

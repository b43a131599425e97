"""The line: which settings hold, which broker to call, and what goes on without one."""

import asyncio
import re
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.errors import LinkError, WriteFailed, WriteRejected
from kom.line import LineContext
from kom.points import Point
from kom.uplink import chosen_points
from kom.values import Value
from kom.writes import Delivery
from lines.juconn.cloudconn import BadDatabase
from lines.juconn.documents import node
from lines.juconn.host_facts import HostFacts
from lines.juconn.lifecycle import LifeCycle
from lines.juconn.overrides import Overrides
from lines.juconn.paths import Paths, Tree
from lines.juconn.realtime import Realtime
from lines.juconn.requests import Requests
from lines.juconn.session import Session
from lines.juconn.settings import JuconnConfig
from lines.juconn.statements import Failure
from lines.juconn.status import SEND, STATION, Status, status_station
from lines.mqtt.client import Message, MqttClient
from lines.mqtt.uplink_line import UplinkLine

_MOVING = "changing to the settings that the portal has given"
_MODEL = ("realtime", "controllers", "virtual_devices", "gateway_details", "data_format")


class JuconnLine(UplinkLine[JuconnConfig]):
    """`config` is the file's; `settings` has the portal's database on top of it."""

    line_settings = JuconnConfig
    outbox_suffix = ".messages"
    live_settings = UplinkLine.live_settings | {
        *_MODEL,
        *("tixml_braces", "readable", "writable", "command_priority", "allow_set_config"),
    }

    def __init__(self, name: str, config: JuconnConfig, context: LineContext) -> None:
        key, memory = f"juconn/{name}/{config.serial_number}", context.store.memory
        self.settings = config
        self.overrides = Overrides(memory, key)
        self.cycle = LifeCycle(config, memory, key)
        super().__init__(name, config, context)
        self.options_in_use = self.client_options()
        self.realtime, self.requests = Realtime(self, key), Requests(self)
        self.changing = asyncio.Lock()
        """Held while the portal's changes are made and answered."""
        self._facts = HostFacts(context.state_dir)
        self._paths: Paths | None = None
        self._session: Session | None = None
        self._model_changed = asyncio.Event()
        self._basis: object = None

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
        self.status = Status(self.stations[STATION])
        self._paths = None
        self.reconsider()

    # What holds now.

    @property
    def broker_settings(self) -> JuconnConfig:
        """A rollout always goes to the configured broker."""
        return (
            self.settings if self.cycle.is_rolling_out else self.overrides.assigned(self.settings)
        )

    @property
    def paths(self) -> Paths:
        if self._paths is None or self._paths.revision != self.table.revision:
            self._paths = Paths(self.table, self.config, self.status)
        return self._paths

    @property
    def units(self) -> dict[str, str | None]:
        sources = (each.source for one in self.settings.realtime for each in one.sensors.values())
        points = {name: self.table.get(name) or self.paths.point_at(name) for name in sources}
        return {name: point.config.unit for name, point in points.items() if point}

    @property
    def is_sampling(self) -> bool:
        """Before the rollout nobody is owed any data."""
        is_running = self.status.points["ProgramMode"].value == "Run"
        return is_running and self.status.station.active and self.cycle.identity is not None

    async def read_facts(self) -> Tree:
        return await asyncio.to_thread(self._facts.read, self.settings)

    # Changing it.

    def reconsider(self) -> None:
        """Something may have changed: wake whoever follows it."""
        self.outbox.added.set()
        self._model_changed.set()

    def refresh(self) -> None:
        basis = self.config, self.overrides.database
        if basis == self._basis:
            return
        self._basis, old = basis, self.settings
        try:
            self.settings = self.overrides.settings(self.config)
        except BadDatabase as error:
            self.settings = self.config
            self.complain("warnings", "ignoring the portal's stored database: %s", error)
        if self.settings is not self.config:
            self.log.warning(
                "the portal's CloudConn database takes the place of the file's settings"
            )
        self.cycle.config = self.settings
        keys = (*_MODEL, "gateway_id", "customer_id")
        if any(getattr(old, key) != getattr(self.settings, key) for key in keys):
            self.cycle.start_over()
        self.reconsider()

    def forget_identity(self) -> None:
        self.log.warning("the stored ids are deleted; a new rollout follows")
        self.cycle.forget_identity()
        self.overrides.forget_assignment()

    def set_program_mode(self, mode: str) -> None:
        self.log.warning("the portal has set the program mode to %s", mode)
        self.status.show(ProgramMode=mode)

    async def write(self, point: Point, raw: Value) -> Delivery:
        connector = self.config.connector
        try:
            if point.short_name == SEND:
                statement = node("CloudSendRealtimeData", _=f"{connector},{raw}")
                await self.requests.statements.run(statement)
            elif raw == "Secretfile":
                await self.requests.statements.run(node("Reset", _=raw))
            elif raw == STATION:
                self.overrides.forget_database()
                await self.context.store.committed()
            else:
                raise WriteRejected(f"write Secretfile for the ids, or {STATION} for the database")
        except Failure as failure:
            raise WriteFailed(str(failure)) from None
        finally:
            self.reconsider()
        return Delivery.CONFIRMED

    # Running.

    async def accompany(self) -> None:
        await self.context.store.committed()
        async with asyncio.TaskGroup() as group:
            group.create_task(self.requests.serve())
            while True:
                self.refresh()
                sections = self.settings.realtime
                sampling = group.create_task(self.realtime.run())
                while sections == self.settings.realtime:
                    self._model_changed.clear()
                    await self._model_changed.wait()
                    async with self.changing:
                        self.refresh()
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
        self.refresh()
        self.cycle.start_over()
        options = self.client_options()
        if options != self.options_in_use:
            self.options_in_use = options
            self.client = MqttClient(options, self, self.counters)
            self.follow_tracer()
        self._session = Session(self)
        self._session.subscribe()
        self.status.show_broker(options.endpoints[0], options)
        self.status.show_state("connecting")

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
        self.status.show_state("not connected")

"""`protocol: modbus`: a client that polls the stations on one bus or connection."""

import asyncio
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from kom.config.fields import Finding
from kom.config.model import LineConfig
from kom.config.site import LineDefinition
from kom.errors import LinkError
from kom.line import Line, LineContext, Scan
from kom.values import Value
from kom.writes import Delivery
from lines.modbus import load
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.ledger import Ledger
from lines.modbus.notation import resolve_addresses
from lines.modbus.output_checks import check_outputs
from lines.modbus.plan import Span
from lines.modbus.ports import Port, open_port
from lines.modbus.scan import scan
from lines.modbus.settings import ModbusLineConfig, ModbusPointConfig, ModbusStationConfig
from lines.modbus.written_bits import WrittenBits

if TYPE_CHECKING:
    from lines.modbus.outputs import Outputs
    from lines.modbus.poller import Poller
    from lines.modbus.pulse import Bus
    from lines.modbus.sunspec.finder import Finder


class ModbusLine(Line[ModbusLineConfig, ModbusStationConfig, ModbusPointConfig]):
    line_settings = ModbusLineConfig
    station_settings = ModbusStationConfig
    point_settings = ModbusPointConfig

    def __init__(self, name: str, config: ModbusLineConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self.devices: dict[str, Device] = {}
        """The active stations."""
        self._splits: dict[tuple[str, int], set[Span]] = {}
        self._poller: Poller | None = None
        self._written_bits = WrittenBits()
        self._ledger = Ledger(config)
        self._outputs: Outputs | None = None
        self._peers = deque([replace(config, host=h, port=p) for h, p in config.hosts] or [config])
        """The settings for each host alone, beginning with the one whose turn it is."""
        self._finder: Finder | None = None
        """Made for the first SunSpec station."""
        self._has_finder = asyncio.Event()

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        resolved, findings = resolve_addresses(definition)
        return [*findings, *load.check_stations(resolved), *check_outputs(resolved)]

    @classmethod
    def expand(cls, definition: LineDefinition) -> Iterable[Finding]:
        definition.stations.update(resolve_addresses(definition)[0].stations)
        findings = list(load.check_load(definition))
        if any(each.config.sunspec for each in definition.stations.values()):
            from lines.modbus.sunspec.definitions import check_stations

            findings += check_stations(definition)
        return findings

    def explain(self) -> Iterable[str]:
        yield from load.explain(self.devices.values(), self.config)
        yield from self._finder.explain() if self._finder else ()

    def scan(self, first: int | None, last: int | None, timeout: float | None) -> Scan:
        return scan(self.config, self.poller, first, last, timeout)

    def take_over_from(self, predecessor: Line) -> None:
        assert isinstance(predecessor, ModbusLine)
        if predecessor.config.peer == self.config.peer:
            self._written_bits = predecessor._written_bits
            if predecessor.config.tolerate == self.config.tolerate:
                self._ledger = predecessor._ledger
            self._outputs = predecessor._outputs
            if self._outputs is not None:
                self._outputs.pulses.bus = self._bus()
        if predecessor._finder is not None:
            self._need_finder().inherited = predecessor._finder.layouts()

    def compile(self) -> None:
        """Stations that have not changed keep their rhythm and their backoff."""
        if self._finder or any(each.config.sunspec for each in self.stations.values()):
            self._need_finder().update(self.stations)
        guards = self._finder.surveys if self._finder else {}
        before = dict(self.devices)
        self.devices.clear()  # in place, as the poller shares it
        known_splits, self._splits = self._splits, {}
        for name, station in self.stations.items():
            key = name, station.config.address
            splits = self._splits[key] = known_splits.get(key, set())
            if not station.active:
                continue
            if name in before and before[name].is_current(station):
                self.devices[name] = before.pop(name)
                continue
            self.devices[name] = Device(station, self.config, splits, guards.get(name))
            if self._poller is not None:
                self._poller.start(self.devices[name])
        for device in before.values():
            device.retire()

    def _need_finder(self) -> "Finder":
        if self._finder is None:
            from lines.modbus.sunspec.finder import Finder

            self._finder = Finder(self.config, self.poller, self.compile)
            self._has_finder.set()
        return self._finder

    async def accompany(self) -> None:
        await self._has_finder.wait()
        await self._need_finder().run(self.table)

    async def run(self) -> NoReturn:
        # Loading pymodbus takes a while on a small gateway, and `kom check` does without it.
        await asyncio.to_thread(import_module, "lines.modbus.outputs")
        from lines.modbus.poller import Poller

        port = await self._open_any()
        peer = self._peers[0]
        poller = self._poller = Poller(
            peer,
            port,
            self.devices,
            self.counters,
            self.tracer,
            self._written_bits,
            has_fallback=len(self._peers) > 1,
            ledger=self._ledger,
        )
        reason = "the line was closed"
        try:
            self.link_up(peer.peer)
            for device in sorted(self.devices.values(), key=lambda each: each.began_silence_at):
                poller.start(device)
            if self._finder is not None:
                self._finder.news.set()
            await poller.serve()
        except LinkError as error:
            reason = str(error)
            self._peers.rotate(-1)
            raise
        finally:
            self._poller = None
            poller.close(reason)

    async def _open_any(self) -> Port:
        causes: list[str] = []
        while len(causes) < len(self._peers):
            try:
                port = await open_port(self._peers[0])
            except LinkError as error:
                causes.append(str(error))
                self._peers.rotate(-1)
            else:
                for cause in causes:
                    self.complain("hosts_skipped", "%s; using the next host", cause)
                return port
        raise LinkError("; ".join(causes))

    async def write(self, point: ModbusPoint, raw: Value) -> Delivery:
        command = self.track_write(point)
        from lines.modbus.outputs import Outputs

        outputs = self._outputs = self._outputs or Outputs(self._bus())
        await outputs.write(self.poller(), self.devices[point.station.name], point, raw, command)
        return Delivery.CONFIRMED

    @property
    def wanted(self) -> bool:
        return super().wanted or (self._outputs is not None and self._outputs.pulses.are_owed)

    async def wind_down(self, successor: LineConfig | None) -> None:
        if self._outputs is not None:
            is_continued = isinstance(successor, ModbusLineConfig) and (
                successor.peer == self.config.peer
            )
            await self._outputs.pulses.wind_down(is_continued=is_continued)

    def _bus(self) -> "Bus":
        from lines.modbus.pulse import Bus

        return Bus(self.config, self.table, self.poller, self.complain, self.demand_changed.set)

    def poller(self) -> "Poller":
        if self._poller is None:
            raise LinkError(f"line {self.name} is down ({self.error or 'still connecting'})")
        return self._poller

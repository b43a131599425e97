"""The one task that uses a connection: writes first, then whatever has been due for longest."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from kom.commands import Command
from kom.errors import KomError, LinkError
from kom.log import Tracer
from lines.modbus.addresses import Table
from lines.modbus.channel import Channel
from lines.modbus.device import Device
from lines.modbus.pdu import Failure, NoReply, Request, is_from_device
from lines.modbus.ports import Port
from lines.modbus.read_back import ReadBacks
from lines.modbus.schedule import Schedule
from lines.modbus.settings import ModbusLineConfig, Transport
from lines.modbus.written_bits import WrittenBits

T = TypeVar("T")

WRITES_IN_A_ROW = 4
"""Then a read that is due gets a turn."""
_SILENCES_BEFORE_REOPENING = 3


@dataclass(slots=True, eq=False)
class Turn:
    """The bus, for as long as `use` takes. Giving up on `result` never interrupts it."""

    use: Callable[["Turn"], Awaitable[Any]]
    result: "asyncio.Future[Any]"
    asked_at: float


class Poller:
    def __init__(
        self,
        config: ModbusLineConfig,
        port: Port,
        devices: Mapping[str, Device],
        counters: Counter[str],
        tracer: Tracer,
        written_bits: WrittenBits | None = None,
    ) -> None:
        self._config, self._counters = config, counters
        self.devices = devices
        """The active stations, which the caller keeps up to date."""
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._writes: deque[Turn] = deque()
        self._probes: deque[Turn] = deque()
        self._current: Turn | None = None
        self._is_stream = config.kind in (Transport.TCP, Transport.RTU_OVER_TCP)
        self._silent_units: set[int] = set()
        self._silences = 0
        self._silent_since = -math.inf
        self.scans = 0
        self.schedule = Schedule(config)
        self.read_backs = ReadBacks(self.schedule, devices, self._news.set)
        self.written_bits = written_bits or WrittenBits()
        self.channel = Channel(config, port, counters, tracer, self._news.set)

    def start(self, device: Device) -> None:
        self.schedule.start(device, self._loop.time())
        self._news.set()

    async def turn(self, use: Callable[[Turn], Awaitable[T]], *, is_write: bool) -> T:
        turn = Turn(use, self._loop.create_future(), self._loop.time())
        queue = self._writes if is_write else self._probes
        queue.append(turn)
        self._news.set()
        try:
            outcome: T = await turn.result
        except asyncio.CancelledError:
            if turn in queue:
                queue.remove(turn)
            elif turn is self._current:
                self.channel.withdraw_write()
            raise
        return outcome

    async def serve(self) -> NoReturn:
        writes_in_a_row = 0
        while True:
            if not self.channel.is_clear():
                await self.channel.pause()
            now, read_at = self._loop.time(), self.schedule.next_time()
            waiting_since = min(read_at, self._probes[0].asked_at) if self._probes else read_at
            if self._writes and (writes_in_a_row < WRITES_IN_A_ROW or waiting_since > now):
                writes_in_a_row += 1
                await self._give(self._writes.popleft())
                continue
            writes_in_a_row = 0
            if waiting_since < read_at:
                await self._give(self._probes.popleft())
            elif read_at <= now:
                await self._poll(now)
            else:
                await self._idle(read_at)

    def close(self, reason: str) -> None:
        self.channel.close()
        self.read_backs.close()
        for turn in (self._current, *self._writes, *self._probes):
            if turn is not None and not turn.result.done():
                turn.result.set_exception(LinkError(reason))

    async def ask(self, device: Device, request: Request, command: Command | None = None) -> bytes:
        """One counted exchange, within a turn."""
        counters, channel = device.station.counters, self.channel
        if command is None:
            exchange = channel.exchange(device.unit, request, device.timeout)
        else:
            channel.check_in_time(request, command.deadline)
            exchange = channel.write(device.unit, request, device.timeout, command)
        counters["requests"] += 1
        try:
            data = await exchange
        except Failure as failure:
            device.count(failure)
            if is_from_device(failure):
                self._on_sign_of_life(device)
            raise
        counters["replies"] += 1
        self._on_sign_of_life(device)
        return data

    def _on_sign_of_life(self, device: Device) -> None:
        if device.failures or device.station.error is not None:
            self.schedule.on_sign_of_life(device, self._loop.time())

    async def _poll(self, began: float) -> None:
        device, block = self.schedule.take()
        try:
            data = await self.ask(device, block.request)
        except Failure as failure:
            if not block.is_retired:
                self.schedule.on_failure(device, block, failure, self._loop.time())
            if self._is_stream and isinstance(failure, NoReply):
                self._check_connection(device.unit)
            return
        if self.written_bits.unsettled and block.span.table is Table.HOLDING:
            self.written_bits.reported(device.unit, block.span.start, data)
        if not block.is_retired:
            block.apply(data)
            self._counters["received"] += 1
            self.schedule.on_reply(device, block, began, self._loop.time())

    def _check_connection(self, unit: int) -> None:
        """One silent unit says nothing of the connection. When all are, it may be half open."""
        if self.channel.heard_at > self._silent_since:
            self._silent_units.clear()
            self._silences = 0
        self._silent_since = self._loop.time()
        self._silent_units.add(unit)
        self._silences += 1
        polled = {device.unit for device in self.devices.values() if device.blocks}
        is_dead = self._silences >= _SILENCES_BEFORE_REOPENING and polled <= self._silent_units
        if is_dead and not self.scans:
            raise LinkError(
                f"no unit answers at {self._config.peer}: check the unit ids and the transport"
            )

    async def _give(self, turn: Turn) -> None:
        if turn.result.done():
            return
        self._current = turn
        try:
            outcome = await turn.use(turn)
        except LinkError:
            raise
        except KomError as error:
            if not turn.result.done():
                turn.result.set_exception(error)
        else:
            if not turn.result.done():
                turn.result.set_result(outcome)
        self._current = None

    async def _idle(self, until: float) -> None:
        self._news.clear()
        timer = None if until == math.inf else self._loop.call_at(until, self._news.set)
        try:
            await self._news.wait()
        finally:
            if timer is not None:
                timer.cancel()

"""The one task that uses a link: writes first, then whatever has been due for longest."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, TypeVar

from kom.commands import Command
from kom.errors import KomError, LinkError, WriteFailed
from kom.log import Tracer
from lines.modbus.channel import ECHOES, Channel
from lines.modbus.device import Device
from lines.modbus.ledger import Ledger
from lines.modbus.link import Link
from lines.modbus.pdu import Failure, HungUp, Request, is_from_device
from lines.modbus.ports import Port
from lines.modbus.proof import Adjourned
from lines.modbus.read_back import ReadBacks
from lines.modbus.reservations import Reservations
from lines.modbus.schedule import Schedule
from lines.modbus.settings import ModbusLineConfig
from lines.modbus.silence import Silence
from lines.modbus.written_bits import WrittenBits

T = TypeVar("T")

WRITES_IN_A_ROW = 4
"""Then a read that is due gets a turn."""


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
        *,
        has_fallback: bool = False,
        ledger: Ledger | None = None,
    ) -> None:
        self._config, self._counters = config, counters
        self.devices = devices
        """The active stations, which the caller keeps up to date."""
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._writes: deque[Turn] = deque()
        self._probes: deque[Turn] = deque()
        self._current: Turn | None = None
        self._silence = Silence(config, devices, has_fallback=has_fallback)
        self.scans = 0
        self.schedule = Schedule(config)
        self.read_backs = ReadBacks(self.schedule, devices, self._news.set)
        self.reservations = Reservations(self._news.set)
        self.written_bits = written_bits or WrittenBits()
        self.link = Link(config, port, counters, tracer, self._news.set, ledger or Ledger(config))
        self.link.proof.should_adjourn = self._holds_up_a_write

    @property
    def channel(self) -> Channel:
        """That of the latest connection, which may have ended. Requests go through `ask`."""
        return self.link.channel

    def start(self, device: Device) -> None:
        self.schedule.start(device, self._loop.time())
        self._news.set()

    async def turn(
        self, use: Callable[[Turn], Awaitable[T]], *, is_write: bool, is_urgent: bool = False
    ) -> T:
        turn = Turn(use, self._loop.create_future(), self._loop.time())
        queue = self._writes if is_write else self._probes
        queue.insert(0 if is_urgent else len(queue), turn)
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
        writes_in_a_row, is_woken = 0, False
        while True:
            if self._silence.failures and not self.scans:
                self._silence.check()
            if self.link.is_busy():
                await self.link.pause()
            now, read_at = self._loop.time(), self.schedule.next_time()
            if self.reservations.times:
                read_at = self.reservations.postpone(read_at, now)
            waiting_since = min(read_at, self._probes[0].asked_at) if self._probes else read_at
            if self._writes and (writes_in_a_row < WRITES_IN_A_ROW or waiting_since > now):
                writes_in_a_row, is_woken = writes_in_a_row + 1, False
                await self._give(self._writes.popleft())
                continue
            run_of_writes, writes_in_a_row = writes_in_a_row, 0
            if waiting_since < read_at:
                await self._give(self._probes.popleft())
            elif read_at <= now and not is_woken and self.link.needs_waking:
                # A write that comes meanwhile goes first, or it would need a connection of its own.
                await self.link.wake()
                writes_in_a_row, is_woken = run_of_writes, True
            elif read_at <= now:
                is_woken = False
                await self._poll(now)
            elif self.link.hang_ups.check_at <= now:
                await self._check_peer()
            else:
                await self._idle(min(read_at, self.link.hang_ups.check_at))

    def close(self, reason: str) -> None:
        self.channel.close()
        self.read_backs.close()
        for turn in (self._current, *self._writes, *self._probes):
            if turn is not None and not turn.result.done():
                turn.result.set_exception(LinkError(reason))

    async def ask(
        self,
        device: Device,
        request: Request,
        command: Command | None = None,
        last_check: Callable[[], None] = lambda: None,
    ) -> bytes:
        """One counted exchange, within a turn. `last_check` can call a write off by raising."""
        counters, link = device.station.counters, self.link
        if command is None:
            if self._current is not None:  # a write will carry this along
                link.ledger.forget_answer(device.unit, request)
            exchange = link.read(device.unit, request, device.timeout)
        else:
            await link.clear_way(device.unit, request, device.timeout, command.deadline)
            await self._prepare_write(request, command)
            last_check()
            exchange = link.write(device.unit, request, device.timeout, command)
        counters["requests"] += 1
        try:
            data = await exchange
        except Failure as failure:
            device.count(failure)
            if is_from_device(failure):
                self._on_sign_of_life(device)
            else:
                self._on_silence(device, failure)
            raise
        counters["replies"] += 1
        self._on_sign_of_life(device)
        return data

    async def _prepare_write(self, request: Request, command: Command) -> None:
        try:
            await self.link.prepare_write()
        except HungUp as failure:
            self._silence.on_failure(failure)
            raise WriteFailed(str(failure)) from None
        # Connecting takes time, in which the write may have been called off.
        if self._current is not None and self._current.result.done():
            raise WriteFailed("it was withdrawn")
        if self.channel.echoes:
            raise WriteFailed(ECHOES)
        self.channel.check_in_time(request, command.deadline)

    def _holds_up_a_write(self) -> bool:
        return self._current is None and bool(self._writes or self.reservations.times)

    def _on_silence(self, device: Device, failure: Failure) -> None:
        now = self._loop.time()
        if not self._silence.failures:
            device.began_silence_at = now
        self._silence.on_failure(failure)
        for witness in self._silence.witnesses():
            self.schedule.hurry(witness, witness.last_good or witness.likeliest_first()[0], now)

    def _on_sign_of_life(self, device: Device) -> None:
        self._silence.failures = 0
        if device.failures or device.station.error is not None:
            self.schedule.on_sign_of_life(device, self._loop.time())

    async def _poll(self, began: float) -> None:
        device, block = self.schedule.take()
        try:
            if block.far_factors is None:
                data, far = await self.ask(device, block.request), None
            else:
                data, far = await block.far_factors.around(block.request, partial(self.ask, device))
        except Adjourned:
            self.schedule.put_back(device, block)
            return
        except Failure as failure:
            if not block.is_retired:
                self.schedule.on_failure(device, block, failure, self._loop.time())
            return
        if self.written_bits.unsettled:
            self.written_bits.polled(device.unit, block.span, data)
        if not block.is_retired:
            if device.guard is None or device.guard.admits(block.span, data):
                block.apply(data, far)
            self._counters["received"] += 1
            self.schedule.on_reply(device, block, began, self._loop.time())

    async def _check_peer(self) -> None:
        """With a read, since a proxy accepts connections for a device that is gone."""
        self.link.hang_ups.on_checked()
        with suppress(HungUp):
            await self.link.reopen()
        for device in self.devices.values():
            if device.last_good is not None and not device.is_resting:
                self.schedule.hurry(device, device.last_good, self._loop.time())
                return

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

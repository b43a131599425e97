"""The end of one pulse: sent on time, and again until the device has confirmed it."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple

from kom import times
from kom.backoff import Backoff
from kom.commands import Command, Requester, record_write
from kom.errors import BadValue, KomError, LinkError, Outcome, WriteFailed
from kom.table import PointTable
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.poller import Poller, Turn
from lines.modbus.settings import ModbusLineConfig
from lines.modbus.target import Target
from lines.modbus.writing import Write

_RETRY_PAUSES = 0.2, 5.0
_LINK_WATCH = 0.05
_LONGEST_PDUS = 5, 253
_BY_PULSE = Requester("KOM", "pulse")


class Bus(NamedTuple):
    """What pulses need of their line."""

    config: ModbusLineConfig
    table: PointTable
    poller: Callable[[], Poller]
    """Raises LinkError."""
    complain: Callable[..., None]
    on_change: Callable[[], None]
    """The connection may have become needed, or needless."""


class _End(Write):
    def check_wanted(self) -> None:
        """It goes to where the start went, whatever has become of the station."""

    def read_back(self) -> None:
        """The pulse does that, for whichever point lies there by then."""

    async def _check_before_mask_write(self) -> None:
        """It needs no other bit, so no marker may keep the output on."""

    def _check_carried(self, registers: bytes) -> None:
        """Its start was checked, and a status that has changed since may not keep the output on."""


class Pulse:
    def __init__(self, start: Write, bus: Callable[[], Bus]) -> None:
        self.name = start.point.name
        self.ends_at = 0.0
        self.is_confirmed = False
        self._start, self._bus = start, bus
        self._loop = asyncio.get_running_loop()
        self._backoff = Backoff(*_RETRY_PAUSES)
        self._retry_at = 0.0
        self._is_over = False
        self._reservation = ExitStack()
        self._poller: Poller | None = None
        """That of the connection last seen."""

    def hurry(self) -> None:
        self._backoff.reset()
        self._retry_at = 0.0

    def reserve(self) -> None:
        """Keep the bus free for the end, on whichever connection there is."""
        poller, config = None, self._bus().config
        with suppress(LinkError):
            poller = self._bus().poller()
        if poller is self._poller:
            return
        self._poller = poller
        self.unreserve()
        if poller is not None:
            self.hurry()
            timeout = max((device.timeout for device in poller.devices.values()), default=0.0)
            drain = 0.0 if config.has_transaction_ids else config.quiet_period
            longest_read = timeout + drain + config.wire_time(*_LONGEST_PDUS)
            self._reservation.enter_context(poller.reservations.keep(self.ends_at, longest_read))

    def unreserve(self) -> None:
        self._reservation.close()

    async def end(self, on_ended: Callable[[], object]) -> None:
        while True:
            while (left := max(self.ends_at, self._retry_at) - self._loop.time()) > 0:
                await asyncio.sleep(min(left, _LINK_WATCH))
                self.reserve()
            command = Command(self._loop.time() + self._bus().config.write_timeout)
            command.is_tracked = True
            try:
                await self._try(command, on_ended)
            except KomError as error:
                self._report(command, error)
                self._retry_at = self._loop.time() + self._backoff.next_delay()
            else:
                return
            finally:
                self.unreserve()

    async def _try(self, command: Command, on_ended: Callable[[], object]) -> None:
        start, poller = self._start, self._bus().poller()
        resting = start.point.conversion.to_raw(False)
        end = _End(poller, self._device_in(poller), start.target, resting, command)
        end.may_use_mask &= self.is_confirmed  # or function 22 may be what went unanswered

        async def send(turn: Turn) -> None:
            if not self.is_confirmed:  # a device that lags may yet show the start
                start.note_written()
            await end.send(turn)
            if not turn.result.done():
                self._is_over = True
                on_ended()  # within the turn, so that the next one may start a pulse
                self._show(end)

        try:
            async with asyncio.timeout_at(command.deadline):
                await poller.turn(send, is_write=True, is_urgent=True)
        except TimeoutError:
            if not self._is_over:
                raise WriteFailed("write_timeout has passed") from None

    def _device_in(self, poller: Poller) -> Device:
        former = self._start.device
        current = poller.devices.get(former.station.name)
        if current is not None and current.unit == former.unit:
            return current
        former.retire()  # or its answer would set its reads going again
        return former

    def _show(self, end: Write) -> None:
        record_write(self.name, False, None, _BY_PULSE, Outcome.DONE)
        if (point := self._point()) is not None:
            end.poller.read_backs.follow(point, end.raw)
            point.expect_report()
            with suppress(BadValue):
                seconds = point.readback_timeout if point.is_read_back else None
                point.show_commanded(point.conversion.from_raw(end.raw), seconds)

    def _report(self, command: Command, error: KomError) -> None:
        if command.is_sent:
            outcome = command.failure(self.name, error).outcome
            record_write(self.name, False, None, _BY_PULSE, outcome, str(error))
        template = "the pulse of %s has not ended, and KOM keeps trying: %s"
        self._bus().complain("pulse_ends_failed", template, self.name, error)
        if (point := self._point()) is not None:
            point.invalidate(f"its pulse has not ended: {error}", times.now())

    def _point(self) -> ModbusPoint | None:
        """The point that shows the output, unless a reload has moved it or it is stopped."""
        point, bus = self._bus().table.get(self.name), self._bus()
        if point is None or not point.station.active:
            return None
        station = point.station.config
        place = Target(point, station.address, station.inherited(bus.config, "order")).place
        return point if place == self._start.place else None

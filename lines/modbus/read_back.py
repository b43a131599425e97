"""Reading an output after a write, whatever its poll rate, until the device shows the value."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress

from kom.errors import BadValue
from kom.points import Origin
from kom.values import Value
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Device
from lines.modbus.schedule import Schedule

_FIRST_PAUSE = 0.1


class ReadBacks:
    def __init__(
        self, schedule: Schedule, devices: Mapping[str, Device], on_due: Callable[[], None]
    ) -> None:
        self._schedule, self._devices, self._on_due = schedule, devices, on_due
        self._loop = asyncio.get_running_loop()
        self._timers: dict[ModbusPoint, asyncio.TimerHandle] = {}

    def follow(self, point: ModbusPoint, raw: Value) -> None:
        """At once, then after pauses that double, for the point's `readback_timeout`."""
        self.read(point)
        if timer := self._timers.pop(point, None):
            timer.cancel()
        if point.config.is_read_back:
            with suppress(BadValue):  # a marker for no value, which no reading will show
                self._look_later(point, point.conversion.from_raw(raw), 0.0)

    def read(self, point: ModbusPoint, *, is_urgent: bool = False) -> None:
        if device := self._devices.get(point.station.name):
            for block in device.blocks_over(point):
                self._schedule.hurry(device, block, self._loop.time(), is_urgent=is_urgent)
            self._on_due()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()

    def _look_later(self, point: ModbusPoint, written: Value, age: float) -> None:
        then = min(max(2 * age, _FIRST_PAUSE), point.readback_timeout)
        self._timers[point] = self._loop.call_later(then - age, self._look, point, written, then)

    def _look(self, point: ModbusPoint, written: Value, age: float) -> None:
        del self._timers[point]
        is_unread = point.origin is Origin.COMMANDED
        if point.valid and not is_unread and point.holds(written):
            return
        # On a crowded bus the written value would lapse while its read waits in line.
        self.read(point, is_urgent=is_unread and age >= point.readback_timeout / 4)
        if age < point.readback_timeout:
            self._look_later(point, written, age)

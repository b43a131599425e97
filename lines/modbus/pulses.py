"""The pulses of one line whose end is still owed."""

import asyncio
import logging
from functools import partial

from kom.errors import WriteFailed, WriteRefused
from kom.log import ON_RECORD
from lines.modbus.poller import Turn
from lines.modbus.pulse import Bus, Pulse
from lines.modbus.target import Place
from lines.modbus.writing import Write

STOP_WAIT = 5.0
"""A stop waits for a pulse that ends within these seconds, and cuts a longer one short."""
LAST_TRIES = 3.0
"""Seconds for which a stop then goes on trying an end that fails."""

log = logging.getLogger("write")


class Pulses:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self._loop = asyncio.get_running_loop()
        self._owed: dict[Place, tuple[Pulse, asyncio.Task[None]]] = {}
        self._not_starting = asyncio.Event()
        self._not_starting.set()

    @property
    def are_owed(self) -> bool:
        """A start under way counts, or stopping its station would close the link under it."""
        return bool(self._owed) or not self._not_starting.is_set()

    async def write(self, write: Write, seconds: float) -> None:
        resting, _ = write.target.encode(write.point.conversion.to_raw(False))
        use = self._end_early if write.data == resting else partial(self._start, seconds)
        await write.poller.turn(partial(use, write), is_write=True)

    async def wind_down(self, *, is_continued: bool) -> None:
        """`is_continued`: another line takes over the long pulses, and the ends that fail."""
        await self._not_starting.wait()
        now, waits = self._loop.time(), {}
        for pulse, task in self._owed.values():
            if pulse.ends_at > now + STOP_WAIT:
                if is_continued:
                    continue
                log.warning("the pulse of %s is cut short", pulse.name, extra=ON_RECORD)
                pulse.ends_at = now
            pulse.hurry()
            waits[task] = max(pulse.ends_at - now, 0)
        if waits:
            await asyncio.wait(waits, timeout=max(waits.values()) + LAST_TRIES)
        for place, (pulse, _) in [] if is_continued else list(self._owed.items()):
            log.error("%s may still be on: its pulse was not ended", pulse.name, extra=ON_RECORD)
            self._release(place)

    async def _start(self, seconds: float, write: Write, turn: Turn) -> None:
        if write.place in self._owed:
            raise WriteFailed("its last pulse has not ended yet")
        pulse = Pulse(write, lambda: self.bus)
        self._not_starting.clear()
        is_refused = False
        try:
            await write.send(turn)
            pulse.is_confirmed = True
        except WriteRefused:
            is_refused = True
            raise
        finally:
            if write.command.is_sent and not is_refused:
                pulse.ends_at = write.sent_at + seconds
                self._owed[write.place] = pulse, asyncio.create_task(self._end(pulse, write.place))
                pulse.reserve()
            self._not_starting.set()
            self.bus.on_change()

    async def _end(self, pulse: Pulse, place: Place) -> None:
        await pulse.end(partial(self._owed.pop, place))
        self.bus.on_change()

    async def _end_early(self, write: Write, turn: Turn) -> None:
        await write.send(turn)
        if write.command.is_sent and write.place in self._owed:
            self._release(write.place)

    def _release(self, place: Place) -> None:
        pulse, task = self._owed.pop(place)
        task.cancel()
        pulse.unreserve()
        self.bus.on_change()

"""Sending one station's frame: on a write, and then every cycle."""

import asyncio
import math
from collections.abc import Callable

from kom import times
from kom.commands import Command
from kom.errors import WriteFailed
from kom.values import Value
from lines.can.frames import shown_id
from lines.can.image import FrameImage
from lines.can.links.base import Link, Outgoing
from lines.can.links.departures import Departure
from lines.can.model import CanPoint, CanStation
from lines.can.reporting import Reporter

_RETRY_PAUSE = 0.005


class Sender:
    """It lasts as long as its station, which a reload replaces if the id or the layout changes."""

    def __init__(
        self,
        station: CanStation,
        usable_link: Callable[[], Link],
        write_timeout: Callable[[], float],
        reporter: Reporter,
    ) -> None:
        """`usable_link` raises WriteFailed while nothing can be sent."""
        self._station = station
        self._usable_link = usable_link
        self._write_timeout = write_timeout
        self._reporter = reporter
        self.image = FrameImage(station.config, ())
        self._turn = asyncio.Lock()
        self._last_sent = b""
        self._cycle: asyncio.Task[None] | None = None
        self._stops = 0

    def stop(self) -> None:
        """End the cycle, fail the writes that wait, and forget the frame."""
        self._stops += 1
        self.image.forget()
        if self._cycle is not None:
            self._cycle.cancel()
            self._cycle = None

    async def write(self, point: CanPoint, raw: Value, command: Command) -> None:
        """Returns when the frame has left."""
        config, stops = point.config, self._stops
        pattern = config.pattern_for(raw)
        command.will_send(config.as_sent(pattern))
        async with self._turn:
            try:
                data = await self._send_once(point, pattern, command, stops)
            except BaseException:
                if command.is_sent and stops == self._stops:
                    self.image.doubt(config.signal)
                raise
            if stops != self._stops:
                return
            self.image.wrote(config.signal, data, point.readback_timeout)
            self._last_sent = data
        if (period := self._station.config.cycle) and self._cycle is None:
            self._cycle = asyncio.create_task(self._repeat(period))

    async def _send_once(
        self, point: CanPoint, pattern: int, command: Command, stops: int
    ) -> bytes:
        while True:
            link = self._usable_link()
            async with link.turn():
                if stops != self._stops:
                    self._usable_link()
                    raise WriteFailed("sending was interrupted before the frame's turn came")
                data = self._frame_with(point, pattern)
                departure = await self._send(link, data, command)
            if departure is not None:
                await link.until_left(departure)
                return data
            await asyncio.sleep(_RETRY_PAUSE)

    def _frame_with(self, point: CanPoint, pattern: int) -> bytes:
        image, points = self.image, self._station.points
        if self._station.error is not None:
            image.drop_readings()
        image.inputs = {each.config.signal for each in points if not each.config.type.is_output}
        invalid = {each.config.signal for each in points if not each.valid}
        return image.with_signal(point.config.signal, pattern, invalid)

    async def _send(self, link: Link, data: bytes, command: Command) -> Departure | None:
        config, reporter = self._station.config, self._reporter
        frame = Outgoing(config.send_id, data, bool(config.fd), config.bitrate_switch)
        departure = await link.send(frame, command)
        reporter.counters["send_queue_full" if departure is None else "sent"] += 1
        if departure is not None and reporter.tracer.enabled:
            reporter.tracer(f"sent {shown_id(config.send_id)} {data.hex(' ')}")
        return departure

    async def _repeat(self, period: float) -> None:
        clock = asyncio.get_running_loop().time
        due = clock()
        failing_since: float | None = None
        departure: Departure | None = None
        while failing_since is None or clock() - failing_since < self._write_timeout():
            # Ticks stay on their grid; those missed are skipped, never sent in a burst.
            due += period * max(1, math.ceil((clock() - due) / period))
            await asyncio.sleep(due - clock())
            try:
                link = self._usable_link()
                async with self._turn, link.turn():
                    if departure is not None and departure.done() and departure.result():
                        break
                    command = Command(clock() + self._write_timeout())
                    departure = await self._send(link, self._last_sent, command)
            except WriteFailed:
                departure = None
            failing_since = (failing_since or clock()) if departure is None else None
        self._cycle = None
        self.stop()
        reason = "cyclic sending has stopped: the adapter takes no frames"
        self._reporter.complain("cycles_stopped", "station %s: %s", self._station.name, reason)
        for point in self._station.points:
            if point.config.type.is_output:
                point.invalidate(reason, times.now())

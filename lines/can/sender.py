"""Sending one station's frame: on a write, and then every cycle."""

import asyncio
import math
from collections.abc import Callable

from kom import times
from kom.errors import WriteFailed
from kom.values import Value
from kom.writes import Delivery
from lines.can.decoder import apply_pattern
from lines.can.frames import shown_id
from lines.can.image import FrameImage
from lines.can.links.base import Link, Outgoing
from lines.can.model import CanPoint, CanStation
from lines.can.reporting import Reporter

_RETRY_PAUSE = 0.005


class Sender:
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
        self._built_from = self._settings()
        inputs = [each.config.signal for each in station.points if not each.config.type.is_output]
        self.image = FrameImage(station.config, inputs)
        self._turn = asyncio.Lock()
        self._last_sent = b""
        self._cycle: asyncio.Task[None] | None = None
        self._stops = 0

    @property
    def is_current(self) -> bool:
        return self._built_from == self._settings()

    def stop(self) -> None:
        """End the cycle and fail the writes that wait. Only a new write sends again."""
        self._stops += 1
        if self._cycle is not None:
            self._cycle.cancel()
            self._cycle = None

    async def write(self, point: CanPoint, raw: Value) -> Delivery:
        station, config, stops = self._station, point.config, self._stops
        pattern = config.pattern_for(raw)
        async with self._turn:
            while True:
                self._usable_link()
                if stops != self._stops:
                    raise WriteFailed("the line or the station changed before the frame was sent")
                if station.error is not None:
                    self.image.drop_readings()
                data = self.image.with_signal(config.signal, pattern)
                if await self._send(data):
                    break
                await asyncio.sleep(_RETRY_PAUSE)
            self.image.sent(data)
            self._last_sent = data
        if stops != self._stops:
            return Delivery.APPLIED  # sent, but the point now belongs to the outage
        if station.config.cycle and self._cycle is None:
            self._cycle = asyncio.create_task(self._repeat(station.config.cycle))
        if isinstance(raw, str) or config.raw_in(pattern) == raw:
            return Delivery.CONFIRMED
        apply_pattern(point, pattern, times.now())
        return Delivery.APPLIED

    def _settings(self) -> list[object]:
        points = self._station.points
        return [self._station.config, *((each.config.signal, each.config.type) for each in points)]

    async def _send(self, data: bytes) -> bool:
        config, reporter = self._station.config, self._reporter
        frame = Outgoing(config.send_id, data, bool(config.fd), config.bitrate_switch)
        is_sent = await self._usable_link().send(frame)
        reporter.counters["sent" if is_sent else "send_queue_full"] += 1
        if is_sent and reporter.tracer.enabled:
            reporter.tracer(f"sent {shown_id(config.send_id)} {data.hex(' ')}")
        return is_sent

    async def _repeat(self, period: float) -> None:
        clock = asyncio.get_running_loop().time
        due = clock()
        failing_since: float | None = None
        while failing_since is None or clock() - failing_since < self._write_timeout():
            # Ticks stay on their grid; those missed are skipped, never sent in a burst.
            due += period * max(1, math.ceil((clock() - due) / period))
            await asyncio.sleep(due - clock())
            try:
                async with self._turn:
                    is_sent = await self._send(self._last_sent)
            except WriteFailed:
                is_sent = False
            failing_since = None if is_sent else failing_since or clock()
        self._cycle = None
        reason = "cyclic sending has stopped: the adapter takes no frames"
        self._reporter.complain("cycles_stopped", "station %s: %s", self._station.name, reason)
        for point in self._station.points:
            if point.config.type.is_output:
                point.invalidate(reason, times.now())

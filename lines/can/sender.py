"""Sending one station's frame: on a write, and then every cycle."""

import asyncio
import math
from collections.abc import Callable, Collection

from kom import times
from kom.commands import Command
from kom.errors import BadValue, WriteFailed
from kom.points import Origin
from kom.values import Value
from kom.writes import Delivery, Writer
from lines.can.frames import shown_id
from lines.can.gathering import Gathering, Waiting
from lines.can.image import Draft, FrameImage
from lines.can.links.base import Link, Outgoing
from lines.can.links.departures import Departure
from lines.can.model import CanPoint, CanStation
from lines.can.own_writes import OwnWrites
from lines.can.reporting import Reporter
from lines.can.signals import Signal

_RETRY_PAUSE = 0.005
_OUT_OF_LIMITS = "its last written value does not fit the new settings"


class Sender:
    """It lasts as long as its station, which a reload replaces if the id or the layout changes."""

    def __init__(
        self,
        station: CanStation,
        usable_link: Callable[[], Link],
        write_timeout: Callable[[], float],
        reporter: Reporter,
        own: OwnWrites,
        writer: Writer,
    ) -> None:
        """`usable_link` raises WriteFailed while nothing can be sent."""
        self._station = station
        self._usable_link = usable_link
        self._write_timeout = write_timeout
        self._reporter = reporter
        self._own, self._writer = own, writer
        self._gathering = Gathering(writer)
        self.image = FrameImage(station.config, (), own)
        self._turn = asyncio.Lock()
        self._last_sent = b""
        self._cycle: asyncio.Task[None] | None = None
        self._stops = 0

    def stop(self) -> None:
        """End the cycle, fail the writes that wait, and forget what the device has sent."""
        self._stops += 1
        self._gathering.drop_all("sending was interrupted")
        self.image.forget()
        if self._cycle is not None:
            self._cycle.cancel()
            self._cycle = None

    def review(self) -> None:
        """The settings may have changed: nothing goes out again that a write could not send."""
        self._gathering.drop_all("the line's stations have changed")
        for signal, pattern in list(self._own.patterns.items()):
            if signal not in self._station.config.layout:
                recut = [p for p in self._outputs() if p.config.signal.overlaps(signal)]
                if recut or any(map(signal.overlaps, self._station.config.layout)):
                    self._own.lose(signal)
                for point in recut:
                    self._disown(point.config.signal)
            elif not self._allows(signal, pattern):
                self._own.lose(signal)
                if self.image.known(signal) in (None, pattern) or self._is_repeated(signal):
                    self._disown(signal)
        if self._cycle is not None:
            self._show_carried(self.image.signals_in(self._last_sent))

    async def write(self, point: CanPoint, raw: Value, command: Command) -> Delivery:
        """Returns when the frame has left, or when the write waits for its neighbours' writes."""
        config, stops = point.config, self._stops
        pattern = config.pattern_for(raw)
        command.will_send(config.as_sent(pattern))
        joined: list[Waiting] = []
        async with self._turn:
            self._gathering.drop(config.signal, f"{point.name} has been written since")
            try:
                async with asyncio.timeout(None) as limit:
                    draft = await self._send_once(point, pattern, command, stops, joined, limit)
            except BaseException as error:
                for each in (point, *(each.point for each in joined)) if command.is_sent else ():
                    self.image.doubt(each.config.signal)
                for other in joined:
                    cause = f"it was to go with the write of {point.name}, which failed"
                    self._writer.abandon(other.point, cause, was_sent=command.is_sent)
                if isinstance(error, TimeoutError):
                    raise WriteFailed("time ran out for a write that was to go with it") from None
                raise
            if draft.lost:
                self._wait_for_neighbours(point, pattern, command, draft.lost)
                return Delivery.QUEUED
            for each in (point, *(each.point for each in joined)):
                self.image.wrote(each.config.signal, draft.data, each.readback_timeout)
            for other in joined:
                self._writer.settle(other.point)
                other.point.expect_report()
                _show(other.point, other.pattern)
            if stops != self._stops:
                self.image.forget()
                if not self._station.active:  # a successor's limits have not been applied to it
                    self._own.lose(config.signal)
                return Delivery.CONFIRMED
            self._last_sent = draft.data
            self._show_carried(draft.carried)
        if (period := self._station.config.cycle) and self._cycle is None:
            self._cycle = asyncio.create_task(self._repeat(period))
        if point.config is not config or point not in self._station.points:  # a reload meanwhile
            self.review()
        return Delivery.CONFIRMED

    async def _send_once(
        self,
        point: CanPoint,
        pattern: int,
        command: Command,
        stops: int,
        joined: list[Waiting],
        limit: asyncio.Timeout,
    ) -> Draft:
        """A draft with lost signals is not sent. `joined` gains the writes that go with it."""
        while True:
            link = self._usable_link()
            async with link.turn():
                if stops != self._stops:
                    self._usable_link()
                    raise WriteFailed("sending was interrupted before the frame's turn came")
                draft = self._draft(point, pattern, joined)
                if draft.lost and joined:
                    raise WriteFailed(self._lacking(draft.lost))
                if draft.lost:
                    return draft
                joined += self._gathering.take(draft.carried)
                if joined:
                    command.deadline = min(command.deadline, *(j.expiry.when() for j in joined))
                    limit.reschedule(command.deadline)
                departure = await self._send(link, draft.data, command)
            if departure is not None:
                self._own.lose(point.config.signal)  # for a successor, until the frame has left
                await link.until_left(departure)
                return draft
            await asyncio.sleep(_RETRY_PAUSE)

    def _draft(self, point: CanPoint, pattern: int, joined: list[Waiting]) -> Draft:
        image, points, outputs = self.image, self._station.points, self._outputs()
        if self._station.error is not None:
            image.drop_readings()
        image.inputs = {each.config.signal for each in points if not each.config.type.is_output}
        image.held = {each.config.signal for each in outputs if each.priority is not None}
        image.without_marker = {p.config.signal for p in outputs if p.config.largest_valid is None}
        image.outputs = {each.config.signal for each in outputs}
        invalid = {each.config.signal for each in points if not each.valid}
        offered = self._gathering.patterns() | {j.point.config.signal: j.pattern for j in joined}
        return image.draft(point.config.signal, pattern, invalid, offered)

    def _wait_for_neighbours(
        self, point: CanPoint, pattern: int, command: Command, lost: list[Signal]
    ) -> None:
        """Only where a refusal would refuse those neighbours' writes in turn."""
        if not self.image.is_lost(point.config.signal):
            raise WriteFailed(f"{self._lacking(lost)}; write it first")
        cause = f"{self._lacking(lost)}; write them all within write_timeout"
        self._gathering.add(point, pattern, command.deadline, cause)

    def _lacking(self, lost: list[Signal]) -> str:
        names = ", ".join(p.short_name for p in self._outputs() if p.config.signal in lost)
        return f"the frame also holds {names:.200}, whose commanded value is not known"

    def _outputs(self) -> list[CanPoint]:
        return [point for point in self._station.points if point.config.type.is_output]

    def _allows(self, signal: Signal, pattern: int) -> bool:
        configs = [each.config for each in self._outputs() if each.config.signal == signal]
        return not configs or any(config.allows(pattern) for config in configs)

    def _is_repeated(self, signal: Signal) -> bool:
        return self._cycle is not None and signal in self.image.signals_in(self._last_sent)

    def _disown(self, signal: Signal) -> None:
        if self._is_repeated(signal):
            self._end_cycle(f"the signal at {signal.bits} does not fit the new settings")
        self.image.doubt(signal)
        for point in self._outputs():
            if point.config.signal == signal and not point.is_read_back:
                point.invalidate(_OUT_OF_LIMITS, times.now())

    def _show_carried(self, signals: Collection[Signal]) -> None:
        """An earlier write that is on the bus again shows on its point again."""
        for point in self._outputs():
            pattern = self._own.patterns.get(point.config.signal)
            is_blank = not point.valid or point.origin is Origin.START
            is_carried = point.config.signal in signals and not point.is_read_back
            if pattern is not None and is_carried and is_blank:
                _show(point, pattern)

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
        self._end_cycle("the adapter takes no frames")

    def _end_cycle(self, cause: str) -> None:
        self.stop()
        reason = f"cyclic sending has stopped: {cause}"
        self._reporter.complain("cycles_stopped", "station %s: %s", self._station.name, reason)
        for point in self._outputs():
            point.invalidate(reason, times.now())


def _show(point: CanPoint, pattern: int) -> None:
    try:
        value = point.conversion.from_raw(point.config.as_sent(pattern))
    except BadValue as error:
        point.invalidate(str(error), times.now())
    else:
        point.show_commanded(value, point.readback_timeout if point.is_read_back else None)

"""A point: one value with its time, validity and origin."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from typing_extensions import TypeVar

from kom import times
from kom.config.model import PointConfig
from kom.conversion import conversion_of
from kom.errors import BadValue
from kom.values import CONVERTERS, Value, presented
from kom.watchdog import Watchdog

if TYPE_CHECKING:
    from kom.stations import Station

PointConfigT = TypeVar("PointConfigT", bound=PointConfig, default=Any)

Tap = Callable[["Point"], object]
"""Called inside the line's hot path after each change: it must be quick and must not raise."""

NO_VALUE_YET = "no value received yet"
NOT_REPORTED = "the device has not reported the written value"
_NEVER = -1
_ALMOST = 1 - 1e-9
"""In floats 0.3 - 0.2 is less than 0.1, and must still pass a deadband of 0.1."""


class Origin(StrEnum):
    LIVE = "live"
    RETAINED = "retained"
    """Any replay."""
    COMMANDED = "commanded"
    START = "start"
    SIMULATED = "simulated"


@dataclass(slots=True)
class _BeforeCommand:
    """What the point showed when a command left. It lasts until the device's next word."""

    value: Any
    reason: str | None
    origin: Origin | None
    timer: asyncio.TimerHandle | None = None


class PointState(NamedTuple):
    value: Any
    reason: str | None
    origin: Origin | None
    read_at: int


class PastSample(NamedTuple):
    point: "Point"
    value: Any
    reason: str | None
    time: int


class _HotSlots:
    """What every reading touches. In a base class, it shares a cache line with the header."""

    __slots__ = ("shortcut", "taps", "time", "value")


class Point(_HotSlots, Generic[PointConfigT]):
    """`time` is that of the latest reading; taps hear only of changes."""

    __slots__ = (
        "_before_command",
        "_read_at",
        "_watchdog",
        "config",
        "conversion",
        "may_refill",
        "origin",
        "pending",
        "priority",
        "reason",
        "short_name",
        "station",
    )

    def __init__(self, name: str, config: PointConfigT, station: "Station", time: int) -> None:
        self.short_name = name
        self.config = config
        self.station = station
        self.conversion = conversion_of(config)
        self.value: Any = None
        self.time = time
        self.reason: str | None = NO_VALUE_YET
        self.origin: Origin | None = None
        self.may_refill = True
        """It has had no reading, or lost one only to KOM's own outage: a replay may fill it."""
        self._read_at: int | None = _NEVER
        self._before_command: _BeforeCommand | None = None
        self.priority: int | None = None
        self.pending: Value | None = None
        """A written value that waits for a device that calls in."""
        self.taps: tuple[Tap, ...] = ()
        self.shortcut: type | None = None
        """While set, a live raw value of this type needs no conversion and no check."""
        self._watchdog = Watchdog(config.stale_after, self._expire) if config.stale_after else None
        self.take_start_value()

    @property
    def valid(self) -> bool:
        return self.reason is None

    @property
    def name(self) -> str:
        """`line.station.point`. Kept and indexed, it would be a fifth of a point's memory."""
        return f"{self.station.full_name}.{self.short_name}"

    @property
    def read_at(self) -> int:
        """The time of the last reading. Unlike `time`, no command or invalidation moves it."""
        return self.time if self._read_at is None else self._read_at

    @property
    def is_in_doubt(self) -> bool:
        return not self.valid and not self.may_refill

    @property
    def is_read_back(self) -> bool:
        return self.config.is_read_back or self.config.readback_timeout is not None

    @property
    def readback_timeout(self) -> float:
        seconds: float = self.config.readback_timeout or self.station.line.config.write_timeout
        return seconds

    # Readings.

    def update(self, raw: object, time: int, *, always_report: bool = False) -> None:
        """Take a live reading from the device. One that makes no sense invalidates the point."""
        if type(raw) is self.shortcut and (type(raw) is not float or raw - raw == 0):
            self.time = time
            if raw != self.value or always_report:
                self.value = raw
                for tap in self.taps:
                    tap(self)
            return
        if not self.station.active:
            return
        try:
            value: Any = self.conversion.from_raw(raw)
        except BadValue as error:
            self.invalidate(str(error), time)
            return
        if self.config.deadband:
            value = self.past_deadband(value)
        self.set(value, time, always_report=always_report)

    def past_deadband(self, value: Any) -> Any:
        """The value to show for a reading. Only an earlier reading can absorb a small change."""
        is_reading = self.reason is None and self._read_at is None
        return self.value if is_reading and self.config.deadband and self.holds(value) else value

    def holds(self, value: Any) -> bool:
        """Whether its last value, if it has one, is the same within the deadband."""
        if self.value is None or value == self.value:
            return True
        deadband = self.config.deadband
        return bool(deadband) and abs(value - self.value) < deadband * _ALMOST

    def update_past(self, raw: object, time: int, reason: str | None = None) -> None:
        """Pass on a sample from the device's own history. The live value stays as it is."""
        if not self.station.active or not self.taps:
            return
        value = None
        try:
            value = self.conversion.from_raw(raw) if reason is None else None
        except BadValue as error:
            reason = str(error)
        self.report_past(value, time, reason)

    def report_past(self, value: Any, time: int, reason: str | None = None) -> None:
        """The same for a value that is already of the point's type and scale."""
        if self.taps:
            self.station.line.table.report_past(PastSample(self, value, reason, time))

    def set(
        self, value: Value, time: int, *, always_report: bool = False, origin: Origin = Origin.LIVE
    ) -> None:
        """Store a reading that is already of the point's type and scale."""
        changed = always_report or value != self.value or self.reason is not None
        self.value = value
        self.time = time
        self.reason = self._read_at = None
        self.may_refill = self.may_refill and origin is Origin.SIMULATED
        if self._before_command is not None:
            self._drop_command()
        if origin is not Origin.LIVE:
            self.shortcut = None
        elif self.station.active:
            if self._watchdog is not None:
                self._watchdog.feed()
            elif not self.config.deadband:
                self.shortcut = self.conversion.native
        was, self.origin = self.origin, origin
        if changed:
            for tap in self.taps:
                tap(self)
        elif origin is not was:
            self.report_status()

    def refill(self, value: Value, time: int, heard_at: float, *, always_report: bool) -> bool:
        """Show a replayed value, whose age counts from `heard_at`. False if it is stale already."""
        if self._watchdog is not None:
            self._watchdog.feed_as_of(heard_at)
            if not self._watchdog.resume():
                self.remember(value, time)
                self._expire()
                return False
        value = self.past_deadband(value)
        self.set(value, time, always_report=always_report, origin=Origin.RETAINED)
        return True

    def remember(self, value: Value, time: int) -> None:
        """The latest value known, though too old to be valid."""
        if not self.valid:
            self.value, self.origin, self._read_at = value, Origin.RETAINED, time

    def take_start_value(self) -> None:
        """Unless it has been written or read since."""
        start = self.config.start_value
        if start is not None and self.origin in (None, Origin.START):
            mapped = self.config.value_map
            self.value = (
                mapped.accept(start) if mapped else CONVERTERS[self.config.type.kind](start)
            )
            self.reason, self.origin = None, Origin.START
        elif self.origin is Origin.START:
            self.value, self.reason, self.origin = None, NO_VALUE_YET, None

    def state(self) -> PointState:
        return PointState(self.value, self.reason, self.origin, self.read_at)

    def return_to(self, state: PointState) -> None:
        """Without telling anybody."""
        self.value, self.reason, self.origin, self._read_at = state

    def inherit(self, former: "Point") -> None:
        """From the point that a reload has replaced, and that had the same source."""
        self._read_at, self.may_refill = former.read_at, former.may_refill
        if self.config.is_local and former.origin is Origin.COMMANDED:
            self.value, self.reason, self.origin = former.value, None, former.origin
            self.report_status()
        elif former.origin not in (None, Origin.START) or former.is_in_doubt:
            # It has been read or written, so its start_value is out of date.
            is_alike = former.conversion is self.conversion
            self.value, self.origin = (former.value, former.origin) if is_alike else (None, None)
            self.restate(NO_VALUE_YET, self.time)

    # Losing a value.

    def invalidate(self, reason: str, time: int) -> None:
        """The point keeps its last value, and says why it cannot be trusted."""
        self.may_refill = self.may_refill and self._read_at == _NEVER
        if self._before_command is not None:
            self._drop_command()
        self.restate(reason, time)

    def interrupt(self, reason: str, time: int) -> None:
        """The same when only KOM's own outage is to blame, so that a replay can undo it."""
        is_intact = self.reason is None and self.origin is not Origin.COMMANDED
        self.may_refill = self.may_refill or is_intact
        self._drop_command()
        self.restate(reason, time)

    def distrust(self, reason: str, time: int) -> None:
        """The device may have changed unheard: nothing that it said before can restore this."""
        self.invalidate(self.reason or reason, time)
        self.may_refill = False

    def restate(self, reason: str, time: int) -> None:
        """Give another reason, without judging whose fault it is."""
        if reason == self.reason:
            return
        self._leave_reading()
        self.reason = reason
        self.time = time
        if self._watchdog is not None:
            self._watchdog.stop()
        self.report()

    # Commands.

    def expect_report(self) -> None:
        """A command is leaving: whatever the device says from now on outranks it."""
        if self._before_command is None:
            self._before_command = _BeforeCommand(self.value, self.reason, self.origin)
        self.shortcut = None

    def show_commanded(self, value: Value, seconds: float | None) -> bool:
        """For that long, or until the next reading. False if that has come already."""
        before = self._before_command
        if before is None and seconds is not None:
            return False
        self._drop_command()
        if before is not None and seconds is not None:
            self._before_command = before
            before.timer = asyncio.get_running_loop().call_later(seconds, self._revert, before)
        if self._watchdog is not None and self.station.active and not self.is_read_back:
            self._watchdog.feed()
        self._leave_reading()
        self.value, self.time, self.reason = value, times.now(), None
        self.origin, self.may_refill = Origin.COMMANDED, False
        self.report()
        return True

    def _revert(self, before: _BeforeCommand) -> None:
        self._before_command, written = None, self.value
        if not self.is_read_back and self.station.error is None:
            return
        reason = self.station.error or before.reason
        if self.is_read_back and (reason is not None or before.value != written):
            self.station.line.complain("commands_ignored", "%s: %s", self.name, NOT_REPORTED)
        if reason is not None:
            self.restate(NOT_REPORTED if reason == NO_VALUE_YET else reason, times.now())
        elif before.value == written:
            self.origin = before.origin
            self.report_status()
        else:
            self.value, self.origin, self.time = before.value, before.origin, times.now()
            self.report()

    def _drop_command(self) -> None:
        before, self._before_command = self._before_command, None
        if before is not None and before.timer is not None:
            before.timer.cancel()

    # Telling others.

    def report(self) -> None:
        for tap in self.taps:
            tap(self)

    def report_status(self) -> None:
        """The hold, origin or pending write has changed. That is no new sample for the store."""
        self.station.line.table.report_status(self)

    def describe(self) -> dict[str, Any]:
        """The POINT object of the HTTP API."""
        config = self.config
        described = {
            "name": self.name,
            "type": config.type,
            "value": presented(config.type.kind, self.value),
            "valid": self.reason is None,
            "reason": self.reason,
            "time": times.to_iso(self.time),
            "origin": self.origin,
            "unit": config.unit,
            "priority": self.priority,
        }
        if self.pending is not None:
            described["pending"] = presented(config.type.kind, self.pending)
        return described

    def _expire(self) -> None:
        self.invalidate(f"stale: no value for {self.config.stale_after:g} s", times.now())

    def _leave_reading(self) -> None:
        """`time` is about to mean something else."""
        self._read_at, self.shortcut = self.read_at, None


def update_points(points: Iterable[Point], raws: Iterable[Any], time: int) -> None:
    """`Point.update` for many points at once, and several times faster.

    The caller vouches that floats are finite, integers fit 64 bits and text is valid Unicode.
    """
    for point, raw in zip(points, raws):  # noqa: B905 - strict= costs a tenth of this loop
        if type(raw) is point.shortcut:
            point.time = time
            if raw != point.value:
                point.value = raw
                if point.taps:
                    for tap in point.taps:
                        tap(point)
        else:
            point.update(raw, time)

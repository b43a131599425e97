"""A station: one device on a line, with its state and its points."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from typing_extensions import TypeVar

from kom import times
from kom.clocks import DeviceClock
from kom.config.model import Mode, StationConfig
from kom.points import NO_VALUE_YET, Point, PointConfigT, PointState
from kom.watchdog import Watchdog

if TYPE_CHECKING:
    from kom.line import Line

StationConfigT = TypeVar("StationConfigT", bound=StationConfig, default=Any)

NOT_REACHED_YET = "not reached yet"


class StationState(StrEnum):
    ON = "StOn"
    OFF = "StOff"
    COMM_ERROR = "StCommErr"
    HARD_ERROR = "StHardErr"
    SIMULATED = "StSimul"


class Gone(NamedTuple):
    reason: str
    since: float
    """On the monotonic clock."""


class Station(Generic[StationConfigT, PointConfigT]):
    """The line reports `mark_up` and `mark_down`; the operator chooses the mode."""

    __slots__ = (
        "_before_simulation",
        "_clock",
        "_counters",
        "_hard_error_at",
        "_received",
        "_watchdog",
        "active",
        "config",
        "error",
        "full_name",
        "gone",
        "is_mode_persistent",
        "line",
        "mode",
        "name",
        "points",
    )

    def __init__(self, name: str, config: StationConfigT, line: "Line") -> None:
        self.name = name
        self.full_name = f"{line.name}.{name}"
        self.config = config
        self.line = line
        self.points: list[Point[PointConfigT]] = []
        self._counters: Counter[str] = Counter()
        self._received = 0
        self.mode = config.mode
        self.active = config.mode is Mode.ON
        """Whether the line may talk to the device and touch its points."""
        self.error: str | None = NOT_REACHED_YET
        self._hard_error_at = time.monotonic() + self._hard_error_after
        self._watchdog: Watchdog | None = None
        self._clock: DeviceClock | None = None
        self._before_simulation: dict[Point, PointState] = {}
        self.gone: Gone | None = None
        """The device's will or death. Only the device ends it, no event of KOM's own."""
        self.is_mode_persistent = False

    @property
    def counters(self) -> Counter[str]:
        if self._received:
            self._counters["received"] += self._received
            self._received = 0
        return self._counters

    @counters.setter
    def counters(self, counters: Counter[str]) -> None:
        self._counters, self._received = counters, 0

    @property
    def clock(self) -> DeviceClock:
        if self._clock is None:
            self._clock = DeviceClock()
        return self._clock

    @property
    def state(self) -> StationState:
        if not self.active:
            return StationState.OFF if self.mode is Mode.OFF else StationState.SIMULATED
        if self.error is None:
            return StationState.ON
        is_hard = time.monotonic() >= self._hard_error_at
        return StationState.HARD_ERROR if is_hard else StationState.COMM_ERROR

    def add_point(self, name: str, config: PointConfigT, stamp: int) -> Point[PointConfigT]:
        point = Point(name, config, self, stamp)
        self.points.append(point)
        if config.type.is_output:
            point.priority = self.real_hold(point)
        if not self.active:
            self._prepare_for_mode(point, stamp)
        self.line.table.add(point)
        return point

    def expect_data_within(self, seconds: float | None) -> None:
        """Go down by itself when `mark_up` is not called for that long."""
        watchdog = self._watchdog
        if seconds == (watchdog and watchdog.period):
            return
        self.stop_timers()
        if not seconds:
            self._watchdog = None
            return
        self._watchdog = watchdog or Watchdog(seconds, self._on_silence)
        self._watchdog.period = seconds
        if self.error is None and not self._watchdog.resume():
            self._on_silence()

    # What a protocol reports.

    def mark_up(self) -> None:
        """The device is there, right now. Its points stay invalid until each gets a reading."""
        if not self.active:
            self.gone = None
            return
        if self._watchdog is not None:
            self._watchdog.feed()
        if self.error is not None:
            self.gone = None
            self._come_up()

    def mark_received(self) -> None:
        """`mark_up`, and one more in the counter `received`, at half the cost of the two."""
        self._received += 1
        if self.error is not None or self._watchdog is not None:
            self.mark_up()

    def presume_up(
        self, *, heard_at: float | None = None, alive_after: float | None = None
    ) -> None:
        """Up, unless KOM knows better. It restarts no timer, and undoes no will or timeout.

        A replay can show that the device spoke at `heard_at`, or lived later than `alive_after`.
        """
        if self.gone is not None and alive_after is not None and self.gone.since <= alive_after:
            self.gone = None
            for point in self.points:  # it came back unheard, so what is kept of it counts again
                point.may_refill = True
        if self._watchdog is not None and heard_at is not None:
            self._watchdog.feed_as_of(heard_at)
        if not self.active:
            return
        if self.gone is not None:
            self.mark_down(self.gone.reason, hard=True)
        elif self._watchdog is not None and not self._watchdog.resume():
            # A replay may yet show that the device spoke while KOM was not listening.
            if self.error != self._silence:
                self.interrupt(self._silence, times.now())
        elif self.error is not None:
            self._come_up()

    def overhear(self, *, alive_after: float) -> None:
        """It is stopped, and its device has spoken: a replay of that may fill its points later."""
        self.presume_up(alive_after=alive_after)
        for point in self.points if self.gone is None else ():
            point.may_refill = True

    def mark_gone(self, reason: str, *, stamp: int | None = None) -> None:
        """A will or a death certificate. It counts for a station that is stopped too."""
        self.gone = Gone(reason, time.monotonic())
        self.mark_down(reason, hard=True, stamp=stamp)
        for point in () if self.active else self.points:
            point.may_refill = False

    def report_loss(self, reason: str, points: Iterable[Point] | None = None) -> None:
        """Something that the device said was skipped or unreadable, so these may have changed."""
        stamp = times.now()
        for point in self.points if points is None else points:
            if not point.config.is_local:
                if self.active:
                    point.invalidate(reason, stamp)
                point.may_refill = False

    def mark_down(
        self, reason: str, *, hard: bool = False, stamp: int | None = None, is_routine: bool = False
    ) -> None:
        """The device is gone: StCommErr, which turns into StHardErr in time or with `hard`.

        A routine absence, such as that before a birth, is no warning in the log.
        """
        if self.active:
            self._go_down(reason, hard, is_routine)
            self.invalidate_points(reason, times.now() if stamp is None else stamp)

    def invalidate_points(self, reason: str, stamp: int) -> None:
        for point in self.points:
            if not point.config.is_local:
                point.invalidate(reason, stamp)

    def interrupt(self, reason: str, stamp: int) -> None:
        """KOM cannot hear the device, which says nothing of the device itself."""
        if self.active:
            self._go_down(reason, False, False)
            for point in self.points:
                if not point.config.is_local:
                    point.interrupt(reason, stamp)

    def _come_up(self) -> None:
        outage, self.error = self.error, None
        self.line.table.report_station(self)
        stamp = times.now()
        for point in self.points:
            if point.reason == outage:
                point.restate(NO_VALUE_YET, stamp)
        if self.line.connected and outage != NOT_REACHED_YET:
            self.line.log.info("station %s is back", self.name)

    def _go_down(self, reason: str, is_hard: bool, is_routine: bool) -> None:
        if self.error is None:
            self._hard_error_at = time.monotonic() + self._hard_error_after
        if self.error in (None, NOT_REACHED_YET) and self.line.connected:
            level = logging.INFO if is_routine else logging.WARNING
            self.line.log.log(level, "station %s is down: %s", self.name, reason)
        if is_hard:
            self._hard_error_at = 0.0
        self.error = reason
        self.line.table.report_station(self)
        self.stop_timers()

    @property
    def _silence(self) -> str:
        return f"no data for {self._watchdog.period if self._watchdog else 0:g} s"

    def _on_silence(self) -> None:
        self.mark_down(self._silence)

    # What operators and reloads do.

    def inherit(self, former: "Station") -> None:
        """What was known of the same device, from the station that a reload has replaced."""
        self.gone, self._clock = former.gone, former._clock
        if (old := former._watchdog) is not None:
            self._watchdog = Watchdog(old.period, self._on_silence)
            self._watchdog.fed_at, self._watchdog.started_at = old.fed_at, old.started_at

    def set_mode(self, mode: Mode) -> None:
        """Stop, simulate or start the station. Nothing set in a simulation outlives it."""
        if mode is not self.mode:
            self.enter_mode(mode)
            self.line.on_mode_changed(self)
            self.line.demand_changed.set()

    def enter_mode(self, mode: Mode) -> None:
        """The same without telling the line, for a caller that compiles it afterwards."""
        if mode is self.mode:
            return
        self.mode = mode
        self.active = mode is Mode.ON
        self.line.context.writer.recall(self.line)
        self.line.table.report_station(self)
        self.error = NOT_REACHED_YET
        self._hard_error_at = time.monotonic() + self._hard_error_after
        self.stop_timers()
        stamp = times.now()
        for point in self.points:
            self._prepare_for_mode(point, stamp)
        self.line.log.info("station %s is now %s", self.name, mode)

    def retire(self) -> None:
        """The station is about to be removed: nothing more is read or written."""
        self.mode, self.active = Mode.OFF, False
        self.stop_timers()

    def remove_points(self, points: list[Point]) -> None:
        gone = set(points)
        self.points = [point for point in self.points if point not in gone]
        for point in points:
            self._end_simulation(point)
            self.line.table.remove(point)

    def real_hold(self, point: Point) -> int | None:
        """The hold that counts outside a simulation."""
        return self.line.context.writer.holds.get(point.name)

    def restore_hold(self, point: Point, priority: int | None) -> None:
        self.line.context.writer.set_hold(point.name, priority)

    def stop_timers(self) -> None:
        if self._watchdog is not None:
            self._watchdog.stop()

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "state": self.state,
            "error": self.error if self.active else None,
            "persistent": self.is_mode_persistent,
            "points": len(self.points),
            "counters": dict(self.counters),
        }

    @property
    def _hard_error_after(self) -> float:
        own: float | None = self.config.hard_error_after
        return self.line.config.hard_error_after if own is None else own

    def _prepare_for_mode(self, point: Point, stamp: int) -> None:
        if self._end_simulation(point) and point.config.is_local:
            point.report()
        if not point.config.is_local:
            point.interrupt(_REASONS_BY_MODE[self.mode], stamp)
        if self.mode is Mode.SIMULATED:
            self._before_simulation[point] = point.state()

    def _end_simulation(self, point: Point) -> bool:
        if (real := self._before_simulation.pop(point, None)) is not None:
            point.return_to(real)
            point.priority = self.real_hold(point)
        return real is not None


_REASONS_BY_MODE = {
    Mode.ON: NO_VALUE_YET,
    Mode.OFF: "the station is stopped",
    Mode.SIMULATED: "the station is simulated and no value has been set",
}

"""A station: one device on a line, with its state and its points."""

import logging
import time
from collections import Counter
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Generic

from typing_extensions import TypeVar

from kom import times
from kom.config.model import Mode, StationConfig
from kom.points import NO_VALUE_YET, Point, PointConfigT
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


class Station(Generic[StationConfigT, PointConfigT]):
    """The line reports `mark_up` and `mark_down`; the operator chooses the mode."""

    __slots__ = (
        "_before_simulation",
        "_hard_error_at",
        "_watchdog",
        "active",
        "config",
        "counters",
        "error",
        "full_name",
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
        self.counters: Counter[str] = Counter()
        self.mode = config.mode
        self.active = config.mode is Mode.ON
        """Whether the line may talk to the device and touch its points."""
        self.error: str | None = NOT_REACHED_YET
        self._hard_error_at = time.monotonic() + self._hard_error_after
        self._watchdog: Watchdog | None = None
        self._before_simulation: dict[Point, tuple[Any, str | None, int | None]] = {}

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
        if not self.active:
            self._prepare_for_mode(point, stamp)
        self.line.table.add(point)
        return point

    def expect_data_within(self, seconds: float | None) -> None:
        """Go down by itself when `mark_up` is not called for that long."""
        if self._watchdog is not None:
            if self._watchdog.period == seconds:
                return
            self._watchdog.stop()
        reason = f"no data for {seconds or 0:g} s"
        self._watchdog = Watchdog(seconds, lambda: self.mark_down(reason)) if seconds else None
        if self._watchdog is not None and self.error is None:
            self._watchdog.feed()

    def mark_up(self) -> None:
        """The device is there. Its points stay invalid until each gets a reading."""
        if not self.active:
            return
        if self._watchdog is not None:
            self._watchdog.feed()
        if self.error is None:
            return
        outage, self.error = self.error, None
        self.line.table.report_station(self)
        stamp = times.now()
        for point in self.points:
            if point.reason == outage:
                point.invalidate(NO_VALUE_YET, stamp)
        if self.line.connected and outage != NOT_REACHED_YET:
            self.line.log.info("station %s is back", self.name)

    def mark_down(
        self, reason: str, *, hard: bool = False, stamp: int | None = None, is_routine: bool = False
    ) -> None:
        """The device is gone: StCommErr, which turns into StHardErr in time or with `hard`.

        A routine absence, such as that before a birth, is no warning in the log.
        """
        if not self.active:
            return
        if self.error is None:
            self._hard_error_at = time.monotonic() + self._hard_error_after
        if self.error in (None, NOT_REACHED_YET) and self.line.connected:
            level = logging.INFO if is_routine else logging.WARNING
            self.line.log.log(level, "station %s is down: %s", self.name, reason)
        if hard:
            self._hard_error_at = 0.0
        self.error = reason
        self.line.table.report_station(self)
        self.stop_timers()
        self.invalidate_points(reason, times.now() if stamp is None else stamp)

    def invalidate_points(self, reason: str, stamp: int) -> None:
        for point in self.points:
            if not point.config.is_local:
                point.invalidate(reason, stamp)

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
            self._before_simulation.pop(point, None)
            self.line.table.remove(point)

    def real_hold(self, point: Point) -> int | None:
        """The hold that counts outside a simulation."""
        saved = self._before_simulation.get(point)
        return point.priority if saved is None else saved[2]

    def restore_hold(self, point: Point, priority: int | None) -> None:
        point.priority = priority
        if saved := self._before_simulation.get(point):
            self._before_simulation[point] = saved[0], saved[1], priority
        point.report_status()

    def stop_timers(self) -> None:
        if self._watchdog is not None:
            self._watchdog.stop()

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "state": self.state,
            "error": self.error if self.active else None,
            "points": len(self.points),
            "counters": dict(self.counters),
        }

    @property
    def _hard_error_after(self) -> float:
        own: float | None = self.config.hard_error_after
        return self.line.config.hard_error_after if own is None else own

    def _prepare_for_mode(self, point: Point, stamp: int) -> None:
        if saved := self._before_simulation.pop(point, None):
            point.value, point.reason, point.priority = saved
            if point.config.is_local:
                point.report()
            else:
                point.reason = None  # so that the invalidation below is always reported
        if self.mode is Mode.SIMULATED:
            self._before_simulation[point] = (point.value, point.reason, point.priority)
        if not point.config.is_local:
            point.invalidate(_REASONS_BY_MODE[self.mode], stamp)


_REASONS_BY_MODE = {
    Mode.ON: NO_VALUE_YET,
    Mode.OFF: "the station is stopped",
    Mode.SIMULATED: "the station is simulated and no value has been set",
}

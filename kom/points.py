"""A point: one value with its time and validity."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from typing_extensions import TypeVar

from kom import times
from kom.config.model import PointConfig
from kom.conversion import conversion_for
from kom.errors import BadValue
from kom.values import CONVERTERS, Value, presented
from kom.watchdog import Watchdog

if TYPE_CHECKING:
    from kom.stations import Station

PointConfigT = TypeVar("PointConfigT", bound=PointConfig, default=Any)

Tap = Callable[["Point"], object]
"""Called inside the line's hot path after each change: it must be quick and must not raise."""

NO_VALUE_YET = "no value received yet"


class PastSample(NamedTuple):
    point: "Point"
    value: Any
    reason: str | None
    time: int


class Point(Generic[PointConfigT]):
    """`time` is that of the latest reading; taps hear only of changes."""

    __slots__ = (
        "_watchdog",
        "config",
        "conversion",
        "pending",
        "priority",
        "reason",
        "short_name",
        "shortcut",
        "station",
        "taps",
        "time",
        "value",
    )

    def __init__(self, name: str, config: PointConfigT, station: "Station", time: int) -> None:
        self.short_name = name
        self.config = config
        self.station = station
        self.conversion = conversion_for(
            config.type, config.scale, config.offset, config.invalid_values, config.is_array
        )
        self.value: Any = None
        self.time = time
        self.reason: str | None = NO_VALUE_YET
        self.priority: int | None = None
        self.pending: Value | None = None
        """A written value that waits for a device that calls in."""
        self.taps: tuple[Tap, ...] = ()
        self.shortcut: type | None = None
        """While set, a raw value of this type needs no conversion and no check."""
        self._watchdog = Watchdog(config.stale_after, self._expire) if config.stale_after else None
        if config.start_value is not None:
            self.value = CONVERTERS[config.type.kind](config.start_value)
            self.reason = None

    @property
    def valid(self) -> bool:
        return self.reason is None

    @property
    def name(self) -> str:
        """`line.station.point`. Kept and indexed, it would be a fifth of a point's memory."""
        return f"{self.station.full_name}.{self.short_name}"

    def update(self, raw: object, time: int, *, always_report: bool = False) -> None:
        """Take a reading from the device. One that makes no sense invalidates the point."""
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
        deadband = self.config.deadband
        if deadband and self.reason is None and abs(value - self.value) < deadband:
            value = self.value
        self.set(value, time, always_report=always_report)

    def update_past(self, raw: object, time: int, reason: str | None = None) -> None:
        """Pass on a sample from the device's own history. The live value stays as it is."""
        if not self.station.active or not self.taps:
            return
        value = None
        try:
            value = self.conversion.from_raw(raw) if reason is None else None
        except BadValue as error:
            reason = str(error)
        self.station.line.table.report_past(PastSample(self, value, reason, time))

    def set(self, value: Value, time: int, *, always_report: bool = False) -> None:
        """Store a value that is already of the point's type and scale."""
        changed = always_report or value != self.value or self.reason is not None
        self.value = value
        self.time = time
        self.reason = None
        if self.station.active:
            if self._watchdog is not None:
                self._watchdog.feed()
            elif not self.config.deadband:
                self.shortcut = self.conversion.native
        if changed:
            for tap in self.taps:
                tap(self)

    def invalidate(self, reason: str, time: int) -> None:
        """The point keeps its last value, and says why it cannot be trusted."""
        if reason == self.reason:
            return
        self.reason = reason
        self.time = time
        self.shortcut = None
        if self._watchdog is not None:
            self._watchdog.stop()
        self.report()

    def report(self) -> None:
        for tap in self.taps:
            tap(self)

    def report_status(self) -> None:
        """The hold or the pending write has changed. That is no new sample for the store."""
        with self.station.line.table.transient():
            self.report()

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
            "unit": config.unit,
            "priority": self.priority,
        }
        if self.pending is not None:
            described["pending"] = presented(config.type.kind, self.pending)
        return described

    def _expire(self) -> None:
        self.invalidate(f"stale: no value for {self.config.stale_after:g} s", times.now())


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

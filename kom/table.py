"""The point table: every point by its full name, and who watches which."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

from kom import times
from kom.errors import REMOVED
from kom.points import PastSample, Point, Tap

if TYPE_CHECKING:
    from kom.stations import Station

Selector = Callable[[Point], object]


def glob_matcher(*globs: str) -> Callable[[str], object]:
    """Only `*` and `?` are special, since names may hold brackets."""
    patterns = [fnmatch.translate(glob.replace("[", "[[]")) for glob in globs]
    return re.compile("|".join(patterns) or "(?!)").match


def glob_selector(*globs: str) -> Selector:
    """Selects by full name."""
    if "*" in globs:
        return lambda _: True
    matches = glob_matcher(*globs)
    return lambda point: matches(point.name)


@dataclass(eq=False, frozen=True, slots=True)
class Watch:
    selector: Selector
    tap: Tap
    on_past: Callable[[PastSample], object] | None = None
    on_join: Tap | None = None


class PointTable:
    """Touched from the event loop only."""

    def __init__(self) -> None:
        self._stations: dict[str, Station] = {}
        """Those that have points, by full name."""
        self._indexes: dict[Station, dict[str, Point]] = {}
        """A station's points by name, made when one is first asked for."""
        self._watches: list[Watch] = []
        self._last_taps: tuple[Tap, ...] = ()
        self.on_station_changed: list[Callable[[Station | None], object]] = []
        """Called when a station goes up or down; with None, when points have come or gone."""
        self.is_transient = False
        """Set while a line reports a value that its device says is not worth keeping."""
        self.is_status = False
        """Set, with `is_transient`, while only a hold, an origin or a pending write is news."""
        self.revision = 0
        """Rises whenever a point comes or goes, for those who keep an index of their own."""

    def __len__(self) -> int:
        return sum(len(station.points) for station in self._stations.values())

    def __iter__(self) -> Iterator[Point]:
        return chain.from_iterable(station.points for station in self._stations.values())

    def get(self, name: str) -> Point | None:
        end = name.find(".", name.find(".") + 1)
        if end < 0 or (station := self._stations.get(name[:end])) is None:
            return None
        if station not in self._indexes:
            self._indexes[station] = {point.short_name: point for point in station.points}
        return self._indexes[station].get(name[end + 1 :])

    def match(self, glob: str) -> list[Point]:
        """In the order of the configuration."""
        return list(self) if glob == "*" else list(filter(glob_selector(glob), self))

    def add(self, point: Point) -> None:
        """For a point that has joined its station. Its watchers hear of it as of a change."""
        station = self._stations[point.station.full_name] = point.station
        if station in self._indexes:
            self._indexes[station][point.short_name] = point
        self._revise()
        if self._watches:
            watches = [watch for watch in self._watches if watch.selector(point)]
            point.taps = self._shared_taps(tuple(watch.tap for watch in watches))
            for watch in watches:
                if watch.on_join is not None:
                    watch.on_join(point)
            point.report()

    def refresh(self, point: Point) -> None:
        """The point's settings have changed, and with them perhaps who watches it."""
        point.taps = ()
        self.add(point)

    def reorder(self, stations: Iterable["Station"]) -> None:
        self._stations = {station.full_name: station for station in stations if station.points}
        self._revise()

    def remove(self, point: Point) -> None:
        """For a point that has left its station."""
        self._indexes.pop(point.station, None)
        if not point.station.points:
            self._stations.pop(point.station.full_name, None)
        self._revise()
        point.interrupt(REMOVED, times.now())
        point.taps = ()

    @contextmanager
    def transient(self, is_wanted: bool = True) -> Iterator[None]:
        """What is reported inside is live, but no sample for the store."""
        was = self.is_transient
        self.is_transient = was or is_wanted
        try:
            yield
        finally:
            self.is_transient = was

    def report_station(self, station: "Station | None") -> None:
        for listener in self.on_station_changed:
            listener(station)

    def report_status(self, point: Point) -> None:
        was, self.is_status = self.is_status, True
        try:
            with self.transient():
                point.report()
        finally:
            self.is_status = was

    def report_past(self, sample: PastSample) -> None:
        for watch in self._watches:
            if watch.on_past is not None and watch.tap in sample.point.taps:
                watch.on_past(sample)

    def watch(
        self,
        selector: Selector,
        tap: Tap,
        on_past: Callable[[PastSample], object] | None = None,
        on_join: Tap | None = None,
    ) -> Watch:
        """Call `tap` after each change of the selected points, present and future.

        `on_join` is called for a selected point that is added later, before its first change.
        """
        watch = Watch(selector, tap, on_past, on_join)
        self._watches.append(watch)
        self._retap(watch, lambda taps: (*taps, tap))
        return watch

    def unwatch(self, watch: Watch) -> None:
        self._watches.remove(watch)
        self._retap(watch, lambda taps: tuple(tap for tap in taps if tap is not watch.tap))

    def _shared_taps(self, taps: tuple[Tap, ...]) -> tuple[Tap, ...]:
        if tuple(map(id, taps)) != tuple(map(id, self._last_taps)):
            self._last_taps = taps
        return self._last_taps

    def _revise(self) -> None:
        self.revision += 1
        self.report_station(None)

    def _retap(self, watch: Watch, change: Callable[[tuple[Tap, ...]], tuple[Tap, ...]]) -> None:
        # Points with the same watchers share one tuple. Holding the old one keeps its id unique.
        shared: dict[int, tuple[tuple[Tap, ...], tuple[Tap, ...]]] = {}
        for point in filter(watch.selector, self):
            taps = point.taps
            if id(taps) not in shared:
                shared[id(taps)] = (taps, change(taps))
            point.taps = shared[id(taps)][1]

"""Bringing a running line in step with a new definition, touching only what differs."""

from dataclasses import dataclass, field, fields
from typing import Any

from kom import times
from kom.config.model import Mode
from kom.config.site import LineDefinition, StationDefinition
from kom.line import Line
from kom.points import Point
from kom.stations import NOT_REACHED_YET, Station

_POINT_LABELS = {
    *("alias", "unit", "description", "archive"),
    *("min", "max", "start_value", "readback_timeout"),
}
"""Settings whose change leaves a point's value true."""


@dataclass(slots=True)
class Differences:
    """Full names of lines, stations and points. What lies within a listed one is not listed."""

    added: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    reconnected: list[str] = field(default_factory=list)
    needs_restart: list[str] = field(default_factory=list)
    """Sections that differ, and keep their old settings until the next start."""


def changed_settings(old: Any, new: Any) -> set[str]:
    if old == new:
        return set()
    if type(old) is not type(new):
        return {"protocol"}
    return {each.name for each in fields(old) if getattr(old, each.name) != getattr(new, each.name)}


class Decisions:
    """What operators have decided and KOM has learnt. It outlives what a reload replaces."""

    def __init__(self) -> None:
        self._stations: dict[str, tuple[Station, Mode]] = {}
        self._points: dict[str, Point] = {}
        self._simulated_holds: dict[str, int | None] = {}

    def remove_station(self, station: Station) -> None:
        self._stations[station.full_name] = station, station.mode
        self._note_simulation(station, station.points)
        station.retire()
        self.remove_points(station, list(station.points))
        station.line.discovered.discard(station)
        del station.line.stations[station.name]

    def remove_points(self, station: Station, points: list[Point]) -> None:
        self._points.update((point.name, point) for point in points)
        self._note_simulation(station, points)
        station.remove_points(points)
        station.line.discovered.difference_update(points)

    def _note_simulation(self, station: Station, points: list[Point]) -> None:
        if station.mode is Mode.SIMULATED:
            self._simulated_holds.update((point.name, point.priority) for point in points)

    def restore(self, line: Line) -> None:
        """Call it before `compile`, so that a station that was stopped never goes live."""
        devices = {_identity(each): each for each, _ in self._stations.values()}
        for station in line.stations.values():
            namesake, mode = self._stations.pop(station.full_name, (station, station.mode))
            former: Station | None = namesake
            if namesake is station and station.error == NOT_REACHED_YET:
                former = devices.get(_identity(station), station)
            elif _identity(namesake) != _identity(station):
                former = devices.get(_identity(station))
            if former is not None and former is not station:
                station.inherit(former)
            for point in station.points if former and self._points else ():
                old = self._points.pop(f"{former and former.full_name}.{point.short_name}", None)
                if old is not None and old.config.identity == point.config.identity:
                    point.inherit(old)
            if namesake.config.mode is station.config.mode:
                station.enter_mode(mode)
            for point in station.points if station.mode is Mode.SIMULATED else ():
                point.priority = self._simulated_holds.get(point.name, point.priority)


def _identity(station: Station) -> tuple[object, ...]:
    """What names a device, so that it is known again under another name too."""
    line, config = station.line, station.config
    parts = [repr(getattr(config, key, None)) for key in sorted(line.identity_settings)]
    has_address = getattr(config, "address", None) is not None
    return line.name, type(line), *parts, None if has_address else station.name


def update_line(line: Line, new: LineDefinition, decisions: Decisions, found: Differences) -> None:
    """For a line whose connection can stay. It does not yield to the loop, and sends no write."""
    count = len(found.added) + len(found.removed) + len(found.changed)
    if line.config != new.config:
        line.config = new.config
        line.tracer.log_all(new.config.full_debug)
        found.changed.append(line.name)
    addresses = {getattr(each.config, "address", None) for each in new.stations.values()}
    for name, station in list(line.stations.items()):
        if station in line.discovered:
            if name in new.stations or station.config.address in addresses:
                decisions.remove_station(station)
        elif name not in new.stations:
            decisions.remove_station(station)
            found.removed.append(station.full_name)
    for name, definition in new.stations.items():
        if (old := line.stations.get(name)) is None:
            found.added.append(line.add_station(name, definition).full_name)
        elif changed_settings(old.config, definition.config) - line.live_station_settings:
            decisions.remove_station(old)
            found.changed.append(line.add_station(name, definition).full_name)
        else:
            _update_station(old, definition, decisions, found)
    if count != len(found.added) + len(found.removed) + len(found.changed):
        line.stations = {name: line.stations[name] for name in (*new.stations, *line.stations)}
        line.context.writer.recall(line)
        decisions.restore(line)
        line.compile()
        line.demand_changed.set()


def _update_station(
    station: Station, new: StationDefinition, decisions: Decisions, found: Differences
) -> None:
    if station.config != new.config:
        was, station.config = station.config, new.config
        if was.mode is not new.config.mode:
            station.enter_mode(new.config.mode)
        found.changed.append(station.full_name)
    line, kept, stale = station.line, {}, []
    for point in station.points:
        config = new.points.get(point.short_name)
        if config is None and point in line.discovered:
            kept[point.short_name] = point
        elif config is None:
            stale.append(point)
            found.removed.append(point.name)
        elif (changed := changed_settings(point.config, config)) - _POINT_LABELS:
            stale.append(point)
        else:
            kept[point.short_name] = point
            line.discovered.discard(point)
            if changed:
                point.config = config
                if "start_value" in changed and (config.is_local or point.valid):
                    point.take_start_value()
                line.table.refresh(point)
                found.changed.append(point.name)
    if stale:
        decisions.remove_points(station, stale)
    replaced, stamp = {point.short_name for point in stale}, times.now()
    for name, config in new.points.items():
        if name not in kept:
            kept[name] = station.add_point(name, config, stamp)
            (found.changed if name in replaced else found.added).append(kept[name].name)
    station.points = list({name: kept[name] for name in (*new.points, *kept)}.values())

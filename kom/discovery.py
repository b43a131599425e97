"""Stations and points that a line creates from what it hears."""

import re
from collections.abc import Callable
from typing import Any

from kom import times
from kom.config.names import MAX_NAME_LENGTH
from kom.config.site import StationDefinition
from kom.line import Line
from kom.points import Point
from kom.stations import Station

_ROOM_FOR_A_SUFFIX = 8


def station_name(hint: str, is_taken: Callable[[str], object]) -> str:
    """A valid, free name that resembles a topic or an id."""
    return point_name(re.sub(r"[./\s]+", "_", hint).strip("_"), is_taken)


def point_name(hint: str, is_taken: Callable[[str], object]) -> str:
    plain = "".join(each if each.isprintable() else "_" for each in hint[:MAX_NAME_LENGTH])
    stem = re.sub(r"[*?]|\$(?=\{)", "_", plain)[: MAX_NAME_LENGTH - _ROOM_FOR_A_SUFFIX].strip()
    name, number = stem or "unnamed", 1
    while is_taken(name):
        number += 1
        name = f"{stem or 'unnamed'}_{number}"
    return name


class Discoverer:
    """Stations and points count alike towards the limit. They last until the driver stops."""

    def __init__(self, line: Line, limit: Callable[[], int]) -> None:
        self._line = line
        self._limit = limit

    def has_room(self) -> bool:
        if len(self._line.discovered) < self._limit():
            return True
        self._line.complain(
            "not_discovered", "discovery has stopped at max_discovered (%d)", self._limit()
        )
        return False

    def station(self, hint: str, config: Any) -> Station | None:
        if not self.has_room():
            return None
        line = self._line
        name = station_name(hint, line.stations.__contains__)
        station = line.add_station(name, StationDefinition(config, {}))
        line.discovered.add(station)
        line.log.info("discovered the station %s", name)
        return station

    def point(self, station: Station, hint: str, config: Any) -> Point | None:
        if not self.has_room():
            return None
        table = self._line.table
        name = point_name(hint, lambda name: table.get(f"{station.full_name}.{name}"))
        point = station.add_point(name, config, times.now())
        self._line.discovered.add(point)
        return point

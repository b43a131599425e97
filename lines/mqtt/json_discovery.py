"""`discover` on a JSON station: a point for each field seen."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from kom.discovery import Discoverer
from kom.stations import Station
from kom.values import PointType
from lines.mqtt.json_address import JsonPath, format_path
from lines.mqtt.settings import JSON_PREFIX, MqttPointConfig, Role, field_path

DEEPEST, MOST_FIELDS, LONGEST_KEY = 16, 1000, 200
"""Of one message. What lies beyond can still be addressed by hand."""

# A whole number makes an Ai too: a sensor that says 20 will say 20.5 next.
_TYPES = {bool: PointType.DI, int: PointType.AI, float: PointType.AI, str: PointType.TXTI}


def fields_of(document: Any) -> Iterator[tuple[JsonPath, PointType, Any]]:
    """Each plain value with its path, and the type of point that suits it."""
    leaves = islice(_leaves(document, ()), MOST_FIELDS)
    return ((path, _TYPES[type(raw)], raw) for path, raw in leaves if path and type(raw) in _TYPES)


def _leaves(node: Any, path: JsonPath) -> Iterator[tuple[JsonPath, Any]]:
    if not node or not isinstance(node, dict | list) or len(path) >= DEEPEST:
        yield path, node
        return
    for step, child in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(step, int) or len(step) <= LONGEST_KEY:
            yield from _leaves(child, (*path, step))


def name_hint(path: JsonPath) -> str:
    return ".".join(str(step + 1) if isinstance(step, int) else step for step in path)


class FieldDiscovery:
    def __init__(
        self, station: Station, discoverer: Discoverer, time_path: JsonPath | None
    ) -> None:
        self._station = station
        self._discoverer = discoverer
        configs = (point.config for point in station.points)
        self._known = {field_path(c.address) for c in configs if c.role is Role.JSON_FIELD}
        self._known.add(time_path or ())

    def add_points(self, document: Any) -> bool:
        """Whether there were new fields."""
        before = len(self._known)
        for path, point_type, _ in fields_of(document):
            if path not in self._known:
                config = MqttPointConfig(type=point_type, address=JSON_PREFIX + format_path(path))
                if self._discoverer.point(self._station, name_hint(path), config) is None:
                    break
                self._known.add(path)
        return len(self._known) > before

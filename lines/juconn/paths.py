"""The tree that FP paths lead into: this machine's facts, and the points under /Process."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from kom.config.model import Mode
from kom.points import Point
from kom.stations import Station
from kom.table import PointTable, glob_matcher
from kom.values import presented
from lines.juconn.documents import leaf, node, xml_name
from lines.juconn.sensors import steps_of
from lines.juconn.settings import JuconnConfig
from lines.juconn.status import REPORTED, Status

MOST_POINTS = 10_000
"""In one answer. Past it a branch only says how many it has omitted."""
PROGRAM_MODE = ["Process", "Program", "Mode"]

Tree = dict[str, Any]


def is_trusted(point: Point) -> bool:
    """The portal has no way to tell a simulated value from a real one."""
    return point.valid and point.station.mode is not Mode.SIMULATED


def shown(point: Point) -> Any:
    return "" if point.value is None else presented(point.config.type.kind, point.value)


class Paths:
    """Valid for one revision of the table. A step may be a name, or its form as an XML name."""

    def __init__(self, table: PointTable, config: JuconnConfig, status: Status) -> None:
        self.revision = table.revision
        self._table, self._config = table, config
        self._is_readable = glob_matcher(*config.readable, *config.writable)
        self._own: Tree = {
            config.connector: {name: status.points[name] for name in REPORTED},
            "Program": {"Mode": status.points["ProgramMode"]},
        }
        self._aliases = {
            tuple(steps_of(sensor.path)): sensor.point
            for section in config.realtime
            for sensor in section.sensors.values()
            if sensor.path and sensor.point
        }
        self._process: Tree | None = None

    def point_at(self, path: str) -> Point | None:
        steps = steps_of(path)
        if name := self._aliases.get(tuple(steps)):
            return self._table.get(name)
        if len(steps) > 3 and steps[0] == "Process":
            point = self._table.get(f"{steps[1]}.{steps[2]}.{'/'.join(steps[3:])}")
            if point is not None and self._is_readable(point.name):
                return point
        if steps[:1] != ["Process"]:
            return None
        found = _follow(self._own, steps[1:]) or _follow(self._points(), steps[1:])
        return found if isinstance(found, Point) else None

    def fact_at(self, path: str, facts: Tree) -> Any:
        found = _follow(self._whole(facts), steps_of(path))
        return None if isinstance(found, dict) else _plain(found)

    def get(self, path: str, facts: Tree) -> Element | None:
        """The answer to Get; None if the path leads nowhere."""
        steps = steps_of(path)
        found = self.point_at(path) or _follow(self._whole(facts), steps)
        if not isinstance(found, dict):
            return None if found is None else _element("Get", found, [1])
        return node("Get", _element(steps[-1] if steps else "SYSTEM", found, [MOST_POINTS]))

    def _whole(self, facts: Tree) -> Tree:
        process = facts.get("Process", {}) | self._points()
        for name, branch in self._own.items():
            process[name] = process.get(name, {}) | branch
        return facts | {"Process": process}

    def _points(self) -> Tree:
        if self._process is None:
            self._process = {}
            for point in self._table:
                if self._is_readable(point.name):
                    station = point.station
                    line = self._process.setdefault(station.line.name, {})
                    branch = line.setdefault(station.name, {"DeviceState": station})
                    branch[point.short_name] = point
        return self._process


def _follow(tree: Any, steps: list[str]) -> Any:
    for step in steps:
        if not isinstance(tree, dict):
            return None
        if step not in tree:
            # Never a guess between two: a Set would move the wrong thing.
            alike = [name for name in tree if xml_name(name) == step]
            if len(alike) != 1:
                return None
            step = alike[0]
        tree = tree[step]
    return tree


def _plain(item: Any) -> Any:
    return int(item.state == "StOn") if isinstance(item, Station) else item


def _element(tag: str, item: Any, room: list[int]) -> Element:
    if isinstance(item, Mapping):
        count = sum(isinstance(each, Point) and not each.config.is_local for each in item.values())
        if count > room[0]:
            return node(tag, omitted=count)
        room[0] -= count
        inner = (_element(key, each, room) for key, each in item.items() if each is not None)
        return node(tag, *inner)
    if not isinstance(item, Point):
        return leaf(tag, _plain(item))
    if not (is_trusted(item) or item.config.is_local):
        return leaf(tag, "", state=0)
    value = shown(item)
    return leaf(tag, int(value) if isinstance(value, bool) else value)

"""A station's JA= points, compiled for picking their values out of a document."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Any

from kom.points import Point, update_points
from lines.mqtt.json_address import MISSING, JsonPath, lookup
from lines.mqtt.settings import field_path

Update = Callable[[Point, object, int], None]
_Getter = Callable[[Any], tuple[Any, ...]]

_path_of = lru_cache(maxsize=4096)(field_path)


class JsonFields:
    """Points under one object or array are fetched by one call, as long as none is missing."""

    __slots__ = ("_groups", "_keep_missing", "_special")

    def __init__(
        self, plain: Iterable[Point], special: Iterable[tuple[Point, Update]], *, keep_missing: bool
    ) -> None:
        """`special` points need a step of their own between the raw value and the point."""
        self._keep_missing = keep_missing
        self._special = tuple((point, _path_of(point.config.address), up) for point, up in special)
        siblings: dict[JsonPath, list[tuple[str | int, Point]]] = defaultdict(list)
        for point in plain:
            path = _path_of(point.config.address)
            siblings[path[:-1]].append((path[-1], point))
        self._groups = tuple(
            (parent, *_getter(tuple(key for key, _ in members)), tuple(p for _, p in members))
            for parent, members in siblings.items()
        )

    def apply(self, document: Any, stamp: int) -> None:
        for parent, keys, get_all, points in self._groups:
            node = lookup(document, parent) if parent else document
            try:
                values = get_all(node if type(node) is not str else None)
            except (LookupError, TypeError):
                for key, point in zip(keys, points, strict=True):
                    self._apply_one(point, lookup(node, (key,)), stamp, Point.update)
            else:
                update_points(points, values, stamp)
        for point, path, update in self._special:
            self._apply_one(point, lookup(document, path), stamp, update)

    def unreadable(self, reason: str, stamp: int) -> None:
        """A message came that has none of the fields, since it is not JSON."""
        if not self._keep_missing:
            for *_, points in self._groups:
                for point in points:
                    point.invalidate(reason, stamp)
            for point, *_ in self._special:
                point.invalidate(reason, stamp)

    def _apply_one(self, point: Point, raw: object, stamp: int, update: Update) -> None:
        if raw is not MISSING:
            update(point, raw, stamp)
        elif not self._keep_missing:
            point.invalidate("the field is missing from the last message", stamp)


@lru_cache(maxsize=1024)
def _getter(keys: JsonPath) -> tuple[JsonPath, _Getter]:
    """Shared by the stations of one template. With a single key, itemgetter gives no tuple."""
    return keys, itemgetter(*keys) if len(keys) > 1 else itemgetter(keys[0], keys[0])

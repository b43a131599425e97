"""A station's JA= points, compiled for picking their values out of a document."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Any

from kom.arrivals import Arrival
from kom.points import Point, update_points
from lines.mqtt.json_address import MISSING, JsonPath, lookup
from lines.mqtt.settings import field_path

Update = Callable[[Arrival, Point, object], None]
_Getter = Callable[[Any], tuple[Any, ...]]

_ABSENT = "the field is missing from the last message"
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

    @property
    def has_special(self) -> bool:
        return bool(self._special)

    @property
    def flat(self) -> tuple[_Getter, tuple[Point, ...]] | None:
        """The getter and the points, if all are plain fields of the outermost object."""
        if len(self._groups) != 1 or self._special:
            return None
        ((parent, keys, get_all, points),) = self._groups
        return None if parent or not all(isinstance(k, str) for k in keys) else (get_all, points)

    def apply(self, document: Any, stamp: int) -> None:
        """The plain points, from a message that is live and the newest: the hot path."""
        for parent, keys, get_all, points in self._groups:
            node = lookup(document, parent) if parent else document
            try:
                values = get_all(node if type(node) is not str else None)
            except (LookupError, TypeError):
                for key, point in zip(keys, points, strict=True):
                    if (raw := lookup(node, (key,))) is not MISSING:
                        point.update(raw, stamp)
                    elif not self._keep_missing:
                        point.invalidate(_ABSENT, stamp)
            else:
                update_points(points, values, stamp)

    def offer(self, document: Any, arrival: Arrival) -> None:
        """Every point, from any message."""
        if arrival.is_plain:
            self.apply(document, arrival.stamp)
        for parent, keys, _, points in () if arrival.is_plain else self._groups:
            for key, point in zip(keys, points, strict=True):
                self._offer_one(arrival, point, lookup(document, (*parent, key)), Arrival.update)
        for point, path, update in self._special:
            self._offer_one(arrival, point, lookup(document, path), update)

    def offer_nothing(self, reason: str, arrival: Arrival, *, is_loss: bool) -> None:
        """A message is not JSON. With `is_loss` it may have held a change of any field."""
        if is_loss or not self._keep_missing:
            plain = (point for *_, points in self._groups for point in points)
            for point in (*plain, *(point for point, *_ in self._special)):
                arrival.invalidate(point, reason)

    def _offer_one(self, arrival: Arrival, point: Point, raw: object, update: Update) -> None:
        if raw is not MISSING:
            update(arrival, point, raw)
        elif not self._keep_missing:
            arrival.invalidate(point, _ABSENT)


@lru_cache(maxsize=1024)
def _getter(keys: JsonPath) -> tuple[JsonPath, _Getter]:
    """Shared by the stations of one template. With a single key, itemgetter gives no tuple."""
    return keys, itemgetter(*keys) if len(keys) > 1 else itemgetter(keys[0], keys[0])

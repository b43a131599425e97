"""Where each field of a model lies in one device, given the model's length and counts."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from lines.modbus.sunspec.definitions import Field, Group
from lines.modbus.sunspec.layout import Model

_NOT_IMPLEMENTED = 0xFFFF


class Place(NamedTuple):
    name: str
    start: int
    field: Field
    factor: str | None
    """The name of the place that holds its power of ten."""
    atomic_group: str | None
    """The name of its group, if that must be written in one request."""


class _Unplaceable(Exception):
    pass


def place_fields(model: Model, definition: Group) -> tuple[list[Place], str | None]:
    """The fields whose places are certain, and what was odd about the model."""
    placer = _Placer(model)
    scope = placer.add_fields(definition, model.name, {})
    try:
        for group in definition.groups:
            placer.add_group(group, model.name, scope, is_last=group is definition.groups[-1])
    except _Unplaceable as error:
        remark: str | None = f"its repeating groups are left out, as {error}"
    else:
        remark = None
    places = [each for each in placer.places if each.field.type != "pad"]
    inside = {each.name for each in places if each.start + each.field.size <= model.end}
    kept = [each for each in places if each.name in inside and _has_factor(each, inside)]
    torn = {each.atomic_group for each in set(places) - set(kept)} - {None}
    kept = [each for each in kept if each.atomic_group not in torn]
    if remark is None and len(kept) < len(places):
        lost = len(places) - len(kept)
        remark = f"{lost} of its points are left out, as they or their factors lie beyond its end"
    elif remark is None and placer.at < model.end:
        remark = f"its last {model.end - placer.at} registers are not defined, and are not read"
    return kept, remark


def _has_factor(place: Place, inside: set[str]) -> bool:
    return not isinstance(place.field.factor, str) or place.factor in inside


class _Placer:
    def __init__(self, model: Model) -> None:
        self._end, self._counts = model.end, dict(model.counts)
        self.at = model.start
        self.places: list[Place] = []

    def add_fields(self, group: Group, prefix: str, outer: Mapping[str, str]) -> dict[str, str]:
        """Gives the names in scope: a factor is that of the nearest group that has one."""
        scope = {**outer, **{field.name: f"{prefix}.{field.name}" for field in group.fields}}
        for field in group.fields:
            factor = scope.get(field.factor) if isinstance(field.factor, str) else None
            atomic_group = prefix if group.is_atomic else None
            self.places.append(Place(scope[field.name], self.at, field, factor, atomic_group))
            self.at += field.size
        return scope

    def add_group(
        self, group: Group, prefix: str, outer: Mapping[str, str], *, is_last: bool = False
    ) -> None:
        for name in self._instances(group, is_last):
            scope = self.add_fields(group, f"{prefix}.{name}", outer)
            for inner in group.groups:
                self.add_group(inner, f"{prefix}.{name}", scope)

    def _instances(self, group: Group, is_last: bool) -> Iterator[str]:
        if group.count is None:
            yield group.name
            return
        size, room = self._size(group), max(self._end - self.at, 0)
        if not size:
            return
        count = room // size if group.count == 0 else self._count(group)
        # Repeats of another size than the definition's would shift all but the first.
        is_elastic = any(inner.counters() for inner in group.groups)
        if is_last and (room != count * size if is_elastic else room % size):
            raise _Unplaceable(f"{room} registers do not fit repeats of {size}")
        for number in range(1, min(count, room // size) + 1):
            yield f"{group.name}_{number}"

    def _size(self, group: Group) -> int:
        inner = sum(self._count(each) * self._size(each) for each in group.groups)
        return sum(field.size for field in group.fields) + inner

    def _count(self, group: Group) -> int:
        if not isinstance(group.count, str):
            return 1 if group.count is None else group.count
        count = self._counts.get(group.count, _NOT_IMPLEMENTED)
        if count == _NOT_IMPLEMENTED:
            raise _Unplaceable(f"the device gives no {group.count}")
        return count

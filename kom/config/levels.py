"""Which keys each level of the file takes, and where a stray key was meant to go."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from kom.config.fields import Settings
from kom.config.suggestions import folded, nearest

F = TypeVar("F", bound=Callable[..., object])

_TELLTALES = (
    ({"protocol"}, "a line", "lines"),
    ({"type"}, "a point", "points"),
    ({"points", "template", "address"}, "a station", "stations"),
)


def per_class(function: F) -> F:
    """`functools.cache`, whose own signature does not let mypy pass it a dataclass type."""
    return cast(F, cache(function))


@dataclasses.dataclass(frozen=True, slots=True)
class Level:
    name: str
    """As in "this key belongs to ..."."""
    settings: type[Settings]
    structure: tuple[str, ...] = ()
    """The keys that the loader takes care of, beside the fields of `settings`."""

    @property
    def keys(self) -> tuple[str, ...]:
        return (*field_types(self.settings), *self.structure)


@per_class
def field_types(cls: type[Settings]) -> Mapping[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def parts_of(annotation: Any) -> Iterator[Any]:
    """An annotation, and every type and piece of metadata inside it."""
    yield annotation
    for argument in get_args(annotation):
        yield from parts_of(argument)


@per_class
def subsections(cls: type[Settings]) -> Mapping[str, type[Settings]]:
    return {
        key: part
        for key, annotation in field_types(cls).items()
        for part in parts_of(annotation)
        if isinstance(part, type) and get_origin(part) is None and issubclass(part, Settings)
    }


@per_class
def path_keys(cls: type[Settings]) -> tuple[str, ...]:
    """The settings that are file names, or sections that hold some."""
    return tuple(
        key
        for key, annotation in field_types(cls).items()
        if Path in parts_of(annotation)
        or (key in subsections(cls) and path_keys(subsections(cls)[key]))
    )


def advise(
    key: str, value: object, level: Level, others: tuple[Level, ...]
) -> tuple[str | None, str | None]:
    """For an unknown key: a hint, and the key of this level that it leaves in doubt."""
    spelling = folded(key)
    for known in level.keys:
        if folded(known) == spelling:
            return f"did you mean {known}?", known
    for name, cls in subsections(level.settings).items():
        if spelling in map(folded, field_types(cls)):
            return f"it belongs inside the section {name}", name
    if hint := home_of(key, others):
        return hint, next((name for name in level.structure if name == "points"), None)
    if isinstance(value, dict):
        for telltales, kind, parent in _TELLTALES:
            if not telltales.isdisjoint(value):
                return f"if this is {kind}, indent it under  {parent}:", parent
    meant = nearest(key, level.keys)
    return (None, None) if meant is None else (f"did you mean {meant}?", meant)


def home_of(key: str, levels: tuple[Level, ...]) -> str | None:
    spelling = folded(key)
    homes = {
        level.name: known for level in levels for known in level.keys if folded(known) == spelling
    }
    if not homes:
        return None
    known = next(iter(homes.values()))
    return f"{known} belongs to {' or '.join(homes)}: move it, or check the indentation"

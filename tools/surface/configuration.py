"""The keys of stations.yaml with their defaults and choices, under the sections that have them."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pydantic import TypeAdapter, ValidationError

from kom.config.fields import Choice, Settings
from kom.config.levels import Level, field_types, parts_of, subsections
from kom.config.line_loader import levels_of
from kom.config.loader import API, SEDONA, STORE, TOP
from tools.surface.comparing import REQUIRED, lost
from tools.surface.entry_points import declared

_CHOICES = " choices"


def record() -> dict[str, dict[str, Any]]:
    """Sections of one kind that share a key share its row."""
    homes, entries = defaultdict(list), {}
    for section, level in _sections():
        for key, entry in _keys(level):
            row = key, repr(entry), section.rpartition(".")[2]
            homes[row].append(section)
            entries[row] = entry
    grouped: dict[str, dict[str, Any]] = defaultdict(dict)
    for row, sections in homes.items():
        grouped[" ".join(sections)][row[0]] = entries[row]
    return dict(grouped)


def losses(recorded: dict[str, dict[str, Any]]) -> Iterator[str]:
    old: dict[str, dict[str, Any]] = defaultdict(dict)
    for sections, keys in recorded.items():
        for section in sections.split():
            old[section] |= keys
    new = {}
    for section, level in _sections():
        new[section] = dict(_keys(level))
        # A choice counts while it is accepted, however the field checks it.
        for key, annotation in field_types(level.settings).items():
            if choices := old.get(section, {}).get(key + _CHOICES):
                adapter = TypeAdapter(annotation)
                new[section][key + _CHOICES] = [each for each in choices if _takes(adapter, each)]
    return lost(old, new)


def _sections() -> Iterator[tuple[str, Level]]:
    levels = {"site": TOP, "api": API, "sedona": SEDONA, "store": STORE}
    for name, entry in declared()["kom.lines"].items():
        names = (f"{name}.{level}" for level in ("line", "station", "point"))
        levels |= zip(names, levels_of(entry.load()), strict=True)
    for name, level in levels.items():
        yield name, level
        yield from _inner_sections(name, level.settings)


def _inner_sections(name: str, cls: type[Settings]) -> Iterator[tuple[str, Level]]:
    for key, inner in subsections(cls).items():
        yield f"{name}.{key}", Level(key, inner)
        yield from _inner_sections(f"{name}.{key}", inner)


def _keys(level: Level) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(level.settings):
        yield field.name, _default(field)
        for part in parts_of(field_types(level.settings)[field.name]):
            if isinstance(part, Choice):
                yield field.name + _CHOICES, list(map(str, part.spellings))
    yield from ((key, None) for key in level.structure)


def _default(field: dataclasses.Field[Any]) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return str(field.default_factory())
    if field.default is dataclasses.MISSING:
        return REQUIRED
    is_plain = field.default is None or type(field.default) in (bool, int, float)
    return field.default if is_plain else str(field.default)


def _takes(adapter: TypeAdapter[Any], spelling: str) -> bool:
    try:
        adapter.validate_python(spelling)
    except ValidationError:
        return False
    return True

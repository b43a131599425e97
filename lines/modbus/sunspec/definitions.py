"""The SunSpec Alliance's model definitions, from the files that pysunspec2 installs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import orjson

from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.errors import KomError

MISSING = "sunspec needs the model definitions of pysunspec2"
HOW_TO_INSTALL = "install them with  pip install 'kom[sunspec]'"

# One name for a model's variants, so that names outlast a change from integers to floats.
_FAMILIES = {
    **dict.fromkeys((101, 102, 103, 111, 112, 113), "inverter"),
    **dict.fromkeys((201, 202, 203, 204, 211, 212, 213, 214), "meter"),
}


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    type: str
    size: int
    factor: str | int | None
    """The field that holds the power of ten, or the power itself."""
    unit: str | None
    description: str | None
    is_writable: bool
    symbols: tuple[tuple[int, str], ...]
    """The labels of an enumeration's codes, or of a bitfield's bits."""


@dataclass(frozen=True, slots=True)
class Group:
    name: str
    count: str | int | None
    """The model's field that counts the repeats, their number, 0 to fill the model, or None."""
    is_atomic: bool
    """Its fields must be written in one request."""
    fields: tuple[Field, ...]
    groups: tuple["Group", ...]

    def counters(self) -> set[str]:
        own = {self.count} if isinstance(self.count, str) else set()
        return own.union(*(group.counters() for group in self.groups))


def models_folder() -> Path | None:
    """Found without importing pysunspec2, of which only the data is used."""
    spec = find_spec("sunspec2")
    places = spec.submodule_search_locations if spec else None
    folders = (Path(place, "models", "json") for place in places or ())
    return next((folder for folder in folders if folder.is_dir()), None)


def check_stations(definition: LineDefinition) -> Iterator[Finding]:
    stations = {name: each for name, each in definition.stations.items() if each.config.sunspec}
    if models_folder() is None:
        yield Finding(MISSING, "sunspec", HOW_TO_INSTALL, next(iter(stations)))
    for name, station in stations.items():
        if definition.config.is_broadcast(station.config.address):
            yield Finding("unit 0 is the broadcast, which cannot be read", "sunspec", station=name)
        for rule in station.config.sunspec.points:
            if rule.min is not None and rule.max is not None and rule.min > rule.max:
                message = f"min ({rule.min:g}) is above max ({rule.max:g})"
                yield Finding(message, "sunspec", station=name)


def family_of(model_id: int, definition: Group) -> str:
    return _FAMILIES.get(model_id, definition.name)


@lru_cache(maxsize=256)
def load_model(model_id: int) -> Group | None:
    """None for a model that has no definition. It blocks, and raises KomError."""
    folder = models_folder()
    if folder is None:
        raise KomError(f"{MISSING}: {HOW_TO_INSTALL}")
    path = folder / f"model_{model_id}.json"
    try:
        return _group(orjson.loads(path.read_bytes())["group"])
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise KomError(f"cannot read {path}: {error!r}") from None


def _group(raw: Mapping[str, Any]) -> Group:
    return Group(
        raw["name"],
        raw.get("count"),
        raw.get("type") == "sync",
        tuple(map(_field, raw.get("points", ()))),
        tuple(map(_group, raw.get("groups", ()))),
    )


def _field(raw: Mapping[str, Any]) -> Field:
    return Field(
        raw["name"],
        raw["type"],
        raw["size"],
        raw.get("sf"),
        raw.get("units", "").strip() or None,
        " ".join((raw.get("desc") or raw.get("label") or "").split()) or None,
        raw.get("access") == "RW",
        tuple((int(each["value"]), each["name"].strip()) for each in raw.get("symbols", ())),
    )

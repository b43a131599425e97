"""The names of docs/python.md, with their signatures, members and values."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from enum import Enum
from functools import cache
from typing import Any

from kom.config.fields import Settings
from tools.surface.comparing import lost
from tools.surface.names import defined_in
from tools.surface.signatures import breaks, is_signature, literal, signature
from tools.surface.tree import imported

EVERYTHING = ""
MODULES = {
    "kom.line": EVERYTHING,
    "kom.points": EVERYTHING,
    "kom.stations": EVERYTHING,
    "kom.table": EVERYTHING,
    "kom.writes": EVERYTHING,
    "kom.errors": EVERYTHING,
    "kom.times": EVERYTHING,
    "kom.values": EVERYTHING,
    "kom.conversion": EVERYTHING,
    "kom.log": "Tracer",
    "kom.config.fields": EVERYTHING,
    "kom.config.model": EVERYTHING,
    "kom.config.site": EVERYTHING,
    "kom.config.loader": "load_site",
    "kom.config.problems": "ConfigError Problem",
    "kom.browse": EVERYTHING,
    "kom.discovery": EVERYTHING,
    "kom.uplink": EVERYTHING,
    "kom.store.store": "Store",
    "kom.store.parts": "Memory",
    "kom.store.outbox": "Outbox Record",
    "kom.store.receipts": "Receipts",
    "kom.driver": EVERYTHING,
    "kom.reload": "Differences",
    "kom.service": EVERYTHING,
    "kom.registry": EVERYTHING,
    "kom.client": EVERYTHING,
    "lines.mqtt.broker_line": EVERYTHING,
    "lines.mqtt.broker_settings": "BrokerConfig",
    "lines.mqtt.uplink_line": EVERYTHING,
    "lines.mqtt.client": EVERYTHING,
    "lines.mqtt.client.state": "SessionState",
}
_MADE_BY_THE_CORE = {"Memory", "Outbox", "Receipts", "Ticket", "Conversion"}
_COMMIT_STEPS = {"load", "loaded", "take", "write", "put_back", "written"}
_SPECIAL = {"__len__", "__iter__", "__contains__", "__call__", "__aenter__", "__aexit__"}


def record() -> dict[str, Any]:
    found = {}
    for name, chosen in MODULES.items():
        module = imported(name)
        for member in chosen.split() or defined_in(inspect.getsource(module)):
            found[f"{name}.{member}"] = getattr(module, member)
    classes = [each for each in found.values() if inspect.isclass(each)]
    described = {name: _promised(each, classes) for name, each in found.items()}
    return {name: entry for name, entry in described.items() if entry is not None}


def losses(recorded: dict[str, Any]) -> Iterator[str]:
    for name, old in recorded.items():
        module, _, member = name.rpartition(".")
        try:
            thing = getattr(imported(module), member)
        except (ImportError, AttributeError):
            yield f"{name} is gone"
        else:
            yield from changes(old, describe(thing), name)


def changes(old: Any, new: Any, name: str) -> Iterator[str]:
    if is_signature(old) and is_signature(new):
        yield from (f"{name} {fault}" for fault in breaks(old, new))
    elif isinstance(old, dict) and isinstance(new, dict):
        for member in sorted({*new.get("abstract", ())} - {*old.get("abstract", ())}):
            yield f"{name}.{member} has become abstract"
        for member in sorted({*old.get("attributes", ())} & {*new.get("read-only", ())}):
            yield f"{name}.{member} can no longer be assigned"
        readable = new.get("attributes", []) + new.get("read-only", [])
        now = new | {"attributes": readable, "read-only": readable}
        for member in (each for each in old if each != "abstract"):
            if member in now:
                yield from changes(old[member], now[member], f"{name}.{member}")
            else:
                yield f"{name}.{member} is gone"
    else:
        yield from lost(old, new, name)


def describe(thing: Any) -> Any:
    """None for what has only a name, such as a type alias."""
    if inspect.isclass(thing):
        return {key: entry for key, entry in _describe_class(thing) if entry}
    if inspect.isfunction(inspect.unwrap(thing)):
        return signature(thing)
    return None if (value := literal(thing)) is None else f"= {value}"


def _describe_class(cls: type) -> Iterator[tuple[str, Any]]:
    lineage = [each for each in cls.__mro__ if _is_ours(each, cls)]
    bases = (each for each in cls.__mro__[1:] if each.__module__ not in ("abc", "typing", "enum"))
    yield "bases", [each.__name__ for each in bases if each is not object]
    yield "abstract", sorted(getattr(cls, "__abstractmethods__", ()))
    if issubclass(cls, Enum):
        yield "members", [f"{name}={each.value}" for name, each in cls.__members__.items()]
    elif any({"__init__", "__new__"} & vars(each).keys() for each in lineage):
        yield "__init__", signature(cls)
    names = {name for each in lineage for name in (*vars(each), *_assigned(each))}
    is_frozen = issubclass(cls, tuple)
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
        is_frozen = cls.__dataclass_params__.frozen  # type: ignore[attr-defined]
    writable, read_only = [], []
    for name in sorted(names - {*getattr(cls, "__members__", ())}):
        if name.startswith("_") and name not in _SPECIAL:
            continue
        member = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield name, signature(getattr(cls, name), skip_first=inspect.isfunction(member))
        elif is_frozen or (isinstance(member, property) and member.fset is None):
            read_only.append(name)
        else:
            writable.append(name)
    yield "attributes", writable
    yield "read-only", read_only


def _is_ours(base: type, cls: type) -> bool:
    return base is cls or base.__module__.partition(".")[0] in ("kom", "lines")


@cache
def _assigned(cls: type) -> set[str]:
    """The attributes that its methods set, which no class dictionary shows."""
    methods = (inspect.unwrap(each) for each in vars(cls).values() if inspect.isfunction(each))
    return {
        name
        for method in methods
        if not method.__code__.co_filename.startswith("<")
        for targets in re.findall(r"(?m)^ *(self\..*?)(?:: .*)? = ", inspect.getsource(method))
        for name in re.findall(r"self\.(\w+)(?:,|$)", targets)
    }


def _promised(thing: Any, classes: list[type]) -> Any:
    """Without what a listed base class promises already, and what is the core's own business."""
    entry = describe(thing)
    if not inspect.isclass(thing):
        return entry
    if thing.__name__ in _MADE_BY_THE_CORE:
        hidden = {"__init__", "bases", *_COMMIT_STEPS}
        return {key: each for key, each in entry.items() if key not in hidden}
    if issubclass(thing, Settings):
        entry.pop("__init__")  # configuration.yaml has the keys and their defaults
    for base in (describe(each) for each in thing.__mro__[1:] if each in classes):
        for key in (entry.keys() & base.keys()) - {"abstract", "bases"}:
            if isinstance(entry[key], list):
                entry[key] = [name for name in entry[key] if name not in base[key]]
            if not entry[key] or entry[key] == base[key]:
                del entry[key]
    return entry

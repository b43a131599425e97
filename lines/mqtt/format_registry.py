"""Finding payload formats through entry points, so that the line imports none by name."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib import import_module

from kom.errors import KomError
from lines.mqtt.formats import PayloadFormat

_OWN = {"json": "lines.mqtt.json_format:JsonFormat", "text": "lines.mqtt.text_format:TextFormat"}
"""Known without a look at the entry points, which costs the driver over a megabyte."""


@cache
def _entry_points() -> dict[str, str]:
    from importlib.metadata import entry_points

    found = entry_points(group="kom.mqtt_formats")
    return {entry.name: f"{entry.module}:{entry.attr}" for entry in found} | _OWN


def format_names() -> list[str]:
    return sorted(_entry_points())


@cache
def load_format(name: str) -> PayloadFormat:
    """Raises KomError."""
    if (target := _OWN.get(name) or _entry_points().get(name)) is None:
        raise KomError(f"the payload type {name} is not installed; install KOM again")
    try:
        module, _, attribute = target.partition(":")
        payload_format: PayloadFormat = getattr(import_module(module), attribute)()
    except ImportError as error:
        raise KomError(f"the payload type {name} cannot be loaded: {error}") from None
    return payload_format


def loadable_formats() -> Iterator[tuple[str, PayloadFormat]]:
    """Imported one by one. A broken one is reported only where a line names it."""
    yield from ((name, load_format(name)) for name in _OWN)
    for name in sorted(_entry_points().keys() - _OWN.keys()):
        with suppress(KomError):
            yield name, load_format(name)


def prefix_of(address: str) -> str:
    head, equals, _ = address.partition("=")
    return head.upper() + equals


@lru_cache(maxsize=64)
def owner_of(prefix: str) -> str | None:
    """The name of the format whose point addresses begin so."""
    owners = (name for name, each in loadable_formats() if prefix in each.address_prefixes)
    return next(owners, None)

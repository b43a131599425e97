"""Finding payload formats through entry points, so that the line imports none by name."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.metadata import EntryPoint, entry_points

from kom.errors import KomError
from lines.mqtt.formats import PayloadFormat


@cache
def _entry_points() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="kom.mqtt_formats")}


def format_names() -> list[str]:
    return sorted(_entry_points())


@cache
def load_format(name: str) -> PayloadFormat:
    """Raises KomError."""
    if name not in _entry_points():
        raise KomError(f"the payload type {name} is not installed; install KOM again")
    try:
        payload_format: PayloadFormat = _entry_points()[name].load()()
    except ImportError as error:
        raise KomError(f"the payload type {name} cannot be loaded: {error}") from None
    return payload_format


def loadable_formats() -> Iterator[tuple[str, PayloadFormat]]:
    """Imported one by one. A broken one is reported only where a line names it."""
    for name in format_names():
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

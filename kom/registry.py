"""Finding protocols through entry points, so that the core imports none by name."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from kom.errors import KomError
from kom.line import Line


@cache
def _entry_points() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="kom.lines")}


def protocol_names() -> list[str]:
    return sorted(_entry_points())


def load_protocol(name: str) -> type[Line]:
    """Import one protocol. Raises KeyError for a name that is not in `protocol_names`."""
    try:
        protocol: type[Line] = _entry_points()[name].load()
    except ImportError as error:
        raise KomError(f"the protocol {name} cannot be loaded: {error}") from None
    return protocol

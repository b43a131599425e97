"""The entry points and the extras of the package."""

from collections.abc import Iterator
from configparser import ConfigParser
from importlib.metadata import EntryPoint

from tools.surface.comparing import lost
from tools.surface.tree import ROOT


def record() -> dict[str, list[str]]:
    groups = {group: list(entries) for group, entries in declared().items()}
    return groups | {"extras": list(_setup()["options.extras_require"])}


def losses(recorded: dict[str, list[str]]) -> Iterator[str]:
    yield from lost(recorded, record())
    for group, entries in declared().items():
        for name, entry in entries.items():
            try:
                entry.load()
            except (ImportError, AttributeError) as error:
                yield f"{group}: {name} cannot be loaded: {error}"


def declared() -> dict[str, dict[str, EntryPoint]]:
    """From the checkout, as what is installed may be older."""
    groups = {}
    for group, text in _setup()["options.entry_points"].items():
        pairs = (row.replace(" ", "").split("=") for row in text.strip().splitlines())
        groups[group] = {name: EntryPoint(name, target, group) for name, target in pairs}
    return groups


def _setup() -> ConfigParser:
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg")
    return setup

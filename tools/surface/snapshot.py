"""The files that hold a release's surface."""

from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

FOLDER = Path(__file__).resolve().parents[2] / "tests" / "release" / "surface"
PARTS = ("contract", "names", "configuration", "commands", "answers", "entry_points", "counters")


class _Dumper(yaml.SafeDumper):
    """One key a row, and lists of words run on."""


_Dumper.add_representer(
    list, lambda dumper, words: dumper.represent_sequence("tag:yaml.org,2002:seq", words, True)
)


def record(part: str) -> None:
    module = import_module(f"tools.surface.{part}")
    heading = f"# {(module.__doc__ or '').splitlines()[0]}\n# Recorded by tools.surface.\n"
    text = yaml.dump(module.record(), Dumper=_Dumper, sort_keys=False, width=100)
    (FOLDER / f"{part}.yaml").write_text(heading + text)


def recorded(part: str) -> Any:
    return yaml.safe_load((FOLDER / f"{part}.yaml").read_text())


def losses(part: str) -> list[str]:
    return list(import_module(f"tools.surface.{part}").losses(recorded(part)))

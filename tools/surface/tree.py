"""The checkout that `kom` is imported from."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

import kom

ROOT = Path(kom.__file__).parents[1]


def sources() -> Iterator[tuple[str, str]]:
    """Each module's name and text."""
    for path in sorted([*ROOT.glob("kom/**/*.py"), *ROOT.glob("lines/**/*.py")]):
        if path.stem != "__main__":
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            yield name.removesuffix(".__init__"), path.read_text()


def imported(name: str) -> ModuleType:
    """An editable installation would supply a missing module from its own checkout."""
    module = import_module(name)
    if not module.__file__ or not Path(module.__file__).is_relative_to(ROOT):
        raise ImportError(f"it is not in {ROOT}")
    return module

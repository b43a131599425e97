"""Which points the table lists, and in what order."""

import fnmatch
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kom.client import Document


def _by_value(point: Document) -> tuple[int, Any]:
    value = point["value"]
    return (0, value) if isinstance(value, int | float) else (1, str(value))


SORT_KEYS: dict[str, Callable[[Document], Any] | None] = {
    "file order": None,
    "name": lambda point: point["name"].lower(),
    "value": _by_value,
    "validity": lambda point: point["valid"],
    "time": lambda point: point["time"],
    "priority": lambda point: point["priority"] or 99,
}


def matcher(mask: str) -> Callable[[str], object]:
    """Finds the mask anywhere in a text, in any case. `*` and `?` are its only wildcards."""
    mask = mask.strip().lower()
    if "*" not in mask and "?" not in mask:
        return lambda text: mask in text.lower()
    return re.compile(fnmatch.translate(f"*{mask.replace('[', '[[]')}*"), re.IGNORECASE).match


@dataclass(frozen=True, slots=True)
class Selection:
    prefix: str = ""
    """`line.` or `line.station.`"""
    mask: str = ""
    only_invalid: bool = False
    order: str = "file order"
    descending: bool = False

    def names(self, points: dict[str, Document], invalid: set[str]) -> list[str]:
        points = points.copy()  # other threads change it
        names = list(points)
        if self.prefix:
            names = [name for name in names if name.startswith(self.prefix)]
        if self.only_invalid:
            names = [name for name in names if name in invalid]
        if self.mask:
            matches = matcher(self.mask)
            names = [name for name in names if matches(name)]
        if key := SORT_KEYS[self.order]:
            names.sort(key=lambda name: key(points[name]))
        return names[::-1] if self.descending else names

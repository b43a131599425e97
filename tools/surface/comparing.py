"""What a later description lacks of an earlier one."""

from collections.abc import Iterator
from typing import Any

REQUIRED = "required"


def lost(old: Any, new: Any, where: str = "") -> Iterator[str]:
    """Mappings and lists may grow, but by nothing required. What was required may be optional."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, entry in old.items():
            if key in new:
                yield from lost(entry, new[key], f"{where} {key}".strip())
            else:
                yield f"{where} {key} is gone".strip()
        for key, entry in new.items():
            if key not in old and entry == REQUIRED:
                yield f"{where} {key} is new and required"
    elif isinstance(old, list) and isinstance(new, list):
        yield from (f"{where}: {word} is gone" for word in old if word not in new)
    elif old not in (new, REQUIRED):
        yield f"{where} was {old}, and is {new}"

"""The API's answers in words, for the commands, the terminal browser and the demo."""

import json
from typing import Any

from kom.errors import KomError, Outcome
from kom.text import printable


def value_text(point: dict[str, Any]) -> str:
    value = point["value"]
    if value is None:
        return "-"
    shown = (value or '""') if isinstance(value, str) else json.dumps(value)
    return f"{shown} {point['unit']}" if point["unit"] else shown


def remarks(point: dict[str, Any]) -> str:
    """What is unusual about a point, in words; empty for a valid one with no hold."""
    found = [] if point["valid"] else [f"INVALID: {point['reason']}"]
    if "pending" in point:
        found.append(f"pending: {value_text(point | {'value': point['pending']})}")
    if point["priority"] is not None:
        found.append(f"held at priority {point['priority']}")
    return "; ".join(found)


def point_row(point: dict[str, Any], *, with_origin: bool = False) -> str:
    """Like validity, the origin is named only where it is not the usual one."""
    row, origin = f"{point['name']} = {value_text(point)}", point.get("origin")
    found = remarks(point), origin if with_origin and origin != "live" else None
    unusual = "; ".join(filter(None, found))
    return printable(f"{row}  ({unusual})" if unusual else row)


def change_row(point: dict[str, Any]) -> str:
    """The line that `kom watch` prints for a POINT."""
    return f"{printable(point['time'] or '')}  {point_row(point, with_origin=True)}"


def write_failure(error: KomError) -> str:
    """For what `Client.write` has raised: the outcome, then the cause."""
    is_unknown = getattr(error, "outcome", None) is Outcome.UNKNOWN
    return f"{'outcome unknown' if is_unknown else Outcome.NOT_DONE}: {error}"


def unsaved_warning(answer: dict[str, Any]) -> str | None:
    """For the answer to a write, a release or a change of mode."""
    for kind in ("hold", "mode"):
        if answer.get(f"{kind}_saved") is False:
            return f"the change of {kind} is not on disk yet, so a restart would undo it"
    return None

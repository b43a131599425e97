"""A POINT of the API in words, for the commands, the terminal browser and the demo."""

import json
from typing import Any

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


def point_row(point: dict[str, Any]) -> str:
    row = f"{point['name']} = {value_text(point)}"
    return printable(f"{row}  ({unusual})" if (unusual := remarks(point)) else row)


def change_row(point: dict[str, Any]) -> str:
    """The line that `kom watch` prints for a POINT."""
    return f"{printable(point['time'] or '')}  {point_row(point)}"

"""Laying text out in columns. Everything passes through `printable`, and nothing is markup."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len, set_cell_size
from rich.segment import Segment
from rich.style import Style

from kom.text import printable

PLAIN, FAINT, STRONG = Style(), Style(dim=True), Style(bold=True)
GOOD, WARNING, BAD = (
    Style(color="#5fd787"),
    Style(color="#ffd75f"),
    Style(color="#ff6b6b", bold=True),
)


class Cell(NamedTuple):
    text: str
    width: int
    style: Style = PLAIN
    align: str = "left"
    """`right`; or `end`, which is left but keeps the end of a text that is too long."""


def row(cells: Sequence[Cell]) -> list[Segment]:
    return [Segment(_fitted(cell) + " ", cell.style) for cell in cells if cell.width > 0]


def _fitted(cell: Cell) -> str:
    width = cell.width
    text = printable(cell.text[-2 * width :] if cell.align == "end" else cell.text[: 2 * width])
    spare = width - cell_len(text)
    if spare >= 0:
        return " " * spare + text if cell.align == "right" else text + " " * spare
    if cell.align == "end":
        return "…" + set_cell_size(text[::-1], width - 1)[::-1]
    return set_cell_size(text, width - 1) + "…"


def value_text(value: Any, width: int = 10_000) -> str:
    """A number that does not fit loses digits after rounding, never its magnitude."""
    if value is None:
        return "-"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    digits = width
    while isinstance(value, int | float) and len(text) > width and digits > 1:
        digits -= 1
        text = f"{value:.{digits}g}"
    return text


def age_text(seconds: float) -> str:
    if seconds < -2:
        return "fut."
    for unit, size in (("y", 365 * 86400), ("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= size:
            return f"{seconds // size:.0f}{unit}"
    return f"{max(seconds, 0) // 1:.0f}s"


def counters_text(owner: dict[str, Any]) -> str:
    return "  ".join(f"{key} {count}" for key, count in owner["counters"].items()) or "none"

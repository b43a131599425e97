"""What the commands print. All text passes through `printable`, wherever it came from."""

import json
import sys
import unicodedata
from collections.abc import Sequence
from typing import TextIO

from kom.point_text import change_row as change_row
from kom.point_text import point_row as point_row
from kom.point_text import remarks as remarks
from kom.point_text import value_text as value_text
from kom.text import printable

_WIDEST_PADDING = 60
"""A longer cell is printed whole, but does not widen its column."""


def warn(sentence: str) -> None:
    print(f"kom: {printable(sentence)}", file=sys.stderr, flush=True)


def print_rows(text: str, stream: TextIO) -> None:
    print(*map(printable, text.split("\n")), sep="\n", file=stream)


def print_json(document: object) -> None:
    """On one line and in ASCII, so it is safe in every terminal and locale."""
    print(json.dumps(document))


def print_table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    table = [[_cell(item) for item in row] for row in (heading, *rows)]
    widths = [
        max(width for width in map(_width, column) if width <= _WIDEST_PADDING)
        for column in zip(*table, strict=True)
    ]
    for row in table:
        cells = (cell + " " * (room - _width(cell)) for cell, room in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _cell(item: object) -> str:
    """Escaped before it is measured, so that columns line up in an ASCII-only locale too."""
    cell = "" if item is None else printable(str(item))
    if cell.isascii():
        return cell
    encoding = sys.stdout.encoding or "utf-8"
    return cell.encode(encoding, "backslashreplace").decode(encoding)


def _width(cell: str) -> int:
    if cell.isascii():
        return len(cell)
    spacing = (character for character in cell if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in spacing)

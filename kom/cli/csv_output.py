"""CSV that is safe to open in a spreadsheet and to print on a terminal."""

import csv
import io
import json
import sys
from collections.abc import Iterable, Sequence

from kom.text import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def print_csv(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """RFC 4180 in UTF-8. Pass numbers as numbers: a string is always kept as text."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    writer = csv.writer(sys.stdout)
    writer.writerow(map(_cell, heading))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(item: object) -> str:
    if item is None:
        return ""
    if isinstance(item, int | float):
        return json.dumps(item)
    text = printable(item if isinstance(item, str) else json.dumps(item, ensure_ascii=False))
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
    return ";".join(map(_defused, text.split(";")))


def _defused(text: str) -> str:
    return f"'{text}" if text.replace('"', "").lstrip().startswith(_FORMULA_STARTS) else text

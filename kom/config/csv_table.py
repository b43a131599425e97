"""Finding the table in a spreadsheet's text: its delimiter, its header and its rows."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from kom.config.problems import Place, Report, refusal
from kom.config.suggestions import folded
from kom.values import quoted

MAX_TITLE_ROWS = 50
MAX_COLUMNS = 256

_SYNONYMS = {
    synonym: key
    for key, synonyms in {
        "name": ("point", "pointname", "tag", "tagname"),
        "type": ("pointtype",),
        "address": ("addr",),
        "unit": ("units", "engineeringunit", "engineeringunits", "uom"),
        "description": ("desc",),
        "scale": ("factor", "scalefactor", "scaling", "multiplier", "gain"),
        "min": ("minimum", "minvalue"),
        "max": ("maximum", "maxvalue"),
    }.items()
    for synonym in synonyms
}
# What text pasted from a web page or a PDF brings along unseen.
_ODD_SPACES = str.maketrans("\u00a0\u202f\u2009", "   ", "\u200b\ufeff")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")


@dataclass(frozen=True, slots=True)
class Table:
    delimiter: str
    rows: list[tuple[Place, dict[str, str]]]
    """The filled cells of each row, by key."""


def read_table(text: str, file: str, keys: Collection[str], report: Report) -> Table:
    """`keys` holds `name`. Raises ConfigError when the table as a whole cannot be trusted."""
    if control := _CONTROL.search(text):
        place = Place(file, text.count("\n", 0, control.start()) + 1)
        message = f"there is an invisible control character (U+{ord(control[0]):04X}) in this row"
        raise refusal(place, message, "delete it; the file must be plain text")
    lines = [line + "\n" for line in text.translate(_ODD_SPACES).split("\n")]
    start, delimiter = _find_header(lines, file, keys)
    records = _records(lines, start, delimiter, file)
    header_place, header = next(records)
    if len(header) > MAX_COLUMNS:
        raise refusal(header_place, f"there are more columns than the limit of {MAX_COLUMNS}")
    columns = _columns(header, keys)
    _check_header(header, columns, keys, header_place)
    ignored = {index for index, title in enumerate(header) if title and index not in columns}
    untitled = [index for index, title in enumerate(header) if not title]
    rows = []
    for place, cells in records:
        if not any(cells):
            continue
        if len(cells) != len(header):
            message = f"this row has {len(cells)} cells, and the header has {len(header)}"
            hint = f"give each column a cell, and put one that holds {delimiter!r} in double quotes"
            raise refusal(place, message, hint)
        ignored.update(index for index in untitled if cells[index])
        rows.append((place, {key: cells[index] for index, key in columns.items() if cells[index]}))
    if ignored:
        titles = (quoted(header[n]) if header[n] else f"number {n + 1}" for n in sorted(ignored))
        message = f"columns that are not point settings are ignored: {', '.join(titles)}"
        report.add(header_place, message, is_note=True)
    if not rows:
        report.add(header_place, "there are no points under the header", is_note=True)
    return Table(delimiter, rows)


def _find_header(lines: list[str], file: str, keys: Collection[str]) -> tuple[int, str]:
    declared = re.fullmatch(r'"?sep=([^"\n])"?[,;\t ]*\n', lines[0], re.IGNORECASE)
    best = 1, 0, ""
    for start in range(min(len(lines), MAX_TITLE_ROWS + 1)):
        for delimiter in declared[1] if declared else ",;\t":
            reader = csv.reader(
                islice(lines, start, None), delimiter=delimiter, skipinitialspace=True
            )
            try:
                found = set(_columns(next(reader)[:MAX_COLUMNS], keys).values())
            except csv.Error:
                continue
            if found >= {"name", "type", "address"}:
                return start, delimiter
            # Else the widest match, as a title such as "Name;Unit" may look like a header too.
            if "name" in found and len(found) > best[0]:
                best = len(found), start, delimiter
    if not best[2]:
        raise refusal(
            Place(file, 1),
            "no header found: a row must name the column name and at least one point setting",
            f"put a row such as  name,type,address  after at most {MAX_TITLE_ROWS} title rows; "
            "separate cells with commas, semicolons or tabs",
        )
    return best[1:]


def _records(
    lines: list[str], start: int, delimiter: str, file: str
) -> Iterator[tuple[Place, list[str]]]:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    place = Place(file, start + 1)
    try:
        for cells in reader:
            yield place, [cell.strip() for cell in cells]
            place = Place(file, start + reader.line_num + 1)
    except csv.Error:
        raise refusal(
            place,
            "a quoted cell in this row is not closed, has text after its quote, or is too long",
            'put the whole cell in double quotes, and double any " inside it',
        ) from None


def _columns(header: list[str], keys: Collection[str]) -> dict[int, str]:
    """A synonym counts only where no column has the setting's own name."""
    by_spelling = {folded(key): key for key in keys}
    spellings = list(map(folded, header))
    for synonym, key in _SYNONYMS.items():
        if key in keys and folded(key) not in spellings:
            by_spelling.setdefault(synonym, key)
    return {n: by_spelling[title] for n, title in enumerate(spellings) if title in by_spelling}


def _check_header(
    header: list[str], columns: dict[int, str], keys: Collection[str], place: Place
) -> None:
    titles: dict[str, str] = {}
    for index, key in columns.items():
        if key in titles:
            both = f"{quoted(titles[key])} and {quoted(header[index])}"
            raise refusal(place, f"the columns {both} both give {key}", "rename or remove one")
        titles[key] = header[index]
    for index, title in enumerate(header):
        if index not in columns and (meant := _misspelt(title, set(keys) - set(titles))):
            hint = f"did you mean {meant}? To have the column ignored, name it less alike"
            raise refusal(place, f"unknown column {quoted(title)}", hint)


def _misspelt(title: str, keys: set[str]) -> str | None:
    """Stricter than `nearest`, since most strange columns are there on purpose."""
    word = folded(re.split(r"[(\[]", title)[0])
    for key in sorted(keys):
        known = folded(key)
        slips = sum(a != b for a, b in zip(word, known, strict=False))
        if (
            _SYNONYMS.get(word) == key
            or sorted(word) == sorted(known)
            or (len(word) == len(known) > 3 and slips == 1)
            or get_close_matches(word, [known], 1, 0.8)
        ):
            return key
    return None

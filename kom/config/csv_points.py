"""`points_csv`: the rows of a spreadsheet as the raw points that YAML would have given."""

import re
from pathlib import Path
from typing import get_origin

from kom.config.csv_numbers import decimal_mark, plain_number
from kom.config.csv_table import Table, read_table
from kom.config.decoding import decode_spreadsheet, read_bytes
from kom.config.fields import Settings
from kom.config.levels import field_types, parts_of
from kom.config.problems import ConfigError, Place, Report, refusal
from kom.config.suggestions import folded
from kom.config.templates import points_over
from kom.config.tree import BROKEN, Gap, Items, Section
from kom.config.validation import Validator
from kom.values import NUMERIC_KINDS, PointType, quoted

FILE_KEY, ENCODING_KEY = "points_csv", "points_csv_encoding"

_NUMERIC_TYPES = {folded(str(each)) for each in PointType if each.kind in NUMERIC_KINDS}


class PointLists:
    """Reads each file once, so that the stations which name it share its points."""

    def __init__(self, validator: Validator) -> None:
        self._validator = validator
        self._report = validator.report
        self._files: dict[tuple[Path, str | None, type[Settings]], Section | None] = {}
        self._merged: dict[tuple[int, int], tuple[Section, Section]] = {}

    def under(
        self, written: Section, station: Section, settings: type[Settings], subject: str
    ) -> Section | None:
        """The station's YAML points over those of its file. None when that cannot be had."""
        if FILE_KEY not in station:
            if ENCODING_KEY in station and "template" not in station:
                message = f"{ENCODING_KEY} needs {FILE_KEY}"
                self._report.add(station.place_of(ENCODING_KEY), message, subject=subject)
            return written
        keys = [key for key in (FILE_KEY, ENCODING_KEY) if key in station]
        if not all(self._is_text(station, key, subject) for key in keys):
            return None
        path = Path(station.place_of(FILE_KEY).file).parent / station[FILE_KEY]
        identity = path, station.get(ENCODING_KEY), settings
        if identity not in self._files:
            try:
                self._files[identity] = self._read(path, station, settings)
            except ConfigError as error:
                self._report.absorb(error)
                self._files[identity] = None
        listed = self._files[identity]
        if listed is None or not written:
            return listed
        # The entry keeps `written` alive, so its id cannot come to mean another section.
        if (pair := (id(written), id(listed))) not in self._merged:
            self._merged[pair] = points_over(written, listed), written
        return self._merged[pair][0]

    def _is_text(self, station: Section, key: str, subject: str) -> bool:
        value, place = station[key], station.place_of(key)
        if isinstance(value, str) and value and "\0" not in value:
            return True
        if isinstance(value, Gap):
            self._validator.report_gap(value, key, place, subject)
        else:
            self._report.add(place, f"{key} takes one name", subject=subject)
        return False

    def _read(self, path: Path, station: Section, settings: type[Settings]) -> Section:
        if (encoding := station.get(ENCODING_KEY)) is not None:
            _check_encoding(encoding, station.place_of(ENCODING_KEY))
        data = read_bytes(path, station.place_of(FILE_KEY))
        text = decode_spreadsheet(data, str(path), encoding, self._report)
        table = read_table(text, str(path), ("name", *field_types(settings)), self._report)
        return _Rows(table, settings, self._report).points(Place(str(path), 1))


def _check_encoding(encoding: str, place: Place) -> None:
    try:
        b"name".decode(encoding, "replace")
    except (LookupError, UnicodeError):
        message = f"{ENCODING_KEY}: {quoted(encoding)} is not an encoding such as windows-1250"
        raise refusal(place, message) from None


class _Rows:
    def __init__(self, table: Table, settings: type[Settings], report: Report) -> None:
        self._table = table
        self._report = report
        parts = {key: list(parts_of(hint)) for key, hint in field_types(settings).items()}
        self._numeric = {key for key in parts if float in parts[key] or int in parts[key]}
        self._lists = {key for key in parts if any(get_origin(p) is tuple for p in parts[key])}
        numbers = {
            cell
            for _, cells in table.rows
            for key, cell in cells.items()
            if self._is_numeric(key, cells)
        }
        self._mark = decimal_mark(numbers, table.delimiter)

    def points(self, start: Place) -> Section:
        points = Section(start)
        for place, cells in self._table.rows:
            name = cells.get("name", "")
            if name in points:
                message = f"the point {quoted(name)} is on line {points.place_of(name).line} too"
                self._report.add(place, message, "rename or remove one")
            elif name:
                points.put(name, self._point(name, cells, place), place)
            elif cells:
                self._report.add(place, "this row has settings but no name")
        return points

    def _point(self, name: str, cells: dict[str, str], place: Place) -> Section:
        point = Section(place)
        for key in cells:
            if key == "name":
                continue
            try:
                point.put(key, self._value(key, cells, place), place)
            except ValueError as error:
                self._report.add(place, f"{key}: {error}", subject=f"point {name}")
                point.put(key, BROKEN, place)
        return point

    def _value(self, key: str, cells: dict[str, str], place: Place) -> str | Items:
        cell = cells[key]
        if key not in self._lists:
            return plain_number(cell, self._mark) if self._is_numeric(key, cells) else cell
        if re.search("[0-9],-?[0-9]", cell):
            raise ValueError(
                f"the comma in {quoted(cell)} is ambiguous: "
                "put | between items, and write decimals with a point"
            )
        items = Items()
        for item in filter(None, map(str.strip, re.split("[|;,]", cell))):
            items.put(plain_number(item, self._mark) if _holds_number(cells) else item, place)
        return items

    def _is_numeric(self, key: str, cells: dict[str, str]) -> bool:
        return key in self._numeric or (key == "start_value" and _holds_number(cells))


def _holds_number(cells: dict[str, str]) -> bool:
    return folded(cells.get("type", "")) in _NUMERIC_TYPES

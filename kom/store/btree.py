"""One page of an SQLite b-tree and the rows on it, by SQLite's documented file format."""

import struct
from collections.abc import Iterator
from typing import Any

from kom.store.pages import BadPage, Pages

Row = list[Any]
"""In a table with row ids, the id takes the place of the first column, which is its alias."""

_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 5, 10, 13
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)
_DOUBLE = struct.Struct(">d")


class Node:
    """Raises BadPage for a page that is not part of a tree."""

    def __init__(self, pages: Pages, number: int) -> None:
        self._pages, self._data = pages, pages[number]
        data, start = self._data, 100 if number == 1 else 0
        kind, count = data[start], int.from_bytes(data[start + 3 : start + 5])
        self.is_leaf = kind in (_INDEX_LEAF, _TABLE_LEAF)
        self.has_ids = kind in (_TABLE_INTERIOR, _TABLE_LEAF)
        pointers = start + (8 if self.is_leaf else 12)
        end = pointers + 2 * count
        if not (self.is_leaf or kind in (_INDEX_INTERIOR, _TABLE_INTERIOR)) or end > pages.size:
            raise BadPage
        self._cells: tuple[int, ...] = struct.unpack_from(f">{count}H", data, pointers)
        if count and not end <= min(self._cells) <= max(self._cells) <= pages.size - 4:
            raise BadPage
        self.children: list[int] = []
        if not self.is_leaf:
            self.children = [int.from_bytes(data[at : at + 4]) for at in (*self._cells, start + 8)]

    def rows(self) -> Iterator[Row | None]:
        """None for each that cannot be read. An index keeps rows in its interior pages too."""
        for cell in self._cells if self.is_leaf or not self.has_ids else ():
            try:
                yield self._row(cell if self.is_leaf else cell + 4)
            except (BadPage, IndexError, ValueError, struct.error):
                yield None

    def _row(self, at: int) -> Row:
        length, at = _varint(self._data, at)
        if not self.has_ids:
            return _record(self._payload(at, length))
        number, at = _varint(self._data, at)
        row = _record(self._payload(at, length))
        if row[0] is None:
            row[0] = number
        return row

    def _payload(self, at: int, length: int) -> bytes:
        size = self._pages.size
        most = size - 35 if self.has_ids else (size - 12) * 64 // 255 - 23
        if length <= most:
            return self._data[at : at + length]
        least = (size - 12) * 32 // 255 - 23
        local = least + (length - least) % (size - 4)
        local = local if local <= most else least
        payload = bytearray(self._data[at : at + local])
        following, seen = int.from_bytes(self._data[at + local : at + local + 4]), set()
        while len(payload) < length:
            page = self._pages[following]
            if following in seen or not any(page):
                raise BadPage
            seen.add(following)
            payload += page[4 : 4 + length - len(payload)]
            following = int.from_bytes(page[:4])
        if following:
            raise BadPage
        return bytes(payload)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for position in range(at, at + 8):
        value = value << 7 | data[position] & 0x7F
        if data[position] < 0x80:
            return value, position + 1
    raise BadPage  # no length or id of ours needs the ninth byte


def _record(payload: bytes) -> Row:
    end, at = _varint(payload, 0)
    row: Row = []
    start = end
    while at < end:
        kind, at = (payload[at], at + 1) if payload[at] < 0x80 else _varint(payload, at)
        length = 0
        if kind == 0:
            row.append(None)
        elif kind < 7:
            length = _INTEGER_BYTES[kind]
            row.append(int.from_bytes(payload[start : start + length], signed=True))
        elif kind == 7:
            length = 8
            row += _DOUBLE.unpack_from(payload, start)
        elif kind < 10:
            row.append(kind - 8)
        elif kind < 12:
            raise BadPage
        else:
            length = (kind - 12) // 2
            content = payload[start : start + length]
            row.append(content.decode() if kind % 2 else content)
        start += length
    if start != len(payload) or not row:
        raise BadPage
    return row

"""The rows that a damaged file still holds, table by table."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from kom.store.btree import Node, Row
from kom.store.pages import BadPage, Pages
from kom.values import PointType

POINTS_INDEX = "sqlite_autoindex_points_1"
_FIRST_ROOTS = range(2, 10)
_POINT_TYPES = {each.value for each in PointType}
_REASON = str | None


class _Shape(NamedTuple):
    usual_root: int
    has_ids: bool
    columns: tuple[Any, ...]


_SHAPES = {
    "state": _Shape(2, False, (str, bytes | str)),
    "points": _Shape(3, True, (int, str, str)),
    POINTS_INDEX: _Shape(4, False, (str, str, int)),
    "samples": _Shape(5, True, (int, int, int, object, _REASON)),
    "marks": _Shape(7, True, (int, int)),
    "outbox": _Shape(8, False, (str, int, int, int, object, _REASON, int)),
    "receipts": _Shape(9, True, (int, str, bytes)),
}
"""No two are alike, so a page that has lost its parent shows by its rows where it belongs."""


class _Tree(NamedTuple):
    pages: list[int]
    """Level by level, each from left to right."""
    broken: list[int]
    """The unreadable ones that may have had children."""


class Wreck:
    def __init__(self, path: Path) -> None:
        self.pages = Pages(path)
        self.lost_pages: Counter[str] = Counter()
        self.lost_rows: Counter[str] = Counter()
        """On pages that could be read."""
        self._trees: dict[int, _Tree] = {}
        self._roots = self._roots_by_schema() or self._roots_by_shape()

    def is_whole(self, table: str) -> bool:
        """As far as it has been read."""
        return not self.lost_pages[table] and not self.lost_rows[table]

    def rows(self, table: str) -> Iterator[Row]:
        for number in self.pages_of(table):
            yield from self.rows_on(table, number)

    def pages_of(self, table: str) -> list[int]:
        """The same at every call."""
        return [number for run in self.runs_of(table) for number in run]

    def runs_of(self, table: str) -> list[list[int]]:
        """The pages in the tree, and those cut off from it. Each run has its leaves in order."""
        if table not in self._roots:
            return []
        tree = self._tree(self._roots[table])
        strays = self._strays.get(table, []) if tree.broken else []
        if strays and _SHAPES[table].has_ids:  # such a table has no rows in its interior
            return [[number for number in tree.pages if number not in tree.broken], strays]
        return [tree.pages, strays]

    def rows_on(self, table: str, number: int) -> list[Row]:
        try:
            node = Node(self.pages, number)
        except BadPage:
            self.lost_pages[table] += 1
            return []
        found = list(node.rows())
        rows = [row for row in found if row and _fits(table, node, row)]
        self.lost_rows[table] += len(found) - len(rows)
        return rows

    def points(self) -> dict[int, tuple[str, str]]:
        """The index on the names is a second copy of the table."""
        found = {number: (name, kind) for name, kind, number in self.rows(POINTS_INDEX)}
        found |= {number: (name, kind) for number, name, kind in self.rows("points")}
        return {number: key for number, key in found.items() if key[1] in _POINT_TYPES}

    def _roots_by_schema(self) -> dict[str, int]:
        with suppress(BadPage):
            rows = [row for each in self._tree(1).pages for row in Node(self.pages, each).rows()]
            roots = {row[1]: row[3] for row in rows if row and len(row) == 5 and row[3]}
            if roots.keys() >= _SHAPES.keys() and all(type(n) is int for n in roots.values()):
                return roots
        return {}

    def _roots_by_shape(self) -> dict[str, int]:
        """The usual ones, unless a VACUUM has changed their order."""
        roots = {table: shape.usual_root for table, shape in _SHAPES.items()}
        for root in _FIRST_ROOTS:
            with suppress(BadPage):
                table, first = self._identify(self._tree(root).pages[-1])
                if first:
                    roots = {name: number for name, number in roots.items() if number != root}
                    roots[table or f"unknown {root}"] = root
        return roots

    def _tree(self, root: int) -> _Tree:
        """All leaves are equally deep, so that one of them tells, and the others are not read."""
        if root not in self._trees:
            tree, level, seen = _Tree([], []), [root], {root}
            while level:
                tree.pages.extend(level)
                children, broken = self._below(level)
                tree.broken.extend(broken)
                level = [number for number in dict.fromkeys(children) if number not in seen]
                seen.update(level)
            self._trees[root] = tree
        return self._trees[root]

    def _below(self, level: list[int]) -> tuple[list[int], list[int]]:
        children: list[int] = []
        broken: list[int] = []
        for number in level:
            try:
                node = Node(self.pages, number)
            except BadPage:
                broken.append(number)
                continue
            if node.is_leaf and not children:
                return [], []
            children += node.children
        return children, broken

    @cached_property
    def _strays(self) -> dict[str, list[int]]:
        """Without the list of free pages none is taken: a deleted row must not return."""
        if (placed := self.pages.free()) is None:
            return {}
        for root in self._roots.values():
            placed.update(self._tree(root).pages)
        found = []
        for number in range(2, self.pages.count + 1):
            with suppress(BadPage):
                table, first = (None, None) if number in placed else self._identify(number)
                if table and first:
                    found.append((table, first[: 2 if table == "outbox" else 1], number))
        strays: dict[str, list[int]] = {}
        for table, _, number in sorted(found):
            strays.setdefault(table, []).append(number)
        return strays

    def _identify(self, number: int) -> tuple[str | None, Row | None]:
        node = Node(self.pages, number)
        first = next(filter(None, node.rows()), None)
        return next((name for name in _SHAPES if first and _fits(name, node, first)), None), first


def _fits(table: str, node: Node, row: Row) -> bool:
    _, has_ids, columns = _SHAPES[table]
    is_alike = has_ids == node.has_ids and len(row) == len(columns)
    return is_alike and all(map(isinstance, row, columns))

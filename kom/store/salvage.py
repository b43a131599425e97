"""Carrying what a damaged file still holds into a successor. The damaged one is only read.

All but the archive goes into a draft, which takes the file's place once it is whole. The archive
follows in slices between the commits, the newest first. A crash at any point repeats some work.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from threading import Event

from kom.errors import KomError
from kom.store import database
from kom.store.btree import Row
from kom.store.files import flush, put_in_place
from kom.store.losses import Losses, Tally
from kom.store.spare import Spare
from kom.store.wreck import Wreck

SLICE_PAGES = 48


class Interrupted(KomError):
    """The driver is stopping."""


def salvaged_state(path: Path, spare: Spare) -> dict[str, bytes]:
    return _state(_open(path), spare, Losses(path))


def build_successor(path: Path, spare: Spare, stop: Event) -> Losses:
    """`finish_succession` then puts it in place."""
    wreck, losses = _open(path), Losses(database.name_for_damaged(path))
    with database.drafting(path) as (draft, sql):
        points = wreck.points()
        _insert(sql, "points", [[number, *key] for number, key in points.items()])
        _insert(sql, "state", list(map(list, _state(wreck, spare, losses).items())))
        usable: dict[str, Callable[[Row], bool]] = {
            "outbox": lambda row: row[2] in points,
            "receipts": lambda row: len(row[2]) % 8 == 0,
            "marks": lambda row: True,
        }
        for table, is_usable in usable.items():
            for rows in _read(wreck, table, wreck.pages_of(table), is_usable, losses.tables[table]):
                if stop.is_set():
                    raise Interrupted("the salvage goes on at the next start")
                _insert(sql, table, rows)
        # New samples must be numbered after the old ones that are still to come.
        newest = _newest_sample(wreck, points)
        _insert(sql, "samples", [newest] if newest else [])
        sql.execute("UPDATE marks SET sample = min(sample, ?)", (newest[0] if newest else 0,))
        database.close_draft(sql)
        losses.archive_pages_left = len(wreck.pages_of("samples"))
        losses.save()
        put_in_place(draft, losses.file.with_name(f"after-{losses.file.name}"))
    return losses


def finish_succession(path: Path) -> None:
    """Every step may be repeated, and there is always a file at `path`."""
    for successor in path.parent.glob(f"after-damaged-*-{path.name}"):
        kept = successor.with_name(successor.name.removeprefix("after-"))
        for suffix in ("-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
        if not kept.exists():
            try:
                kept.hardlink_to(path)
            except OSError:  # a file system without links
                with suppress(FileNotFoundError):
                    path.rename(kept)
        flush(path.parent)
        put_in_place(successor, path)


class ArchiveSalvage:
    def __init__(self, losses: Losses) -> None:
        self.losses = losses

    @cached_property
    def _source(self) -> tuple[Wreck, list[int], dict[int, tuple[str, str]]]:
        wreck = Wreck(self.losses.file)
        return wreck, wreck.pages_of("samples"), wreck.points()

    def look_ahead(self) -> None:
        """Finding the pages may take long, and any thread may do it."""
        _ = self._source

    def copy_slice(self, file: database.OpenFile) -> None:
        (wreck, pages, points), losses = self._source, self.losses
        end, tally = losses.archive_pages_left, Tally(**vars(losses.tables["samples"]))
        start = max(end - SLICE_PAGES, 0)
        found = _read(wreck, "samples", pages[start:end], lambda row: row[1] in points, tally)
        rows = [row for some in found for row in some]
        file.sql.execute("BEGIN IMMEDIATE")
        for row, point in zip(rows, file.ids.of([points[row[1]] for row in rows]), strict=True):
            row[1] = point
        _insert(file.sql, "samples", rows)
        file.sql.execute("COMMIT")
        losses.archive_pages_left, losses.tables["samples"] = start, tally
        losses.save()


def _open(path: Path) -> Wreck:
    wreck = Wreck(path)
    # A garbled header may give any number, so only a plausible one counts.
    database.refuse_if_newer(path, wreck.pages.format if wreck.pages.format < 1000 else 0)
    return wreck


def _state(wreck: Wreck, spare: Spare, losses: Losses) -> dict[str, bytes]:
    found = _read(wreck, "state", wreck.pages_of("state"), bool, losses.tables["state"])
    rows: dict[str, bytes] = {key: value for some in found for key, value in some}
    if wreck.is_whole("state"):
        return rows
    copy = spare.read().rows
    losses.spare_rows = len(copy)
    return copy | rows


def _read(
    wreck: Wreck, table: str, pages: list[int], is_usable: Callable[[Row], bool], tally: Tally
) -> Iterator[list[Row]]:
    for number in pages:
        pages_lost, rows_lost = wreck.lost_pages[table], wreck.lost_rows[table]
        found = wreck.rows_on(table, number)
        rows = list(filter(is_usable, found))
        tally.saved += len(rows)
        tally.pages_read += bool(found)
        tally.pages_lost += wreck.lost_pages[table] - pages_lost
        tally.rows_lost += wreck.lost_rows[table] - rows_lost + len(found) - len(rows)
        yield rows


def _newest_sample(wreck: Wreck, points: dict[int, tuple[str, str]]) -> Row | None:
    ends = []
    for pages in wreck.runs_of("samples"):
        rows = (row for number in pages[::-1] for row in wreck.rows_on("samples", number)[::-1])
        ends.append(next((row for row in rows if row[1] in points), None))
    return max(filter(None, ends), key=lambda row: row[0], default=None)


def _insert(sql: sqlite3.Connection, table: str, rows: list[Row]) -> None:
    if rows:
        flat = [value for row in rows for value in row]
        database.insert_rows(sql, f"INSERT OR IGNORE INTO {table} VALUES {{}}", len(rows[0]), flat)

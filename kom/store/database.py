"""The file: its lock, its format and its migrations. Everything here blocks."""

import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

from kom.errors import KomError
from kom.store.files import put_in_place

FILE_NAME = "kom.db"
PATIENCE = 5.0
"""Seconds to wait for another program's lock."""
JOURNAL_LIMIT = 8 * 2**20

MIGRATIONS: list[str] = [
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE points (id INTEGER PRIMARY KEY, name TEXT NOT NULL, type TEXT NOT NULL,
                         UNIQUE (name, type));
    CREATE TABLE samples (id INTEGER PRIMARY KEY, point INTEGER NOT NULL, time INTEGER NOT NULL,
                          value, reason TEXT);
    CREATE INDEX samples_by_time ON samples (time, point);
    CREATE TABLE marks (running_time INTEGER PRIMARY KEY, sample INTEGER NOT NULL);
    CREATE TABLE outbox (uplink TEXT NOT NULL, id INTEGER NOT NULL, point INTEGER NOT NULL,
                         time INTEGER NOT NULL, value, reason TEXT, is_past INTEGER NOT NULL,
                         PRIMARY KEY (uplink, id)) WITHOUT ROWID;
    CREATE TABLE receipts (id INTEGER PRIMARY KEY, line TEXT NOT NULL, keys BLOB NOT NULL);
    """
]
"""Entry N takes a file from format N to N + 1. A released entry never changes: append one."""

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_CHUNKS = (2048, 256, 32, 4, 1)


class StoreRefused(KomError):
    """The folder must not be used by this driver at all."""


class CutOff(sqlite3.DatabaseError):
    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


def lock_folder(folder: Path) -> IO[bytes]:
    """Held until the file is closed or the process ends. Raises StoreRefused or OSError."""
    folder.mkdir(parents=True, exist_ok=True, mode=0o750)
    try:
        lock: IO[bytes] = (folder / "lock").open("ab")
    except OSError:
        if not (folder / "lock").exists():
            raise
        lock = (folder / "lock").open("rb")  # enough to notice another driver
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise StoreRefused(
            f"another driver is using {folder}; give each its own state_dir"
        ) from None
    return lock


def open_database(path: Path, patience: float = PATIENCE) -> sqlite3.Connection:
    if not path.exists():
        _create(path)
    refuse_if_cut_off(path)
    # Read-only, since even closing a writable connection may rewrite the file.
    with closing(open_for_reading(path, patience)) as probe:
        refuse_if_newer(path, _format_of(probe))
    database = sqlite3.connect(path, timeout=patience, isolation_level=None)
    try:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")  # a commit must outlive a power cut
        database.execute(f"PRAGMA journal_size_limit = {JOURNAL_LIMIT}")
        _migrate(database)
    except sqlite3.Error:
        database.close()
        raise
    return database


def refuse_if_cut_off(path: Path) -> None:
    """SQLite would take it for a new file, and delete its journal."""
    if path.is_file() and path.stat().st_size < 512:
        raise CutOff("it has been cut off")


def _migrate(database: sqlite3.Connection) -> None:
    for version in range(_format_of(database), len(MIGRATIONS)):
        database.executescript(
            f"BEGIN; {MIGRATIONS[version]}; PRAGMA user_version = {version + 1}; COMMIT"
        )


def _create(path: Path) -> None:
    """In one step, so that an empty file is always a damaged one."""
    with drafting(path) as (draft, database):
        close_draft(database)
        for suffix in ("-wal", "-shm"):
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        put_in_place(draft, path.resolve())


@contextmanager
def drafting(path: Path) -> Iterator[tuple[Path, sqlite3.Connection]]:
    """An empty store beside `path`, in a transaction. It is deleted unless it has been moved."""
    draft = path.resolve().with_name(f"{path.name}.new")
    _discard(draft)
    try:
        with closing(sqlite3.connect(draft, isolation_level=None)) as database:
            database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            _migrate(database)
            database.execute("BEGIN")
            yield draft, database
    finally:
        _discard(draft)


def close_draft(database: sqlite3.Connection) -> None:
    database.execute("COMMIT")
    database.execute("PRAGMA journal_mode = WAL").fetchall()
    database.close()


def _discard(draft: Path) -> None:
    for suffix in ("", "-wal", "-shm", "-journal"):
        with suppress(OSError):
            Path(f"{draft}{suffix}").unlink()


def open_for_reading(path: Path, patience: float = PATIENCE) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", timeout=patience, uri=True)


def _format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def refuse_if_newer(path: Path, version: int) -> None:
    if version > len(MIGRATIONS):
        raise StoreRefused(
            f"{path} has format {version}, and this KOM knows up to {len(MIGRATIONS)}:"
            " upgrade KOM, or use another state_dir. The file has not been changed"
        )


def is_damage(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE


def name_for_damaged(path: Path) -> Path:
    names = (path.with_name(f"damaged-{number}-{path.name}") for number in count(1))
    return next(name for name in names if not name.exists())


def set_aside(path: Path) -> Path:
    target = name_for_damaged(path)
    for suffix in ("-wal", "-shm", ""):
        if Path(f"{path}{suffix}").exists():
            Path(f"{path}{suffix}").rename(f"{target}{suffix}")
    return target


def insert_rows(
    database: sqlite3.Connection, statement: str, width: int, flat: Sequence[Any]
) -> None:
    """`statement` has {} for the rows. executemany would wait for the GIL after each one."""
    most = database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width
    row, start = f"({','.join('?' * width)})", 0
    for rows in (each for each in _CHUNKS if each <= most):
        while len(flat) - start >= rows * width:
            values = ",".join([row] * rows)
            database.execute(statement.format(values), flat[start : start + rows * width])
            start += rows * width


class PointIds(dict[tuple[str, str], int]):
    """The number of a point's name and type in the file, made when first asked for."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        rows = database.execute("SELECT name, type, id FROM points")
        self.update(((name, kind), number) for name, kind, number in rows)
        self._last = max(self.values(), default=0)

    def of(self, keys: Sequence[tuple[str, str]]) -> list[int]:
        new: list[Any] = []
        for key in set(keys).difference(self):
            self._last = self[key] = self._last + 1
            new += (self._last, *key)
        insert_rows(self._database, "INSERT INTO points VALUES {}", 3, new)
        return list(map(self.__getitem__, keys))


class OpenFile:
    """What a part reads and writes."""

    def __init__(self, path: Path, patience: float) -> None:
        self.sql = open_database(path, patience)
        try:
            self.ids = PointIds(self.sql)
        except sqlite3.Error:
            self.sql.close()
            raise

    def measure(self) -> int:
        """Bytes in use."""
        (size,) = self.sql.execute(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        return int(size)

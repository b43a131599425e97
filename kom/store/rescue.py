"""Reading the small state of a file that cannot be opened the ordinary way.

It takes no lock and needs no -shm file, so it works on a full or read-only disk and beside a
program that holds the file. It runs as a process of its own, which ends without closing the file:
on closing, an SQLite that takes no locks believes itself alone and may delete the WAL.
"""

import json
import os
import sqlite3
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

TIMEOUT = 5.0


class Rescued(NamedTuple):
    format: int
    rows: list[tuple[str, str]]
    is_whole: bool
    is_damaged: bool = False


NOTHING = Rescued(0, [], is_whole=False)


def rescue_state(path: Path) -> Rescued:
    """It blocks, and changes no file."""
    command = [sys.executable, "-I", "-S", __file__, str(path.absolute())]
    try:
        # In a session of its own, so that Ctrl-C reaches only the driver.
        child = subprocess.run(
            command, capture_output=True, timeout=TIMEOUT, check=True, start_new_session=True
        )
    except (OSError, subprocess.SubprocessError):
        return NOTHING
    return Rescued(*json.loads(child.stdout))


def _connect(path: Path) -> sqlite3.Connection:
    has_log = any(Path(f"{path.resolve()}{end}").exists() for end in ("-wal", "-journal"))
    # `immutable` ignores a log, and without it SQLite insists on making one.
    manner = "vfs=unix-none" if has_log else "immutable=1"
    database = sqlite3.connect(f"{path.as_uri()}?mode=ro&{manner}", uri=True)
    database.text_factory = lambda raw: raw.decode(errors="replace")
    database.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the WAL's index in memory
    database.execute("PRAGMA writable_schema = ON")  # reads a file that has lost its end, too
    return database


def _read(database: sqlite3.Connection) -> Rescued:
    version, rows = 0, []
    try:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version:
            for key, value in database.execute("SELECT key, CAST(value AS TEXT) FROM state"):
                rows.append((key, value))
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        is_damaged = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        return Rescued(version, rows, is_whole=False, is_damaged=is_damaged)
    return Rescued(version, rows, is_whole=True)


def _stamps(path: Path) -> list[tuple[int, int]]:
    files = (Path(f"{path.resolve()}{end}") for end in ("", "-wal"))
    return [(each.stat().st_mtime_ns, each.stat().st_size) for each in files if each.exists()]


if __name__ == "__main__":
    file = Path(sys.argv[1])
    before, connection = _stamps(file), _connect(file)
    found = _read(connection)
    # Without a lock, only a file that has stood still was certainly read in one piece.
    print(json.dumps(found if _stamps(file) == before else NOTHING), flush=True)
    os._exit(0)

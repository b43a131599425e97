"""A copy of the store as of one commit. It blocks, and no commit waits for it."""

import sqlite3
from contextlib import closing
from pathlib import Path
from threading import Event

from kom.errors import KomError
from kom.store import database

_HAS_SECRET = """instr(CAST(value AS TEXT), '"password":')"""


def copy_store(
    folder: Path, target: Path, *, with_secrets: bool, stop: Event | None = None
) -> list[str]:
    """`target` is empty or missing. Returns the keys of the state that were left out as secret.

    It copies rows, not pages: nothing deleted comes along, and damage does not go unnoticed.
    """
    source = folder / database.FILE_NAME
    if not source.exists():
        raise KomError(f"there is no store in {folder}")
    try:
        with closing(sqlite3.connect(target.absolute().as_uri(), uri=True)) as sql:
            sql.isolation_level = None
            sql.set_progress_handler((stop or Event()).is_set, 10_000)
            sql.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            database.refuse_if_cut_off(source)
            sql.execute("ATTACH ? AS live", (f"{source.absolute().as_uri()}?mode=ro",))
            sql.execute("BEGIN")
            left_out = _copy(sql, source, with_secrets)
            sql.execute("COMMIT")
    except sqlite3.Error as error:
        cure = "; a running KOM salvages it" if database.is_damage(error) else ""
        raise KomError(f"cannot copy {source}: {error}{cure}") from error
    return left_out


def _copy(sql: sqlite3.Connection, source: Path, with_secrets: bool) -> list[str]:
    (version,) = sql.execute("PRAGMA live.user_version").fetchone()
    database.refuse_if_newer(source, version)
    sql.execute(f"PRAGMA main.user_version = {version}")
    schema = sql.execute(
        "SELECT type, name, sql FROM live.sqlite_master"
        " WHERE type IN ('table', 'index') AND name NOT GLOB 'sqlite_*' ORDER BY rowid"
    ).fetchall()
    for *_, statement in schema:
        sql.execute(statement)
    is_secret = "0" if with_secrets else _HAS_SECRET
    for name in (name for kind, name, _ in schema if kind == "table"):
        table = '"{}"'.format(name.replace('"', '""'))
        condition = f"WHERE NOT {is_secret}" if name == "state" else ""
        sql.execute(f"INSERT INTO main.{table} SELECT * FROM live.{table} {condition}")
    return [key for (key,) in sql.execute(f"SELECT key FROM live.state WHERE {is_secret}")]

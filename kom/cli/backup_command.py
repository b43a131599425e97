"""`kom backup`: a copy of the store."""

import json
import os
from pathlib import Path
from urllib.parse import unquote

from kom.cli.arguments import Arguments, Commands, name
from kom.cli.output import warn
from kom.client import Client, Unreachable
from kom.errors import KomError

PATIENCE = 1800.0
"""The driver makes the whole copy before it sends a byte."""


def register(commands: Commands) -> None:
    backup = commands.add_client("backup", "Copy the store into a file.", _backup)
    backup.add_argument("file", metavar="FILE", type=name, help="where the copy goes")
    backup.add_argument(
        "--state-dir",
        metavar="FOLDER",
        type=Path,
        help="read the store in this folder, whether a driver runs or not",
    )
    backup.add_argument("--force", action="store_true", help="replace FILE if it exists")


def _backup(client: Client, arguments: Arguments) -> None:
    import tempfile

    target = Path(arguments.file)
    _check_target(target, arguments.force)
    try:
        descriptor, draft_name = tempfile.mkstemp(".part", ".kom-backup-", target.parent)
        os.close(descriptor)
        draft = Path(draft_name)
        try:
            left_out = _fill(draft, client, arguments.state_dir)
            size = draft.stat().st_size
            _publish(draft, target, arguments.force)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise KomError(f"cannot write {target}: {error.strerror}") from None
    for key in left_out:
        warn(f"{key} holds a password, so the API leaves it out; --state-dir copies it too")
    told = {"file": str(target), "bytes": size, "left_out": left_out}
    print(json.dumps(told) if arguments.json else f"{target}: {size} bytes")


def _check_target(target: Path, may_replace: bool) -> None:
    if target.exists() and not target.is_file():
        raise KomError(f"{target} is not a regular file; name the file that is to be written")
    is_a_store = target.name == "kom.db" and target.exists() and target.with_name("lock").exists()
    if is_a_store or Path(f"{target}-wal").exists():
        raise KomError(f"{target} belongs to a store; give the copy another place")
    if os.path.lexists(target) and not may_replace:
        raise KomError(f"{target} exists; --force replaces it")


def _fill(draft: Path, client: Client, state_dir: Path | None) -> list[str]:
    if state_dir is not None:
        from kom.store.backup import copy_store

        try:
            return copy_store(state_dir, draft, with_secrets=True)
        except OSError as error:
            raise KomError(f"cannot read {state_dir}: {error.strerror}") from None
    headers: dict[str, str] = {}
    try:
        with draft.open("wb") as file:
            file.writelines(
                client.download("/api/backup", "application/vnd.sqlite3", PATIENCE, headers)
            )
    except Unreachable as error:
        raise Unreachable(f"{error}. --state-dir copies a store without its driver") from None
    return [unquote(key) for key in headers.get("kom-left-out", "").split(",") if key]


def _publish(draft: Path, target: Path, may_replace: bool) -> None:
    from kom.store.files import flush

    flush(draft)
    try:
        target.hardlink_to(draft)  # unlike a rename, it replaces nothing that has come meanwhile
    except OSError:
        _check_target(target, may_replace)
        draft.replace(target)
    flush(target.parent)

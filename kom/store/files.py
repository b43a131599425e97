"""Putting a file in place so that a power cut leaves the old one or the new one."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

RESERVE = 16 * 2**20
"""Bytes that copying leaves free, for the commits and their journal."""


def flush(path: Path) -> None:
    """A file or a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def put_in_place(draft: Path, path: Path) -> None:
    flush(draft)
    draft.replace(path)
    flush(path.parent)


def write_whole(path: Path, data: bytes) -> None:
    draft = path.with_name(f"{path.name}.new")
    try:
        draft.write_bytes(data)
        put_in_place(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def has_room(folder: Path, size: int) -> bool:
    try:
        return shutil.disk_usage(folder).free >= size + RESERVE
    except OSError:
        return False


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0

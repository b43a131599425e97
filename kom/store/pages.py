"""The pages of an SQLite file, read without SQLite, which gives up at the first damaged one.

Closing any descriptor of a file drops the process's locks on it: use this only on a file that no
connection of ours writes.
"""

import errno
import os
import struct
from collections.abc import Iterator
from pathlib import Path

USUAL_SIZE = 4096
_MAGIC = b"SQLite format 3\0"
_SIZES = {2**power for power in range(9, 17)}
_JOURNAL_MAGIC = {0x377F0682: "<", 0x377F0683: ">"}
_JOURNAL_HEADER, _FRAME_HEADER = 32, 24


class BadPage(Exception):
    pass


class Pages:
    """By number, from 1, as of the journal's last whole commit. It changes no file."""

    def __init__(self, path: Path) -> None:
        self._path, self._journal = path, Path(f"{path}-wal")
        self._frames: dict[int, int] = {}
        header = _read(path, 0, 100)
        size = int.from_bytes(header[16:18])
        self.size = size if header.startswith(_MAGIC) and size in _SIZES else USUAL_SIZE
        self.count = path.stat().st_size // self.size
        if self._journal.exists():
            self._index_journal()
        header = self[1] if self.count and (header or 1 in self._frames) else b""
        self._header = header if header.startswith(_MAGIC) else None

    def __getitem__(self, number: int) -> bytes:
        """What is missing or unreadable comes as zeros."""
        if number in self._frames:
            data = _read(self._journal, self._frames[number], self.size)
        else:
            data = _read(self._path, (number - 1) * self.size, self.size) if number > 0 else b""
        return data if len(data) == self.size else bytes(self.size)

    @property
    def format(self) -> int:
        return int.from_bytes(self._header[60:64]) if self._header else 0

    def free(self) -> set[int] | None:
        """The pages that may still show deleted rows. None if that cannot be told."""
        if self._header is None:
            return None
        trunk, count = struct.unpack_from(">II", self._header, 32)
        found: set[int] = set()
        while trunk and trunk not in found:
            found.add(trunk)
            page = self[trunk]
            trunk, leaves = struct.unpack_from(">II", page)
            found.update(struct.unpack_from(f">{min(leaves, self.size // 4 - 2)}I", page, 8))
        return found if len(found) == count else None

    def _index_journal(self) -> None:
        pending: dict[int, int] = {}
        for number, offset, count in self._sound_frames():
            pending[number] = offset
            if count:  # the last frame of a commit
                self._frames |= pending
                self.count, pending = count, {}

    def _sound_frames(self) -> Iterator[tuple[int, int, int]]:
        header = _read(self._journal, 0, _JOURNAL_HEADER)
        order = _JOURNAL_MAGIC.get(int.from_bytes(header[:4]))
        if order is None or int.from_bytes(header[8:12]) != self.size:
            return
        sums = _checksum(order, header[:24], (0, 0))
        offset, length = _JOURNAL_HEADER, _FRAME_HEADER + self.size
        while len(frame := _read(self._journal, offset, length)) == length:
            sums = _checksum(order, frame[:8] + frame[_FRAME_HEADER:], sums)
            if frame[8:16] != header[16:24] or sums != struct.unpack_from(">II", frame, 16):
                return
            number, count = struct.unpack_from(">II", frame)
            yield number, offset + _FRAME_HEADER, count
            offset += length


def _checksum(order: str, data: bytes, sums: tuple[int, int]) -> tuple[int, int]:
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}II", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second


def _read(path: Path, offset: int, length: int) -> bytes:
    file = os.open(path, os.O_RDONLY)
    try:
        return os.pread(file, length, offset)
    except OSError as error:
        if error.errno not in (errno.EIO, errno.EBADMSG):  # a bad block, as flash reports it
            raise
        return b""
    finally:
        os.close(file)

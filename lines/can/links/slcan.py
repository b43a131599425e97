"""slcan: python-can sets the adapter up; reading and sending are ours.

Its reader makes two system calls for each byte, and takes a line with missing digits for a frame.
Its sender waits for the port without a limit.
"""

import os
import re
from binascii import unhexlify
from contextlib import suppress

from kom.commands import Command
from kom.errors import WriteFailed
from kom.values import quoted
from lines.can.frames import (
    CLASSIC_LENGTH,
    EXTENDED,
    LARGEST_ID,
    LENGTHS,
    REMOTE,
    Frame,
)
from lines.can.links.base import Outgoing, cause_of
from lines.can.links.descriptor import DescriptorLink

_FRAME = re.compile(
    rb"(?:[trdb]([0-7]HH)|[TxRDB]([01]H{7}))(H)((?:HH)*)".replace(b"H", rb"[\dA-Fa-f]")
)
_REPLY = re.compile(rb"[zZCOL]?|\?+|[FVvNSsY][0-9A-Za-z]{0,8}")
_STAMP_DIGITS = (0, 4, 8)
_LONGEST_LINE = 160
_CHUNK = 4000  # a tty hands over at most 4095 bytes at a time
_SPOILER = b"?" * 32 + b"\r"  # no digits, and longer than any classic frame


def parse_frame(row: bytes) -> Frame | None:
    parts = _FRAME.fullmatch(row)
    if parts is None:
        return None
    standard, extended, code, digits = parts.groups()
    can_id = int(standard, 16) if standard else int(extended, 16) | EXTENDED
    length = LENGTHS[int(code, 16)]
    if length > CLASSIC_LENGTH and row[0] not in b"dDbB":
        return None
    if row[0] in b"rR":
        can_id, length = can_id | REMOTE, 0
    if len(digits) - 2 * length not in _STAMP_DIGITS:
        return None
    return can_id, unhexlify(digits[: 2 * length])


def format_frame(frame: Outgoing) -> bytes:
    kind = "b" if frame.is_fd and frame.bitrate_switch else "d" if frame.is_fd else "t"
    number = frame.can_id & LARGEST_ID
    head = f"{kind.upper()}{number:08X}" if frame.can_id & EXTENDED else f"{kind}{number:03X}"
    return f"{head}{LENGTHS.index(len(frame.data)):X}{frame.data.hex().upper()}\r".encode()


class SlcanLink(DescriptorLink):
    _unfinished = b""
    _owed = b""

    def read(self, frames: list[Frame], *, is_readable: bool) -> bool:
        try:
            chunk = os.read(self.bus.fileno(), _CHUNK)
        except BlockingIOError:
            return False
        if not chunk and is_readable:  # an idle port reads as empty too
            raise ConnectionError("the adapter is gone")
        if refusals := chunk.count(b"\a"):
            self.reporter.counters["adapter_refusals"] += refusals
        text = self._unfinished + chunk.replace(b"\a", b"\r").replace(b"\n", b"\r")
        *rows, unfinished = text.split(b"\r")
        self._unfinished = unfinished[:_LONGEST_LINE]
        has_lost = False
        for row in rows:
            if frame := parse_frame(row):
                frames.append(frame)
            elif not _REPLY.fullmatch(row):
                self.reporter.complain(
                    "malformed", "skipped a malformed slcan line: %s", quoted(row)
                )
                # Its id cannot be trusted, and the bytes that it lacks may have been other frames.
                if frames or not has_lost:
                    self._deliver(frames)
                    frames.clear()
                    self.sink.on_loss("a malformed slcan line was skipped")
                    has_lost = True
        return len(chunk) == _CHUNK

    def join(self) -> None:
        self._spoil()

    async def _hand_over(self, frame: Outgoing, command: Command) -> bool:
        """Never blocks. The adapter acts on a row only at its end, so part of one sends nothing."""
        row = format_frame(frame)
        if not self._spoil():
            return False
        try:
            written = os.write(self.bus.fileno(), row)
        except BlockingIOError:
            return False
        except OSError as error:
            self.lose(error)
            raise WriteFailed(f"the port refused the frame: {cause_of(error)}") from None
        if written < len(row):
            self._owed = _SPOILER
            return False
        command.mark_sent()
        return True

    def _discard(self) -> bool:
        if not super()._discard():
            return False
        self._owed = _SPOILER
        self._spoil()
        return True

    def _spoil(self) -> bool:
        """End a row that was cut short, before what follows can make a frame of it."""
        if self._owed:
            with suppress(OSError):
                self._owed = self._owed[os.write(self.bus.fileno(), self._owed) :]
        return not self._owed

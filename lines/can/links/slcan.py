"""slcan: python-can sets the adapter up and sends; the reading is ours.

Its reader makes two system calls for each byte, and takes a line with missing digits for a frame.
"""

import os
import re
import select
from binascii import unhexlify

from kom.values import quoted
from lines.can.frames import (
    CLASSIC_LENGTH,
    EXTENDED,
    LENGTHS,
    REMOTE,
    Frame,
)
from lines.can.links.base import Outgoing
from lines.can.links.descriptor import DescriptorLink

_FRAME = re.compile(
    rb"(?:[trdb]([0-7]HH)|[TxRDB]([01]H{7}))(H)((?:HH)*)".replace(b"H", rb"[\dA-Fa-f]")
)
_REPLY = re.compile(rb"[zZCOL]?|[FVvNSsY][0-9A-Za-z]{0,8}")
_STAMP_DIGITS = (0, 4, 8)
_LONGEST_LINE = 160
_CHUNK = 4000  # a tty hands over at most 4095 bytes at a time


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


class SlcanLink(DescriptorLink):
    _unfinished = b""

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
        for row in rows:
            if frame := parse_frame(row):
                frames.append(frame)
            elif not _REPLY.fullmatch(row):
                self.reporter.complain(
                    "malformed", "skipped a malformed slcan line: %s", quoted(row)
                )
        return len(chunk) == _CHUNK

    async def send(self, frame: Outgoing) -> bool:
        port = select.poll()
        port.register(self.bus.fileno(), select.POLLOUT)
        return bool(port.poll(0)) and await super().send(frame)

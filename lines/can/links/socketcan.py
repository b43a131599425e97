"""SocketCAN: python-can opens the socket, and frames go through it as the kernel's structs."""

import errno
import socket
import struct
from contextlib import suppress
from typing import Any

from kom.commands import Command
from kom.errors import WriteFailed
from lines.can.frames import CLASSIC_LENGTH, Frame, Match
from lines.can.links.backlog import Backlog
from lines.can.links.base import MAX_FILTERS, QUEUE_FULL, Outgoing, cause_of
from lines.can.links.descriptor import DescriptorLink

SOL_CAN_RAW, CAN_RAW_FILTER = 101, 1
HEADER = struct.Struct("=IBB2x")
"""Of can_frame and canfd_frame: id, length, flags."""
_FD_LENGTH, _FD_FRAME, _BITRATE_SWITCH = 64, 0x04, 0x01
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("=8xI20xI")  # bytes queued for sending, frames dropped
_BATCH = 256
_RECEIVE_BUFFER = 4 * 2**20
_GONE = (errno.ENETDOWN, errno.ENODEV, errno.ENXIO, errno.EPIPE)


def _memory_of(link: socket.socket) -> tuple[int, int]:
    with suppress(OSError, struct.error):  # kernels before 4.12 do not tell
        return _MEMINFO.unpack(link.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))
    return 0, 0


class KernelBacklog(Backlog):
    """The interface's queue outlives the socket, and only an administrator can empty it.

    So it gets one frame at a time, and the others wait where they can be withdrawn.
    """

    takes_one_frame = True

    def __init__(self, link: socket.socket) -> None:
        self._socket = link

    def is_empty(self) -> bool:
        queued, _ = _memory_of(self._socket)
        return not queued


class SocketCanLink(DescriptorLink):
    restarts_itself = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._socket: socket.socket = self.bus.socket  # type: ignore[attr-defined]
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        self._drops = 0
        self._has_filters = False
        self._is_before_gap = False

    def set_filters(self, matches: list[Match]) -> None:
        if not 0 < len(matches) <= MAX_FILTERS:
            matches = [Match(0, 0)]
        packed = b"".join(struct.pack("=II", *match) for match in matches)
        try:
            self._socket.setsockopt(SOL_CAN_RAW, CAN_RAW_FILTER, packed)
        except OSError as error:
            # Older filters would hide the frames of a new station; a new socket has none.
            if self._has_filters:
                self.lose(error)
            self.reporter.complain("filter_errors", "no kernel filters: %s", cause_of(error))
        else:
            self._has_filters = True

    def read(self, frames: list[Frame], *, is_readable: bool) -> bool:
        receive, header, start = self._socket.recv, HEADER.unpack_from, HEADER.size
        try:
            for _ in range(_BATCH):
                if not (raw := receive(start + _FD_LENGTH)):
                    raise ConnectionError("the socket was closed")
                can_id, length, _ = header(raw)
                frames.append((can_id, raw[start : start + length]))
        except BlockingIOError:
            return False
        return True

    def _find_backlog(self) -> Backlog:
        return KernelBacklog(self.bus.socket)  # type: ignore[attr-defined]

    async def _hand_over(self, frame: Outgoing, command: Command) -> bool:
        """Never blocks, so a cancelled write has either been sent or never will be."""
        flags = _FD_FRAME | _BITRATE_SWITCH * frame.bitrate_switch if frame.is_fd else 0
        data = frame.data.ljust(_FD_LENGTH if frame.is_fd else CLASSIC_LENGTH, b"\0")
        try:
            self._socket.send(HEADER.pack(frame.can_id, len(frame.data), flags) + data)
        except OSError as error:
            if error.errno in QUEUE_FULL:
                return False
            if error.errno in _GONE:
                self.lose(error)
            raise WriteFailed(f"the kernel refused the frame: {cause_of(error)}") from None
        command.mark_sent()
        return True

    def _after_batch(self, *, has_more: bool) -> None:
        _, drops = _memory_of(self._socket)
        if lost := (drops - self._drops) % 2**32:
            self._drops, self._is_before_gap = drops, True
            self.reporter.counters["dropped"] += lost
            self.reporter.complain("overruns", "%d frames lost: raise net.core.rmem_max", lost)
        if self._is_before_gap:
            # The kernel drops the newest frames, so all that still wait may be outdated too.
            self._is_before_gap = has_more
            self.sink.on_loss("the socket's buffer overflowed")

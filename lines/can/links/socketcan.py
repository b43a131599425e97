"""SocketCAN: python-can opens the socket, and frames go through it as the kernel's structs."""

import errno
import socket
import struct
from contextlib import suppress
from typing import Any

from kom.errors import WriteFailed
from lines.can.frames import CLASSIC_LENGTH, Frame, Match
from lines.can.links.base import MAX_FILTERS, QUEUE_FULL, Outgoing, cause_of
from lines.can.links.descriptor import DescriptorLink

SOL_CAN_RAW, CAN_RAW_FILTER = 101, 1
HEADER = struct.Struct("=IBB2x")
"""Of can_frame and canfd_frame: id, length, flags."""
_FD_LENGTH, _FD_FRAME, _BITRATE_SWITCH = 64, 0x04, 0x01
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("=32xI")  # its ninth number counts drops
_BATCH = 256
_RECEIVE_BUFFER = 4 * 2**20
_GONE = (errno.ENETDOWN, errno.ENODEV, errno.ENXIO, errno.EPIPE)


class SocketCanLink(DescriptorLink):
    restarts_itself = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._socket: socket.socket = self.bus.socket  # type: ignore[attr-defined]
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        self._drops = 0
        self._has_filters = False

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
        finally:
            self._count_drops()
        return True

    async def send(self, frame: Outgoing) -> bool:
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
        return True

    def _count_drops(self) -> None:
        with suppress(OSError, struct.error):  # kernels before 4.12 do not tell
            info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            (drops,) = _MEMINFO.unpack(info)
            if lost := (drops - self._drops) % 2**32:
                self._drops = drops
                self.reporter.counters["dropped"] += lost
                self.reporter.complain("overruns", "%d frames lost: raise net.core.rmem_max", lost)

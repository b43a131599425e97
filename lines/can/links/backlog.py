"""What the operating system still holds of the frames that it was handed."""

import ctypes
import os
import select
import socket
import struct
import termios
from contextlib import suppress

from kom.sockets import discard_on_close, unsent_bytes

_TCP_BYTES_ACKED = struct.Struct("=120xQ")  # within struct tcp_info
_UNSPECIFIED_ADDRESS = bytes(16)


class Backlog:
    """As it is, that of a vendor's driver, which shows nothing of its queue."""

    takes_one_frame = False
    """A frame waits for the one before it, so that giving up on one costs no other."""

    def is_empty(self) -> bool:
        """Raises OSError."""
        return True

    def mark(self) -> int:
        """Stands for the frame that has just been handed over."""
        return 0

    def has_left(self, mark: int) -> bool:
        return self.is_empty()

    def discard(self) -> bool:
        """Drop what can be dropped. False if the link must be opened again."""
        return True


class SerialBacklog(Backlog):
    takes_one_frame = True

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._hangup = select.poll()
        self._hangup.register(descriptor, select.POLLHUP)

    def is_empty(self) -> bool:
        unsent = unsent_bytes(self._descriptor)
        if self._hangup.poll(0):  # such a port counts as empty, whatever it held
            raise ConnectionError("the adapter is gone")
        return not unsent

    def discard(self) -> bool:
        with suppress(termios.error):
            termios.tcflush(self._descriptor, termios.TCOFLUSH)
        return not unsent_bytes(self._descriptor)  # some USB drivers let go only on closing


class TcpBacklog(Backlog):
    """Several frames may be under way, as a peer delays its acknowledgements."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        discard_on_close(connection)

    def mark(self) -> int:
        while True:
            acknowledged = self._acknowledged()
            unsent = unsent_bytes(self._connection.fileno())
            if acknowledged == self._acknowledged():
                return acknowledged + unsent

    def has_left(self, mark: int) -> bool:
        return self._acknowledged() >= mark

    def discard(self) -> bool:
        # Connecting to AF_UNSPEC resets at once. Closing would have to wait for the reader.
        address = _UNSPECIFIED_ADDRESS
        ctypes.CDLL(None).connect(self._connection.fileno(), address, len(address))
        return False

    def _acknowledged(self) -> int:
        size = _TCP_BYTES_ACKED.size
        info = self._connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, size)
        return int(_TCP_BYTES_ACKED.unpack(info.ljust(size, b"\0"))[0])


def backlog_of(bus: object) -> Backlog:
    """python-can's interfaces keep their port or connection under names of their own."""
    for part in vars(bus).values():
        connection = getattr(part, "_socket", part)  # pyserial's socket:// and rfc2217://
        if isinstance(connection, socket.socket) and _is_tcp(connection):
            return TcpBacklog(connection)
        descriptor = getattr(part, "fd", None)
        if hasattr(part, "reset_output_buffer") and descriptor and os.isatty(descriptor):
            return SerialBacklog(descriptor)
    return Backlog()


def _is_tcp(connection: socket.socket) -> bool:
    is_ip = connection.family in (socket.AF_INET, socket.AF_INET6)
    return is_ip and connection.type == socket.SOCK_STREAM

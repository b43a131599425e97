"""Keeping the kernel from sending a command after its deadline."""

import fcntl
import socket
import struct
import termios
from contextlib import suppress


def discard_on_close(link: socket.socket) -> None:
    """Make every close a reset, also the kernel's own when the process is killed.

    After a plain close the kernel retransmits for minutes, so a command can outlive KOM.
    """
    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def give_up_after(link: socket.socket, seconds: float | None) -> None:
    """Have TCP itself drop unacknowledged bytes then, which holds while KOM stands still."""
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        limit = 0 if seconds is None else min(max(int(seconds * 1000), 1), 2**31 - 1)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit)


def unsent_bytes(descriptor: int) -> int:
    """What a TCP peer has not acknowledged, or what a serial port has not sent yet."""
    with suppress(OSError):
        return int(struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))[0])
    return 0

"""The device's end of a TCP connection or a serial port, and the ways in which it fails."""

import asyncio
import ctypes
import os
import socket
import struct
import time
import tty
from contextlib import suppress
from functools import partial
from pathlib import Path

from tests.support.relay import DROP_ALL, SO_ATTACH_FILTER, SO_DETACH_FILTER
from tests.support.waiting import free_port

_ESTABLISHED = 1


class Connection:
    """`on_data(connection)` takes what it can use from `buffer`."""

    def __init__(self, end, on_data, on_close):
        self.end, self.buffer, self.is_open = end, bytearray(), True
        self._on_data, self._on_close = on_data, on_close
        self._held, self.since = None, time.monotonic()
        os.set_blocking(end.fileno(), False)
        asyncio.get_running_loop().add_reader(end, self._read)

    def send(self, data, on_delivery=None):
        if self._held is not None:
            self._held.append((data, on_delivery))
        elif self.is_open:
            with suppress(OSError):
                os.write(self.end.fileno(), data)
            if on_delivery:
                on_delivery()

    def close(self):
        if self.is_open:
            self.is_open = False
            asyncio.get_running_loop().remove_reader(self.end)
            self.end.close()
            self._on_close(self)

    def go_dead(self):
        """Drop every packet, while TCP stays open and KOM's kernel keeps what it has to send."""
        if self._held is None:
            program = struct.pack("HP", 1, ctypes.addressof(DROP_ALL))
            self.end.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
            self._held, self._ports = [], (self.end.getpeername()[1], self.end.getsockname()[1])

    def revive(self):
        if self._held is None:
            return
        self.end.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)
        is_established = _await_retransmission(*self._ports)
        if is_established:
            held, self._held = self._held, None
            for data, on_delivery in held:
                self.send(data, on_delivery)
        else:
            self._read()
            self.close()

    def _read(self):
        try:
            data = os.read(self.end.fileno(), 65536)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self.buffer += data
            self._on_data(self)
        else:
            self.close()


def _await_retransmission(local_port, remote_port):
    """Block until KOM's kernel has nothing left to send. Returns whether KOM still listens."""
    deadline = time.perf_counter() + 60
    while time.perf_counter() < deadline:
        # The table can skip a row while other sockets come and go.
        found = _socket_state(local_port, remote_port) or _socket_state(local_port, remote_port)
        state, unacknowledged = found or (None, 0)
        if not unacknowledged:
            return state == _ESTABLISHED
        time.sleep(0.01)
    raise TimeoutError("the kernel has not retransmitted")


def _socket_state(local_port, remote_port):
    ends = f"0100007F:{local_port:04X} 0100007F:{remote_port:04X} "
    row = Path("/proc/net/tcp").read_text().partition(ends)[2]
    return (int(row[:2], 16), int(row[3:11], 16)) if row else None


class TcpWire:
    """While it is cut or dead, new connections are refused."""

    def __init__(self, on_data, on_close):
        self.port, self.connections = free_port(), []
        self._on_data, self._on_close = on_data, on_close
        self._listener = socket.socket()
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._listener.bind(("127.0.0.1", self.port))
        self.is_up = False
        self.restore()

    def cut(self):
        self._stop_listening()
        for connection in list(self.connections):
            connection.close()

    def go_dead(self):
        self._stop_listening()
        for connection in self.connections:
            connection.go_dead()

    def restore(self):
        if not self.is_up:
            self.is_up = True
            self._listener.listen()
            asyncio.get_running_loop().add_reader(self._listener, self._accept)
            for connection in list(self.connections):
                connection.revive()

    def close(self):
        self.cut()
        self._listener.close()

    def _stop_listening(self):
        if self.is_up:
            self.is_up = False
            asyncio.get_running_loop().remove_reader(self._listener)
            self._listener.shutdown(socket.SHUT_RD)  # which keeps the port ours

    def _accept(self):
        end = self._listener.accept()[0]
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connections.append(Connection(end, self._on_data, self._closed))

    def _closed(self, connection):
        self.connections.remove(connection)
        self._on_close(connection)


class UdpWire:
    """`on_data` gets the wire itself, with one datagram in `buffer`."""

    def __init__(self, on_data):
        self.port, self.buffer = free_port(), bytearray()
        self._on_data, self._sender = on_data, None
        self.is_up = False
        self.restore()

    def to_sender(self):
        return partial(self._send, self._sender)

    def cut(self):
        if self.is_up:
            self.is_up = False
            asyncio.get_running_loop().remove_reader(self._end)
            self._end.close()

    close = cut

    def restore(self):
        if not self.is_up:
            self.is_up = True
            self._end = socket.socket(type=socket.SOCK_DGRAM)
            self._end.bind(("127.0.0.1", self.port))
            asyncio.get_running_loop().add_reader(self._end, self._read)

    def _read(self):
        data, self._sender = self._end.recvfrom(65536)
        self.buffer[:] = data
        self._on_data(self)

    def _send(self, receiver, data, on_delivery=None):
        if self.is_up:
            self._end.sendto(data, receiver)
            if on_delivery:
                on_delivery()


class SerialWire:
    """A pty behind a link, so that it can be pulled and plugged in again."""

    def __init__(self, path, on_data, on_close):
        self.path, self.connections = path, []
        self._on_data, self._on_close = on_data, on_close
        self.is_up = False
        self.restore()

    def cut(self):
        if self.is_up:
            self.is_up = False
            self.path.unlink()
            self.connections.pop().close()
            os.close(self._port)

    close = cut

    def restore(self):
        if not self.is_up:
            self.is_up = True
            master, self._port = os.openpty()
            tty.setraw(self._port)
            self.path.symlink_to(os.ttyname(self._port))
            end = os.fdopen(master, "r+b", 0)
            self.connections.append(Connection(end, self._on_data, self._on_close))

"""The socket, with TLS and WebSocket as layers that only transform bytes.

Keeping TLS out of asyncio leaves one write buffer, so `congested` tells exactly whether the
kernel has everything that was written.
"""

import asyncio
import os
import socket
import struct
from collections.abc import Sequence
from math import inf
from typing import Protocol, cast

from kom.sockets import discard_on_close, give_up_after, unsent_bytes

CLOSED_BY_BROKER = "the broker closed the connection"

# One read is handled in one go, so this bounds how long the loop is held.
READ_SIZE = 16 * 1024
# Only acknowledgements and requests are written while congested; this many cannot be honest.
_MAX_WRITTEN_WHILE_CONGESTED = 4 * 1024 * 1024


class Layer(Protocol):
    established: bool
    failure: str | None

    @property
    def is_holding_back(self) -> bool:
        """Whether some of what `wrap` was given has not been passed down yet."""

    def unwrap(self, data: bytes) -> bytes:
        """What `data` holds for the layer above. A fault is left in `failure`."""

    def wrap(self, data: bytes) -> bytes:
        """What to pass down for `data`, with anything that the layer itself has to say."""

    def goodbye(self) -> bytes: ...


class Listener(Protocol):
    def on_established(self) -> None: ...
    def on_data(self, data: bytes) -> None: ...
    def on_drained(self) -> None: ...
    def on_closed(self, reason: str) -> None: ...


class Stream(asyncio.BufferedProtocol):
    _transport: asyncio.Transport
    _socket: socket.socket

    def __init__(self, layers: Sequence[Layer], listener: Listener) -> None:
        """`layers` are listed from the wire upwards."""
        self._layers = layers
        self._listener = listener
        self._buffer = memoryview(bytearray(READ_SIZE))
        self._established = False
        self._finished = False
        self._written_while_congested = 0
        self._written = 0
        self._last_look = (0, 0)
        self.congested = False

    @property
    def closed(self) -> bool:
        return self._transport.is_closing() or any(layer.failure for layer in self._layers)

    @property
    def address(self) -> str | None:
        peer = self._transport.get_extra_info("peername")
        return str(peer[0]) if peer else None

    @property
    def position(self) -> float:
        """How many bytes the broker must receive to have all that was written so far."""
        return inf if any(layer.is_holding_back for layer in self._layers) else self._written

    def has_arrived(self, position: float) -> bool:
        """Whether TCP has acknowledged everything up to a `position`."""
        return position <= self._acknowledged()

    def _acknowledged(self) -> int:
        if self._transport.is_closing():
            return 0
        buffered = self._transport.get_write_buffer_size() + unsent_bytes(self._socket.fileno())
        return self._written - buffered

    def limit_retransmission(self, seconds: float | None) -> None:
        if not self._transport.is_closing():
            give_up_after(self._socket, seconds)

    def is_uploading(self) -> bool:
        """Whether some, but not all, of what was under way at the last call has arrived since."""
        acknowledged, written = self._last_look
        self._last_look = (now_acknowledged := self._acknowledged(), self._written)
        return acknowledged < now_acknowledged < written

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self._socket = transport.get_extra_info("socket")
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        discard_on_close(self._socket)
        self._shake_hands()

    def _shake_hands(self) -> None:
        self._send(b"")
        if not self._established and all(layer.established for layer in self._layers):
            self._established = True
            self._listener.on_established()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._finished:
            return
        data = self._buffer[:nbytes].tobytes()
        if self._layers:
            for layer in self._layers:
                data = layer.unwrap(data)
            self._shake_hands()
        if data:
            self._listener.on_data(data)
        self._report_failure()

    def _report_failure(self) -> None:
        for layer in reversed(self._layers):
            if layer.failure is not None:
                self._listener.on_closed(layer.failure)

    def write(self, data: bytes) -> None:
        self._send(data)
        self._report_failure()

    def _send(self, data: bytes) -> None:
        for layer in reversed(self._layers):
            data = layer.wrap(data)
        if not data or self._transport.is_closing():
            return
        if self.congested:
            self._written_while_congested += len(data)
        self._written += len(data)
        self._transport.write(data)
        if self._written_while_congested > _MAX_WRITTEN_WHILE_CONGESTED:
            self._listener.on_closed("the broker has stopped reading what we send")

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self._written_while_congested = 0
        self._listener.on_drained()

    def set_reading(self, reading: bool) -> None:
        if reading:
            self._transport.resume_reading()
        else:
            self._transport.pause_reading()

    def finish(self) -> None:
        """Close our half. Closing both could reset the connection and lose our last packets."""
        self._finished = True
        data = b""
        for layer in reversed(self._layers):
            data = layer.wrap(data) + layer.goodbye()
        self._written += len(data)
        self._transport.write(data)
        try:
            self._transport.write_eof()
        except OSError:  # The broker was quicker.
            self._transport.abort()

    def abort(self, guarded_until: float) -> None:
        """Close, and discard what the kernel has not delivered.

        After `finish` it may go on trying, unless bytes before `guarded_until` are among them.
        """
        if not self._transport.is_closing() and self.has_arrived(
            guarded_until if self._finished else self._written
        ):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 0, 0))
        self._transport.abort()

    def eof_received(self) -> None:
        # Left to itself, asyncio would wait for the write buffer to drain, perhaps for ever.
        self._listener.on_closed(CLOSED_BY_BROKER)

    def connection_lost(self, error: Exception | None) -> None:
        if error is None or isinstance(error, ConnectionResetError | BrokenPipeError):
            self._listener.on_closed(CLOSED_BY_BROKER)
        else:
            self._listener.on_closed(f"the network failed: {_in_words(error)}")


def explain_connect_failure(error: OSError | UnicodeError) -> str:
    if isinstance(error, socket.gaierror):
        return f"the host name cannot be resolved ({error.strerror}); check its spelling and DNS"
    if isinstance(error, UnicodeError):
        return "the host name is not valid; check its spelling"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused; check that the broker runs and listens on this port"
    return f"the host cannot be reached: {_in_words(error)}"


def _in_words(error: Exception) -> str:
    return os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)

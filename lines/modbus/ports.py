"""Opening a serial port or a socket, as a non-blocking descriptor."""

import asyncio
import errno
import os
import socket
import termios
from contextlib import ExitStack, suppress
from typing import Protocol

from kom.errors import LinkError
from kom.sockets import discard_on_close
from lines.modbus.settings import ModbusLineConfig, Transport

_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 25_000}
_SERIAL_HINTS = {
    errno.EAGAIN: "another program or line is using it",
    errno.EACCES: "permission denied; is the user in the group dialout?",
}


class Port(Protocol):
    def fileno(self) -> int: ...

    def close(self) -> None: ...


async def open_port(config: ModbusLineConfig) -> Port:
    try:
        async with asyncio.timeout(config.connect_timeout):
            return await (_open_serial(config) if config.is_serial else _connect(config))
    except TimeoutError:
        cause = f"no answer within {config.connect_timeout:g} s"
    except socket.gaierror as error:
        cause = str(error.strerror)
    except OSError as error:
        hints = _SERIAL_HINTS if config.is_serial else {}
        cause = hints.get(error.errno, os.strerror(error.errno)) if error.errno else str(error)
    except (termios.error, ValueError) as error:
        cause = f"the settings were refused ({error.args[-1]})"
    raise LinkError(f"cannot {'open' if config.is_serial else 'reach'} {config.peer}: {cause}")


def close_port(port: Port) -> None:
    if os.isatty(port.fileno()):
        # Closing would wait for unsent bytes, and then send a command that was reported as failed.
        flush_output(port)
    port.close()


def flush_output(serial_port: Port) -> None:
    with suppress(termios.error):
        termios.tcflush(serial_port.fileno(), termios.TCOFLUSH)


def limit_retransmission(port: Port, seconds: float | None) -> None:
    """Have TCP give up on unacknowledged bytes after that long; None for the usual time."""
    if not isinstance(port, socket.socket) or port.type != socket.SOCK_STREAM:
        return
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        usual = _KEEPALIVE["TCP_USER_TIMEOUT"]
        limit = usual if seconds is None else max(min(int(seconds * 1000), usual), 1)
        port.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit)


async def _connect(config: ModbusLineConfig) -> Port:
    kind = socket.SOCK_DGRAM if config.kind is Transport.UDP else socket.SOCK_STREAM
    *others, last = await asyncio.get_running_loop().getaddrinfo(
        config.host, config.port, type=kind
    )
    for family, _, _, _, address in others:
        with suppress(OSError):
            return await _connect_to(family, kind, address)
    return await _connect_to(last[0], kind, last[4])


async def _connect_to(family: int, kind: int, address: tuple[object, ...]) -> Port:
    with ExitStack() as on_failure:
        link = on_failure.enter_context(socket.socket(family, kind))
        link.setblocking(False)
        if kind == socket.SOCK_STREAM:
            discard_on_close(link)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        await asyncio.get_running_loop().sock_connect(link, address)
        on_failure.pop_all()
        return link


async def _open_serial(config: ModbusLineConfig) -> Port:
    opening = asyncio.get_running_loop().run_in_executor(None, _open_serial_blocking, config)
    try:
        return await asyncio.shield(opening)
    except asyncio.CancelledError:
        opening.add_done_callback(_close_abandoned)
        raise


def _close_abandoned(opening: "asyncio.Future[Port]") -> None:
    if opening.exception() is None:
        opening.result().close()


def _open_serial_blocking(config: ModbusLineConfig) -> Port:
    import serial
    import serial.rs485

    port = serial.Serial(
        baudrate=config.baudrate,
        bytesize=config.bytesize,
        parity=config.parity[0].upper(),
        stopbits=config.stopbits,
        timeout=0,
        exclusive=True,
    )
    port.port = str(config.device)
    if config.rs485:
        port.rs485_mode = serial.rs485.RS485Settings(
            rts_level_for_tx=config.rs485_rts_on_send,
            rts_level_for_rx=not config.rs485_rts_on_send,
            loopback=config.local_echo,
            delay_before_tx=config.rs485_delay_before_send,
            delay_before_rx=config.rs485_delay_after_send,
        )
    port.open()
    return port

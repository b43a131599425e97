"""An HTTP server with bounded connections and a quick stop, for every route that KOM serves."""

import asyncio
import errno
import os
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from kom.config.fields import ListenAddress
from kom.config.model import ServerTlsConfig
from kom.errors import KomError
from kom.http.connections import Connection

_LAST_ANSWERS = 0.25
"""Seconds, spent twice at most, for answers to leave once the routes have stopped."""


class Listener:
    def __init__(self, url: str, server: asyncio.Server, runner: web.AppRunner) -> None:
        self.url = url
        self._server = server
        self._runner = runner

    async def stop(self) -> None:
        """Take no more requests, and run the application's `on_shutdown`."""
        if self._server.is_serving():
            self._server.close()
            await self._runner.cleanup()


@asynccontextmanager
async def serving(
    app: web.Application,
    label: str,
    listen: ListenAddress,
    tls_config: ServerTlsConfig | None = None,
    connection: type[Connection] = Connection,
    socket_type: Callable[..., socket.socket] | None = None,
) -> AsyncIterator[Listener]:
    """`label` names the server in errors, as in "the API". `socket_type` sees each accept."""
    tls = _tls_context(tls_config, label) if tls_config else None
    app.middlewares.insert(0, _noting_requests)
    # Cancellation frees an event reader as soon as its client is gone.
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=_LAST_ANSWERS)
    await runner.setup()
    manager = runner.server
    assert manager is not None
    transports: set[asyncio.Transport] = set()
    try:
        where: dict[str, Any] = listen._asdict()
        if socket_type is not None:
            where = {"sock": await _bound(listen, socket_type)}
        server = await asyncio.get_running_loop().create_server(
            lambda: connection(manager, transports), **where, ssl=tls
        )
    except (OSError, UnicodeError) as error:
        await runner.cleanup()
        raise KomError(f"{label} cannot listen on {listen}: {_cause(error)}") from None
    address = ListenAddress(listen.host, server.sockets[0].getsockname()[1])
    listener = Listener(f"{'https' if tls else 'http'}://{address}", server, runner)
    try:
        yield listener
    finally:
        await listener.stop()
        # Closing waits for a client to read what is buffered, which a stalled one never does.
        for transport in list(transports):
            transport.abort()


async def _bound(listen: ListenAddress, socket_type: Callable[..., socket.socket]) -> socket.socket:
    found = await asyncio.get_running_loop().getaddrinfo(*listen, type=socket.SOCK_STREAM)
    family, *_, address = found[0]
    return socket_type(fileno=socket.create_server(address, family=family).detach())


@web.middleware
async def _noting_requests(request: web.Request, handler: Handler) -> web.StreamResponse:
    assert isinstance(request.protocol, Connection)
    request.protocol.request_began()
    return await handler(request)


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, UnicodeError) or (error.errno or 0) < 0:
        return "no address is known for that name"
    if error.errno == errno.EADDRINUSE:
        return "the port is in use (is another kom running?); change `listen` or stop the other"
    if error.errno in (None, errno.EADDRNOTAVAIL):
        return "this machine has no such address"
    return os.strerror(error.errno or 0).lower()


def _tls_context(config: ServerTlsConfig, label: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # With no password at all, OpenSSL would wait at the terminal for one.
        context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as error:
        cause = (
            "a PEM certificate and its matching, unencrypted key are needed"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        files = f"{config.cert_file} and {config.key_file}" if config.key_file else config.cert_file
        raise KomError(f"{label} cannot use {files}: {cause}") from None
    return context

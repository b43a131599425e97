"""Joining the routes, listening, and stopping in order."""

import asyncio
import errno
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from kom.api import events, lines, monitoring, points, writing
from kom.api.connections import Connection
from kom.api.guards import admit
from kom.api.requests import DRIVER, LARGEST_BODY, ApiError
from kom.api.responses import error_response
from kom.config.fields import ListenAddress
from kom.config.model import ServerTlsConfig
from kom.driver import Driver
from kom.errors import KomError

# On the way down they stop in this order too: readers still see the last writes.
_ROUTE_GROUPS = (points, writing, lines, events, monitoring)
_LAST_ANSWERS = 0.25
"""Seconds, spent twice at most, for answers to leave once the routes have stopped."""


class ApiServer:
    def __init__(self, url: str, listener: asyncio.Server, runner: web.AppRunner) -> None:
        self.url = url
        self._listener = listener
        self._runner = runner

    async def stop(self) -> None:
        """Take no more requests, answer the writes in flight and end the event streams."""
        if self._listener.is_serving():
            self._listener.close()
            await self._runner.cleanup()


@asynccontextmanager
async def listening(driver: Driver) -> AsyncIterator[ApiServer]:
    config = driver.site.api
    tls = _tls_context(config.tls) if config.tls else None
    # Cancellation frees an event reader as soon as its client is gone.
    runner = web.AppRunner(
        _application(driver), handler_cancellation=True, shutdown_timeout=_LAST_ANSWERS
    )
    await runner.setup()
    server = runner.server
    assert server is not None
    transports: set[asyncio.Transport] = set()
    try:
        listener = await asyncio.get_running_loop().create_server(
            lambda: Connection(server, transports), *config.listen, ssl=tls
        )
    except (OSError, UnicodeError) as error:
        await runner.cleanup()
        raise KomError(f"the API cannot listen on {config.listen}: {_cause(error)}") from None
    address = ListenAddress(config.listen.host, listener.sockets[0].getsockname()[1])
    api = ApiServer(f"{'https' if tls else 'http'}://{address}", listener, runner)
    try:
        yield api
    finally:
        await api.stop()
        # Closing waits for a client to read what is buffered, which a stalled one never does.
        for transport in list(transports):
            transport.abort()


def _application(driver: Driver) -> web.Application:
    app = web.Application(middlewares=[_guarded], client_max_size=LARGEST_BODY)
    app[DRIVER] = driver
    for group in _ROUTE_GROUPS:
        group.install(app)
    return app


@web.middleware
async def _guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
    assert isinstance(request.protocol, Connection)
    request.protocol.request_began()
    try:
        admit(request, request.app[DRIVER].site.api.token)
        return await handler(request)
    except ApiError as error:
        response = error_response(error.status, str(error))
        if error.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response


def _cause(error: OSError | UnicodeError) -> str:
    if isinstance(error, UnicodeError) or (error.errno or 0) < 0:
        return "no address is known for that name"
    if error.errno == errno.EADDRINUSE:
        return "the port is in use (is another kom running?); change api.listen or stop the other"
    if error.errno in (None, errno.EADDRNOTAVAIL):
        return "this machine has no such address"
    return os.strerror(error.errno or 0).lower()


def _tls_context(config: ServerTlsConfig) -> ssl.SSLContext:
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
        raise KomError(f"the API cannot use {files}: {cause}") from None
    return context

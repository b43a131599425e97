"""One client's connection: its bounds, and the errors that arise outside any route."""

import asyncio
import logging
import resource
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.http_exceptions import LineTooLong

from kom.http.responses import error_response
from kom.values import quoted

IDLE_TIMEOUT = 75.0
LARGEST_BODY = 1024 * 1024
_MOST_CONNECTIONS = 4096
_CLIENT_FAULTS = (HttpProcessingError, web.RequestPayloadError)

log = logging.getLogger("api")


def most_connections() -> int:
    """Half of the process's file descriptors stay free for the lines."""
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return min(descriptors // 2, _MOST_CONNECTIONS) if descriptors > 0 else _MOST_CONNECTIONS


class Connection(web.RequestHandler):
    """aiohttp's own errors are plain text, and its log quotes the request, token and all."""

    def __init__(self, server: web.Server, transports: set[asyncio.Transport]) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]  # documented, but not annotated
            keepalive_timeout=IDLE_TIMEOUT,
            auto_decompress=False,
        )
        self._open_transports = transports

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        assert self.transport is not None
        self._own_transport = self.transport
        self._silence = asyncio.get_running_loop().call_later(IDLE_TIMEOUT, self.transport.abort)
        self._open_transports.add(self.transport)
        if len(self._open_transports) > most_connections():
            log.warning("refused a connection: %d are open already", most_connections())
            self.transport.abort()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._silence.cancel()
        self._open_transports.discard(self._own_transport)
        super().connection_lost(exc)

    def request_began(self) -> None:
        self._silence.cancel()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        self.log_exception(exc_info=exc)
        if request.writer.output_size:
            raise ConnectionError("part of another answer has been sent already")
        cause = "the request is not valid HTTP" if status < 500 else "internal error: see the log"
        if isinstance(exc, LineTooLong):
            cause = f"the URL or a header is longer than {self.max_line_size} bytes"
        response = error_response(status, cause)
        response.force_close()
        return response

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: Any
    ) -> tuple[web.StreamResponse, bool]:
        if isinstance(resp, web.HTTPException):
            resp = _as_json(request, resp)
        return await super().finish_response(request, resp, start_time)

    def log_exception(self, *args: Any, **kw: Any) -> None:
        error = kw.get("exc_info")
        if isinstance(error, _CLIENT_FAULTS):
            log.warning("a client sent malformed HTTP (%s)", type(error).__name__)
        else:
            log.error("a request failed unexpectedly", exc_info=error)


def _as_json(request: web.BaseRequest, error: web.HTTPException) -> web.Response:
    allowed = error.headers.get("Allow")
    causes = {
        404: f"there is no route {quoted(request.path, 100)}; try /api/points or /api/lines",
        405: f"this route takes {allowed}, not {request.method}",
        413: f"the body is larger than {LARGEST_BODY} bytes",
    }
    response = error_response(error.status, causes.get(error.status, error.reason.lower()))
    if allowed:
        response.headers["Allow"] = allowed
    return response

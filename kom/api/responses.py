"""Writing large answers in slices, so that the lines keep running."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import AsyncExitStack
from types import TracebackType
from typing import Any, Self

import orjson
from aiohttp import web

from kom.api.requests import DRIVER, ApiError, readmit
from kom.http.responses import HEADERS as HEADERS
from kom.http.responses import error_response as error_response
from kom.http.responses import json_response as json_response
from kom.points import Point
from kom.table import Selector

EVENTS = "text/event-stream"
SLICE_BYTES = 64 * 1024
"""Encoded in one turn of the loop: about 400 points."""
SCAN_POINTS = 2000
"""Looked at in one turn of the loop."""
STALL_TIMEOUT = 30.0

log = logging.getLogger("api")


class Stream:
    """A response of unknown length.

    Its `async with` ends quietly when the client is gone, or a reload has withdrawn its token.
    """

    def __init__(self, request: web.Request, content_type: str) -> None:
        self._request = request
        self.response = web.StreamResponse(headers={**HEADERS, "Content-Type": content_type})
        self.stalled = False
        self._scope = AsyncExitStack()
        self._cutoff = asyncio.timeout(None)
        self._refusal: ApiError | None = None

    async def __aenter__(self) -> Self:
        await self._scope.enter_async_context(self._cutoff)
        if (driver := self._request.app.get(DRIVER)) is not None:
            driver.on_reloaded.append(self._end_unless_admitted)
            self._scope.callback(driver.on_reloaded.remove, self._end_unless_admitted)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        try:
            await self._scope.__aexit__(kind, error, traceback)
        except TimeoutError as cutoff:
            error = cutoff
        if self._refusal is None or not isinstance(error, TimeoutError | ApiError):
            return isinstance(error, ConnectionError)
        if not self.response.prepared:
            raise self._refusal from None
        # Half a document must not look whole, and nobody waits for a reader that is behind.
        transport, is_document = self._request.transport, self.response.content_type != EVENTS
        if transport is not None and (is_document or transport.get_write_buffer_size()):
            transport.abort()
        return True

    async def send(self, data: bytes) -> None:
        """Waits only while the client is behind, and cuts off one that has stopped reading."""
        if refusal := self.why_not_admitted():  # the token changes before a reload is over
            raise refusal
        if not self.response.prepared:
            await self.response.prepare(self._request)
        try:
            for start in range(0, len(data), 2 * SLICE_BYTES):
                async with asyncio.timeout(STALL_TIMEOUT):
                    await self.response.write(data[start : start + 2 * SLICE_BYTES])
        except TimeoutError:
            self.stalled = True
            log.warning("cut off %s: it read nothing for %g s", self._request.remote, STALL_TIMEOUT)
            if self._request.transport is not None:
                self._request.transport.abort()
            raise ConnectionAbortedError from None

    async def send_event(self, event: str, document: object) -> None:
        await self.send(b"event: %s\ndata: %s\n\n" % (event.encode(), orjson.dumps(document)))

    async def send_points(self, opening: bytes, points: Iterable[Point], closing: bytes) -> None:
        """A JSON list's items. Each point is read at the moment it is taken from `points`."""
        remaining = (point.describe() for point in points)
        data = opening + b",".join(encode_slice(remaining))
        while len(data) >= SLICE_BYTES:
            await self.send(data)
            await asyncio.sleep(0)
            data = b",".join([b"", *encode_slice(remaining)])
        await self.send(data + closing)

    def _end_unless_admitted(self) -> None:
        if self.why_not_admitted() and not self._cutoff.expired():
            self._cutoff.reschedule(0)

    def why_not_admitted(self) -> ApiError | None:
        if self._refusal is None:
            try:
                readmit(self._request)
            except ApiError as error:
                self._refusal = error
        return self._refusal


def encode_slice(documents: Iterator[dict[str, Any]]) -> list[bytes]:
    """Takes documents until they fill a slice, which one long text value can do alone."""
    encoded, size = [], 0
    for document in documents:
        data = orjson.dumps(document)
        encoded.append(data)
        size += len(data)
        if size >= SLICE_BYTES:
            break
    return encoded


async def in_slices(points: Iterable[Point]) -> AsyncIterator[list[Point]]:
    """Lets the loop run between slices. Works on a copy, as the table may change meanwhile."""
    copy = list(points)
    for start in range(0, len(copy), SCAN_POINTS):
        if start:
            await asyncio.sleep(0)
        yield copy[start : start + SCAN_POINTS]


async def selected(points: Iterable[Point], selector: Selector) -> list[Point]:
    found: list[Point] = []
    async for some in in_slices(points):
        found += filter(selector, some)
    return found

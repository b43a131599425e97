"""Writing large answers in slices, so that the lines keep running."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any, Self

import orjson
from aiohttp import web

from kom.http.responses import HEADERS as HEADERS
from kom.http.responses import error_response as error_response
from kom.http.responses import json_response as json_response
from kom.points import Point
from kom.table import Selector

SLICE_BYTES = 64 * 1024
"""Encoded in one turn of the loop: about 400 points."""
SCAN_POINTS = 2000
"""Looked at in one turn of the loop."""
STALL_TIMEOUT = 30.0

log = logging.getLogger("api")


class Stream:
    """A response of unknown length. Its `async with` ends quietly when the client is gone."""

    def __init__(self, request: web.Request, content_type: str) -> None:
        self._request = request
        self.response = web.StreamResponse(headers={**HEADERS, "Content-Type": content_type})
        self.stalled = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> bool:
        return isinstance(error, ConnectionError)

    async def send(self, data: bytes) -> None:
        """Waits only while the client is behind, and cuts off one that has stopped reading."""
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

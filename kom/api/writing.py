"""Routes that write points and release their holds."""

import asyncio
from collections.abc import Collection
from typing import Any

from aiohttp import web

from kom.api.points import POINT_NAME, named_point
from kom.api.requests import DRIVER, json_body
from kom.api.responses import error_response, json_response
from kom.errors import WriteError, WriteHeld, WriteRejected, WriteTimeout
from kom.points import Point
from kom.writes import Delivery, Writer

STOP_GRACE = 3.0
"""Seconds that writes in flight get to finish when the driver stops."""
_STATUSES = {WriteRejected: 400, WriteHeld: 409, WriteTimeout: 504, WriteError: 502}


class _Writes:
    """Each write is a task of its own, so a client that hangs up cannot interrupt it."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._in_flight: set[asyncio.Task[web.Response]] = set()
        self._stopping = False

    async def put(self, request: web.Request) -> web.Response:
        body = await json_body(request, "value", "priority")
        point = named_point(request)
        if self._stopping:
            return error_response(503, f"{point.name} was not written: the driver is stopping")
        write = asyncio.create_task(self._write(point, body["value"], body.get("priority")))
        self._in_flight.add(write)
        write.add_done_callback(self._in_flight.discard)
        await asyncio.wait([write])
        if write.cancelled():
            return error_response(
                504,
                f"the driver stopped before the write of {point.name} was answered;"
                " it will not be sent again, but may have taken effect",
            )
        return write.result()

    async def release(self, request: web.Request) -> web.Response:
        point = named_point(request)
        try:
            self._writer.release(point)
        except WriteError as error:
            return _refusal(error)
        await request.app[DRIVER].store.committed()
        return json_response(point.describe())

    async def finish(self, _: web.Application) -> None:
        self._stopping = True
        await finish_writes(self._in_flight)

    async def _write(self, point: Point, value: object, priority: int | None) -> web.Response:
        try:
            delivery = await self._writer.write(point, value, priority)
        except WriteError as error:
            return _refusal(error)
        return json_response(point.describe(), 202 if delivery is Delivery.QUEUED else 200)


async def finish_writes(in_flight: Collection[asyncio.Task[Any]]) -> None:
    """The driver is stopping: give the writes a moment, and withdraw those that need more."""
    if in_flight:
        await asyncio.wait(in_flight, timeout=STOP_GRACE)
    for write in in_flight:
        write.cancel()


def _refusal(error: WriteError) -> web.Response:
    status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
    return error_response(status, str(error))


def install(app: web.Application) -> None:
    writes = _Writes(app[DRIVER].writer)
    app.router.add_put(f"/api/points/{POINT_NAME}", writes.put)
    app.router.add_delete(f"/api/holds/{POINT_NAME}", writes.release)
    app.on_shutdown.append(writes.finish)

"""Routes that write points and release their holds."""

import asyncio
from collections.abc import Collection
from typing import Any

from aiohttp import web

from kom.api.points import POINT_NAME, named_point
from kom.api.record import RELEASE, WRITE, api_requester
from kom.api.requests import DRIVER, ApiError, json_body, refusals_of
from kom.commands import Requester
from kom.driver import STOP_GRACE
from kom.errors import Outcome, WriteError, WriteHeld, WriteRejected, WriteTimeout
from kom.http.responses import error_response, json_response
from kom.points import Point
from kom.table import PointTable
from kom.writes import Writer

_STATUSES = {WriteRejected: 400, WriteHeld: 409, WriteTimeout: 504, WriteError: 502}


class _Writes:
    """Each write is a task of its own, so a client that hangs up cannot interrupt it."""

    def __init__(self, writer: Writer, table: PointTable) -> None:
        self._writer = writer
        self._table = table
        self._in_flight: set[asyncio.Task[web.Response]] = set()
        self._stopping = False

    async def put(self, request: web.Request) -> web.Response:
        body = await json_body(request, "value", "priority")
        with refusals_of(body):
            point = named_point(request)
            if self._stopping:
                raise ApiError(503, f"{point.name} was not written: the driver is stopping")
        by = api_requester(request)
        write = asyncio.create_task(self._write(point, body["value"], body.get("priority"), by))
        self._in_flight.add(write)
        write.add_done_callback(self._in_flight.discard)
        return await asyncio.shield(write)

    async def release(self, request: web.Request) -> web.Response:
        point = named_point(request)
        try:
            self._writer.release(point, api_requester(request))
        except WriteError as error:
            raise ApiError(_status_of(error), str(error)) from None
        await self._writer.saved(point)
        return json_response(self._afterwards(point))

    async def finish(self, _: web.Application) -> None:
        self._stopping = True
        if self._in_flight:
            await self._writer.stop(STOP_GRACE)
            await finish_writes(self._in_flight)

    async def _write(
        self, point: Point, value: object, priority: int | None, by: Requester
    ) -> web.Response:
        try:
            outcome = (await self._writer.write(point, value, priority, by)).outcome
        except WriteError as error:
            return error_response(_status_of(error), str(error), outcome=error.outcome)
        answer = self._afterwards(point) | {"outcome": outcome}
        return json_response(answer, 202 if outcome is Outcome.QUEUED else 200)

    def _afterwards(self, point: Point) -> dict[str, Any]:
        described = (self._table.get(point.name) or point).describe()  # a reload may replace it
        return described if self._writer.is_hold_saved(point) else described | {"hold_saved": False}


async def finish_writes(in_flight: Collection[asyncio.Task[Any]]) -> None:
    """Wait for each to end by its deadline. One that was cancelled could not tell its outcome."""
    if in_flight:
        await asyncio.wait(in_flight)


def _status_of(error: WriteError) -> int:
    return next(status for kind, status in _STATUSES.items() if isinstance(error, kind))


def install(app: web.Application) -> None:
    writes = _Writes(app[DRIVER].writer, app[DRIVER].table)
    app.router.add_put(f"/api/points/{POINT_NAME}", writes.put, name=WRITE)
    app.router.add_delete(f"/api/holds/{POINT_NAME}", writes.release, name=RELEASE)
    app.on_shutdown.append(writes.finish)

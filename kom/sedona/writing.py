"""`set`: a write that is answered in time, however slow the bus."""

import asyncio
from functools import partial

from kom import times
from kom.commands import IN_PROCESS, Requester
from kom.conversion import round_half_up
from kom.driver import STOP_GRACE
from kom.errors import Outcome, WriteError, WriteHeld, WriteRejected
from kom.points import Point
from kom.sedona.requests import Code, Order, SedonaError
from kom.values import PointType, Value
from kom.writes import Delivery, Writer

PATIENCE = 0.05
"""How long the answer waits for the confirmation. The rest of the 100 ms is for a busy loop."""

_Write = asyncio.Task[Delivery | WriteError]


class Writes:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._in_flight: set[_Write] = set()

    async def set(
        self, point: Point, order: Order, by: Requester = IN_PROCESS
    ) -> tuple[Value | None, int | None]:
        """The value and the hold to answer with. Raises SedonaError."""
        value = _as_point_value(point, order.value)
        write = asyncio.create_task(self._write(point, value, order.priority, by))
        self._in_flight.add(write)
        write.add_done_callback(self._in_flight.discard)
        try:
            await asyncio.wait([write], timeout=PATIENCE)
        finally:
            if not write.done():
                write.add_done_callback(partial(_invalidate_if_not_done, point))
        result = write.result() if write.done() else None
        if isinstance(result, WriteError) and not isinstance(result, WriteHeld):
            raise _exception_for(result)
        point = _as_configured_now(point)
        shown, hold = self._writer.outlook(point)
        if result is Delivery.QUEUED or (result is None and point.pending == value):
            return value, hold
        if result is None and point.station.error is not None:  # nothing suggests it will succeed
            return point.value if point.valid else None, point.priority
        return shown, hold

    async def finish(self, _: object) -> None:
        if self._in_flight:
            await self._writer.stop(STOP_GRACE)

    async def _write(
        self, point: Point, value: Value, priority: int | None, by: Requester
    ) -> Delivery | WriteError:
        try:
            return await self._writer.write(point, value, priority, by)
        except WriteError as error:
            return error


def _exception_for(error: WriteError) -> SedonaError:
    if isinstance(error, WriteRejected):
        return SedonaError(Code.MALFORMED, f"value out of range: {error}")
    verdict = "outcome unknown" if error.outcome is Outcome.UNKNOWN else "write failed"
    return SedonaError(Code.WRITE_FAILED, f"{verdict}: {error}")


def _as_configured_now(point: Point) -> Point:
    return point.station.line.table.get(point.name) or point


def _as_point_value(point: Point, number: int | float) -> Value:
    if point.config.type is PointType.DO:
        return number >= 0.5
    return round_half_up(number) if point.config.type is PointType.CO else number


def _invalidate_if_not_done(point: Point, write: _Write) -> None:
    """The client has been told that its value was accepted: this is how it learns otherwise.

    After an unknown outcome, the writer has invalidated the point already.
    """
    error = None if write.cancelled() else write.result()
    if not isinstance(error, WriteError) or isinstance(error, WriteHeld):
        return
    point = _as_configured_now(point)
    if error.outcome is Outcome.NOT_DONE and point.station.active:
        point.invalidate(f"the last write failed: {error}", times.now())

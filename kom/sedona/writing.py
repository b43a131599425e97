"""`set`: a write that is answered in time, however slow the bus."""

import asyncio
from functools import partial

from kom import times
from kom.conversion import round_half_up
from kom.driver import STOP_GRACE
from kom.errors import WriteError, WriteHeld, WriteRejected
from kom.points import Point
from kom.sedona.requests import Code, Order, SedonaError
from kom.values import PointType, Value
from kom.writes import Delivery, Writer, is_outranked

PATIENCE = 0.05
"""How long the answer waits for the confirmation. The rest of the 100 ms is for a busy loop."""

_Write = asyncio.Task[Delivery | WriteError]


class Writes:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._in_flight: set[_Write] = set()

    async def set(self, point: Point, order: Order) -> tuple[Value | None, int | None]:
        """The value and the hold to answer with. Raises SedonaError."""
        value = _as_point_value(point, order.value)
        expected = self._writer.outlook(point)
        if is_outranked(order.priority, expected[1]):
            return expected
        write = asyncio.create_task(self._write(point, value, order.priority))
        self._in_flight.add(write)
        write.add_done_callback(self._in_flight.discard)
        try:
            await asyncio.wait([write], timeout=PATIENCE)
        finally:
            if not write.done():
                write.add_done_callback(partial(_invalidate_if_failed, point))
        if write.cancelled():
            raise SedonaError(Code.WRITE_FAILED, "write failed: the driver is stopping")
        outcome = write.result() if write.done() else None
        if isinstance(outcome, WriteRejected):
            raise SedonaError(Code.MALFORMED, f"value out of range: {outcome}")
        if isinstance(outcome, WriteError) and not isinstance(outcome, WriteHeld):
            raise SedonaError(Code.WRITE_FAILED, f"write failed: {outcome}")
        shown, hold = self._writer.outlook(point)
        return value if outcome is Delivery.QUEUED else shown, hold

    async def finish(self, _: object) -> None:
        await self._writer.stop(STOP_GRACE)

    async def _write(
        self, point: Point, value: Value, priority: int | None
    ) -> Delivery | WriteError:
        try:
            return await self._writer.write(point, value, priority)
        except WriteError as error:
            return error


def _as_point_value(point: Point, number: int | float) -> Value:
    if point.config.type is PointType.DO:
        return number >= 0.5
    return round_half_up(number) if point.config.type is PointType.CO else number


def _invalidate_if_failed(point: Point, write: _Write) -> None:
    """The client has been told that its value was accepted: this is how it learns otherwise."""
    if write.cancelled() or not point.station.active:
        return
    outcome = write.result()
    if isinstance(outcome, WriteError) and not isinstance(outcome, WriteHeld):
        point.invalidate(f"the last write failed: {outcome}", times.now())

"""Write arbitration: types, ranges, priority holds and deadlines, the same for every protocol."""

import asyncio
import logging
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING

from kom import times
from kom.config.model import Mode
from kom.errors import (
    BadValue,
    KomError,
    WriteError,
    WriteFailed,
    WriteHeld,
    WriteRejected,
    WriteTimeout,
)
from kom.points import Point
from kom.values import Value, quoted

if TYPE_CHECKING:
    from kom.store.store import Store

_HOLD = "hold/"
CLEAR_HOLD, STRONGEST, WEAKEST = 0, 1, 16

log = logging.getLogger("write")


class Delivery(Enum):
    CONFIRMED = "confirmed"
    """The protocol confirmed the write: the point takes the written value."""
    APPLIED = "applied"
    """Confirmed, and the line has set the point itself, to what the device really holds."""
    QUEUED = "queued"
    """Kept for a device that calls in later. The line ends it with `settle` or `abandon`."""


@dataclass(slots=True)
class _Turns:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    writes: list[tuple[Value, int | None]] = field(default_factory=list)


class Writer:
    """Writes to one point take turns, so each is judged against the hold that the last one left."""

    def __init__(self, store: "Store") -> None:
        self._store = store
        self._turns: dict[Point, _Turns] = {}
        self._pending: dict[str, int] = {}
        self._holds_before_queueing: dict[Point, int | None] = {}

    async def write(self, point: Point, value: object, priority: int | None = None) -> Delivery:
        """Return once the write is confirmed or queued; raise a WriteError otherwise."""
        line = point.station.line
        try:
            delivery = await self._write(point, self.accept(point, value, priority), priority)
        except WriteError as error:
            line.counters["writes_failed"] += 1
            log.warning("%s", error, extra={"subject": point.name})
            raise
        if self._save_hold(point):
            await self._store.committed()
        line.counters["writes"] += 1
        outcome = delivery.value + ("" if priority is None else f" at priority {priority}")
        log.info("%s = %s: %s", point.name, quoted(value), outcome, extra={"subject": point.name})
        return delivery

    def accept(self, point: Point, value: object, priority: int | None) -> Value:
        """The value as the point would hold it. Raises WriteRejected for a bad request."""
        _check_writable(point)
        if priority is not None and (
            type(priority) is not int or not CLEAR_HOLD <= priority <= WEAKEST
        ):
            raise WriteRejected(f"the priority must be a whole number from 0 to {WEAKEST}")
        try:
            accepted: Value = point.config.accept(value)
        except BadValue as error:
            raise WriteRejected(f"cannot write {point.name}: {error}") from None
        return accepted

    def outlook(self, point: Point) -> tuple[Value | None, int | None]:
        """The point's value, None if invalid, and its hold, should the writes under way succeed."""
        value, hold = point.value if point.valid else None, point.priority
        for written, priority in self._turns[point].writes if point in self._turns else ():
            if not is_outranked(priority, hold):
                value, hold = written, hold if priority is None else priority or None
        return value, hold

    def release(self, point: Point) -> None:
        """Clear the hold. Nothing is sent."""
        _check_writable(point)
        if point.priority is not None:
            log.info("%s released from priority %s", point.name, point.priority)
            self._holds_before_queueing.pop(point, None)
            point.priority = None
            point.report_status()
            self._save_hold_soon(point)

    def settle(self, point: Point) -> None:
        """The device has carried out a queued write."""
        self._holds_before_queueing.pop(point, None)
        point.pending = None
        point.report_status()

    def abandon(self, point: Point, cause: str) -> None:
        """A queued write has failed, which leaves the hold as it was before."""
        point.station.line.complain("writes_failed", "gave up writing %s: %s", point.name, cause)
        point.pending = None
        hold = self._holds_before_queueing.pop(point, point.station.real_hold(point))
        point.station.restore_hold(point, hold)
        self._save_hold_soon(point)

    def _save_hold_soon(self, point: Point) -> None:
        if self._save_hold(point):
            self._store.commit_soon()

    def restore_holds(self, line_names: Container[str]) -> None:
        """Only the holds come back after a restart. Their values are never sent again."""
        for name, priority in self._store.memory.with_prefix(_HOLD).items():
            point = self._store.table.get(name)
            if point is not None and point.config.type.is_output:
                if point.station.real_hold(point) != priority:
                    point.station.restore_hold(point, priority)
            elif name.partition(".")[0] in line_names:
                self._store.memory.put(_HOLD + name, None)

    def _save_hold(self, point: Point) -> bool:
        return self._store.memory.put(_HOLD + point.name, point.station.real_hold(point))

    async def _write(self, point: Point, value: Value, priority: int | None) -> Delivery:
        timeout = point.station.line.config.write_timeout
        started = False
        try:
            async with asyncio.timeout(timeout), self._turn(point, value, priority):
                _check_writable(point)  # a simulation may have ended meanwhile
                _check_hold(point, priority)
                started = True
                mode = point.station.mode
                delivery = await _send(point, value)
        except TimeoutError:
            if not started:
                raise WriteTimeout(
                    f"{point.name} was not written: earlier writes took all of its {timeout:g} s"
                ) from None
            if point.station.active and point.valid:
                point.invalidate("the last write got no answer", times.now())
            raise WriteTimeout(
                f"no answer to the write of {point.name} within {timeout:g} s;"
                " it will not be sent again, but may have taken effect"
            ) from None
        if delivery is Delivery.QUEUED:
            self._holds_before_queueing.setdefault(point, point.priority)
            point.pending = value
        if priority is not None:
            point.priority = priority or None
        if delivery is Delivery.CONFIRMED and point.station.mode is mode:
            point.set(value, times.now(), always_report=True)
        else:
            point.report_status()
        return delivery

    @asynccontextmanager
    async def _turn(self, point: Point, value: Value, priority: int | None) -> AsyncIterator[None]:
        line = point.station.line
        pending = self._pending.get(line.name, 0)
        if pending >= line.config.max_pending_writes:
            raise WriteFailed(
                f"{point.name} was not written: {pending} writes already wait on line {line.name}"
                " (max_pending_writes)"
            )
        self._pending[line.name] = pending + 1
        turns = self._turns.setdefault(point, _Turns())
        turns.writes.append((value, priority))
        try:
            async with turns.lock:
                yield
        finally:
            self._pending[line.name] -= 1
            turns.writes.remove((value, priority))
            if not turns.writes:
                del self._turns[point]


def is_outranked(priority: int | None, hold: int | None) -> bool:
    return hold is not None and (WEAKEST if priority is None else priority) > hold


def _check_writable(point: Point) -> None:
    if not point.config.type.is_output and point.station.mode is not Mode.SIMULATED:
        raise WriteRejected(f"{point.name} is an input ({point.config.type}), not an output")


def _check_hold(point: Point, priority: int | None) -> None:
    if is_outranked(priority, point.priority):
        asked = priority or WEAKEST
        raise WriteHeld(
            f"{point.name} is held at priority {point.priority}, which is stronger than {asked}"
        )


async def _send(point: Point, value: Value) -> Delivery:
    station, line = point.station, point.station.line
    if line.table.get(point.name) is not point:
        raise WriteFailed(f"cannot write {point.name}: a reload has replaced it meanwhile")
    if station.mode is Mode.SIMULATED:
        return Delivery.CONFIRMED
    if not point.config.is_local:
        if not station.active:
            raise WriteFailed(f"cannot write {point.name}: the station is stopped")
        if not line.connected:
            cause = line.error or "still connecting"
            raise WriteFailed(f"cannot write {point.name}: line {line.name} is down ({cause})")
    try:
        return await line.write(point, point.conversion.to_raw(value))
    except BadValue as error:
        raise WriteRejected(f"cannot write {point.name}: {error}") from None
    except KomError as error:
        kind = type(error) if isinstance(error, WriteError) else WriteFailed
        raise kind(f"cannot write {point.name}: {error}") from None

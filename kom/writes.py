"""The rules for commands: types, limits, turns, holds, deadlines and outcomes."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import Any
from weakref import WeakSet

from kom import times
from kom.commands import IN_PROCESS, MAY_HAVE_ACTED, Command, Requester, record_write
from kom.config.model import Mode
from kom.errors import (
    BadValue,
    KomError,
    Outcome,
    WriteError,
    WriteFailed,
    WriteRejected,
    WriteTimeout,
)
from kom.holds import CLEAR_HOLD, STRONGEST, WEAKEST, Holds, check_against, is_outranked
from kom.keeping import Keeper
from kom.log import ON_RECORD
from kom.points import Origin, Point
from kom.table import PointTable
from kom.values import NUMERIC_KINDS, Value

__all__ = ["CLEAR_HOLD", "STRONGEST", "WEAKEST", "Delivery", "Writer", "is_outranked"]

UNANSWERED = "the last write got no answer"
_F32_PRECISION = 2**-23

log = logging.getLogger("write")


class Delivery(Enum):
    CONFIRMED = "confirmed"
    """The protocol confirmed the write: the point shows the written value."""
    APPLIED = "applied"
    """Confirmed, and the line has set the point itself, to what the device really holds."""
    QUEUED = "queued"
    """Kept for a device that calls in later. The line ends it with `settle` or `abandon`."""

    @property
    def outcome(self) -> Outcome:
        return Outcome.QUEUED if self is Delivery.QUEUED else Outcome.DONE


@dataclass(slots=True, eq=False)
class _Write:
    name: str
    point: Point
    """Whatever is configured under the name when the write's turn comes."""
    value: Value
    priority: int | None
    by: Requester
    timeout: asyncio.Timeout
    is_simulated: bool
    command: Command | None = None
    sending: asyncio.Task[None] | None = None
    delivery: Delivery | None = None

    @property
    def may_have_left(self) -> bool:
        """A protocol that does not track its writes may have sent one from the start."""
        return self.command is not None and (self.command.is_sent or not self.command.is_tracked)


@dataclass(slots=True)
class _Turns:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    writes: list[_Write] = field(default_factory=list)


class Writer:
    """Writes to one name take turns, so each is judged against the hold that the last one left."""

    def __init__(self, store: Keeper, table: PointTable | None = None) -> None:
        self._store = store
        self._table: PointTable = store.table if table is None else table
        self.holds = Holds(store)
        self._turns: dict[str, _Turns] = {}
        self._pending: Counter[str] = Counter()
        self._queued: dict[str, tuple[int | None, Requester]] = {}
        """The hold from before a queued write, and who asked for it."""
        self._shown_holds: set[str] = set()
        self._closed_lines: WeakSet[object] = WeakSet()
        self._is_stopping = False
        self._idle = asyncio.Event()

    # What interfaces call.

    async def write(
        self, point: Point, value: object, priority: int | None = None, by: Requester = IN_PROCESS
    ) -> Delivery:
        """Return once it is done or queued; else raise a WriteError, which has the outcome."""
        line, record = point.station.line, partial(record_write, point.name, value, priority, by)
        deadline = asyncio.get_running_loop().time() + line.config.write_timeout
        write = None
        try:
            accepted = self.accept(point, value, priority)
            is_simulated = point.station.mode is Mode.SIMULATED
            timeout = asyncio.timeout_at(deadline)
            write = _Write(point.name, point, accepted, priority, by, timeout, is_simulated)
            delivery = await self._carry_out(write)
        except (WriteError, asyncio.CancelledError) as error:
            line.counters["writes_failed"] += 1
            if isinstance(error, WriteError):
                outcome, cause = error.outcome, str(error)
            else:
                outcome = Outcome.UNKNOWN if write and write.may_have_left else Outcome.NOT_DONE
                cause = "it was cancelled"
            if outcome is Outcome.UNKNOWN:
                self._distrust(point.name)
            record(outcome, cause)
            raise
        line.counters["writes"] += 1
        record(delivery.outcome, "in the simulation" if is_simulated else None)
        if priority is not None:
            await self.saved(point, deadline)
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

    def refuse(self, name: str, value: object, cause: str, by: Requester = IN_PROCESS) -> None:
        """Record a write that an interface has turned down itself."""
        record_write(name, value, None, by, Outcome.NOT_DONE, cause)

    def outlook(self, point: Point) -> tuple[Value | None, int | None]:
        """The point's value, None if invalid, and its hold, should the writes under way succeed."""
        value, hold = point.value if point.valid else None, point.priority
        for write in self._turns[point.name].writes if point.name in self._turns else ():
            if not is_outranked(write.priority, hold):
                value = write.value
                hold = hold if write.priority is None else write.priority or None
        return value, hold

    def release(self, point: Point, by: Requester = IN_PROCESS) -> None:
        """Clear the hold. Nothing is sent."""
        _check_writable(point)
        if point.priority is not None:
            held = point.name, point.priority, by
            log.info("%s released from priority %s, %s", *held, extra=ON_RECORD)
        if point.station.mode is Mode.SIMULATED:
            _show_hold(point, None)
            return
        if point.name in self._queued:
            self._queued[point.name] = None, self._queued[point.name][1]
        self.set_hold(point.name, None)

    def is_hold_saved(self, point: Point) -> bool:
        return self.holds.is_saved(point.name)

    async def saved(self, point: Point, deadline: float | None = None) -> bool:
        """Wait for the point's hold to be on disk, but no longer than a write may take."""
        if deadline is None:
            deadline = asyncio.get_running_loop().time() + point.station.line.config.write_timeout
        if not self.is_hold_saved(point):
            with suppress(TimeoutError):
                async with asyncio.timeout_at(deadline):
                    await self._store.committed()
        if not (is_saved := self.is_hold_saved(point)):
            log.warning("the hold of %s is not on disk yet: a restart would undo it", point.name)
        return is_saved

    # What protocols call.

    def track(self, point: Point) -> Command:
        """See `Line.track_write`. A write that did not come through here is tracked by nobody."""
        turns = self._turns.get(point.name)
        command = next((w.command for w in turns.writes if w.sending), None) if turns else None
        if command is None:
            timeout = point.station.line.config.write_timeout
            command = Command(asyncio.get_running_loop().time() + timeout)
        command.is_tracked = True
        return command

    def settle(self, point: Point, shown: Value | None = None) -> None:
        """The device has carried out a queued write. `shown` is for one that it never reports."""
        _, by = self._queued.pop(point.name, (None, IN_PROCESS))
        record_write(point.name, point.pending if shown is None else shown, None, by, Outcome.DONE)
        point.pending = None
        if shown is None:
            point.report_status()
        else:
            point.show_commanded(shown, None)

    def abandon(self, point: Point, cause: str, was_sent: bool = False) -> None:
        """A queued write has failed, which leaves the hold as it was before."""
        point.station.line.complain("writes_failed", "gave up writing %s: %s", point.name, cause)
        hold, by = self._queued.pop(point.name, (self.holds.get(point.name), IN_PROCESS))
        outcome = Outcome.UNKNOWN if was_sent else Outcome.NOT_DONE
        record_write(point.name, point.pending, None, by, outcome, cause)
        point.pending = None
        self.set_hold(point.name, hold)
        if was_sent:
            self._distrust(point.name)
        point.report_status()

    # What the core calls.

    def set_hold(self, name: str, priority: int | None) -> None:
        self.holds.put(name, priority)
        self._shown_holds.add(name)
        if (point := self._table.get(name)) and point.config.type.is_output:
            _show_hold(point, priority)

    def restore_holds(self, line_names: Container[str]) -> None:
        """Only the holds come back after a restart. Their values are never sent again."""
        for name, priority in self.holds.all().items():
            point = self._table.get(name)
            # A simulation starts from the real hold, and then has its own.
            is_own = point and point.station.mode is Mode.SIMULATED and name in self._shown_holds
            if not is_own and name.partition(".")[0] in line_names:
                self.set_hold(name, priority)

    def recall(self, line: object, *, for_good: bool = False) -> None:
        """A line is changing: its writes that have not left start over, with the new settings."""
        if for_good:
            self._closed_lines.add(line)
        for turns in self._turns.values():
            for write in turns.writes:
                if write.sending and write.point.station.line is line and not write.may_have_left:
                    write.sending.cancel()

    async def stop(self, grace: float) -> None:
        """Refuse new writes, and give those under way that long to end."""
        self._is_stopping = True
        latest = asyncio.get_running_loop().time() + grace
        for turns in self._turns.values():
            for write in turns.writes:
                if not write.timeout.expired():
                    write.timeout.reschedule(min(write.timeout.when() or latest, latest))
        while self._turns:
            self._idle.clear()
            await self._idle.wait()

    # One write.

    async def _carry_out(self, write: _Write) -> Delivery:
        name, line = write.name, write.point.station.line
        if self._is_stopping:
            raise WriteFailed(f"{name} was not written: the driver is stopping")
        try:
            async with write.timeout, self._turn(write):
                while write.delivery is None:
                    await self._attempt(write)
                return write.delivery
        except TimeoutError:
            if write.delivery is not None:  # in the very turn of the loop in which time ran out
                return write.delivery
            limit = f"within {line.config.write_timeout:g} s"
            limit = "before the driver stopped" if self._is_stopping else limit
            if write.may_have_left:
                raise WriteTimeout(
                    f"no answer to the write of {name} {limit}; {MAY_HAVE_ACTED}"
                ) from None
            obstacle = "the line could not send it" if write.command else "its turn did not come"
            raise WriteFailed(f"{name} was not written: {obstacle} {limit}") from None

    @asynccontextmanager
    async def _turn(self, write: _Write) -> AsyncIterator[None]:
        line = write.point.station.line
        if (pending := self._pending[line.name]) >= line.config.max_pending_writes:
            raise WriteFailed(
                f"{write.name} was not written: {pending} writes already wait on line {line.name}"
                " (max_pending_writes)"
            )
        self._pending[line.name] += 1
        turns = self._turns.setdefault(write.name, _Turns())
        turns.writes.append(write)
        try:
            async with turns.lock:
                yield
        finally:
            self._pending[line.name] -= 1
            turns.writes.remove(write)
            if not turns.writes:
                del self._turns[write.name]
                self._idle.set()

    async def _attempt(self, write: _Write) -> None:
        """A task of its own lets `recall` withdraw it at once, for another attempt."""

        async def send() -> None:
            write.delivery = await self._send(write)
            self._conclude(write, write.delivery)

        write.command, write.sending = None, asyncio.create_task(send())
        try:
            await write.sending
        except asyncio.CancelledError:
            caller = asyncio.current_task()
            if caller is not None and caller.cancelling():
                raise
            if write.may_have_left:
                raise WriteTimeout(f"{write.name} was cut off; {MAY_HAVE_ACTED}") from None
        finally:
            write.sending = None

    async def _send(self, write: _Write) -> Delivery:
        point = write.point = self._target_of(write)
        write.value = self.accept(point, write.value, write.priority)
        if write.is_simulated:
            check_against(write.name, write.priority, point.priority)
            return Delivery.CONFIRMED
        self.holds.check(write.name, write.priority)
        _check_reachable(point)
        deadline = write.timeout.when() or 0.0
        if asyncio.get_running_loop().time() >= deadline:  # the loop has been held up
            raise TimeoutError
        point.expect_report()
        command = Command(
            deadline, partial(_check_limits, point, write.value), point.expect_report, write.by
        )
        write.command = command
        try:
            return await point.station.line.write(point, point.conversion.to_raw(write.value))
        except KomError as error:
            raise command.failure(write.name, error) from None
        except Exception as error:
            point.station.line.counters["crashes"] += 1
            point.station.line.log.exception("a write failed unexpectedly")
            command.is_sent, command.is_tracked = write.may_have_left, True
            cause = KomError(f"internal error: {type(error).__name__}")
            raise command.failure(write.name, cause) from None

    def _distrust(self, name: str) -> None:
        """By name, since a reload may have replaced the point that was written."""
        if (point := self._table.get(name)) and point.station.mode is not Mode.SIMULATED:
            point.distrust(UNANSWERED, times.now())

    def _target_of(self, write: _Write) -> Point:
        point = self._table.get(write.name)
        if point is None:
            raise WriteFailed(f"cannot write {write.name}: a reload has removed it meanwhile")
        if point.station.line in self._closed_lines:
            raise WriteFailed(f"cannot write {write.name}: its line is being stopped")
        if write.is_simulated != (point.station.mode is Mode.SIMULATED):
            raise WriteFailed(f"cannot write {write.name}: the station's mode changed meanwhile")
        return point

    def _conclude(self, write: _Write, delivery: Delivery) -> None:
        point, priority = write.point, write.priority
        if write.is_simulated:
            if point.station.mode is Mode.SIMULATED:
                point.priority = point.priority if priority is None else priority or None
                point.set(write.value, times.now(), always_report=True, origin=Origin.SIMULATED)
            return
        if delivery is Delivery.QUEUED:
            hold, _ = self._queued.get(write.name, (self.holds.get(write.name), None))
            self._queued[write.name], point.pending = (hold, write.by), write.value
        if priority is not None and point.station.mode is not Mode.SIMULATED:
            point.priority = priority or None  # so that one report tells both value and hold
        is_shown = delivery is Delivery.CONFIRMED and self._show(write)
        if priority is not None:
            self.set_hold(write.name, priority or None)
        if not is_shown:
            point.report_status()

    def _show(self, write: _Write) -> bool:
        point, station, raw = write.point, write.point.station, write.command and write.command.raw
        if self._table.get(write.name) is not point:
            return False
        if point.config.is_local:
            return point.show_commanded(write.value, None)
        if not (station.active and station.line.connected):
            return False
        try:
            value = write.value if raw is None else point.conversion.from_raw(raw)
        except BadValue as error:
            point.invalidate(str(error), times.now())
            return False
        # Nothing of a station that is down stays valid, whether or not it can be read back.
        is_temporary = point.is_read_back or (station.error is not None and _is_tracked(write))
        return point.show_commanded(value, point.readback_timeout if is_temporary else None)


def _is_tracked(write: _Write) -> bool:
    return write.command is not None and write.command.is_tracked


def _show_hold(point: Point, priority: int | None) -> None:
    if point.priority != priority:
        point.priority = priority
        point.report_status()


def _check_writable(point: Point) -> None:
    if not point.config.type.is_output and point.station.mode is not Mode.SIMULATED:
        raise WriteRejected(f"{point.name} is an input ({point.config.type}), not an output")


def _check_reachable(point: Point) -> None:
    station, line = point.station, point.station.line
    if point.config.is_local:
        return
    if not station.active:
        raise WriteFailed(f"cannot write {point.name}: the station is stopped")
    if not line.connected:
        cause = line.error or "still connecting"
        raise WriteFailed(f"cannot write {point.name}: line {line.name} is down ({cause})")
    if station.gone is not None and point.config.commands_device:
        raise WriteFailed(f"cannot write {point.name}: {station.gone.reason}")


def _check_limits(point: Point, asked: Any, raw: Value) -> None:
    if (
        point.config.type.kind in NUMERIC_KINDS
        and not isinstance(raw, str)
        and not point.config.map
    ):
        sent = point.conversion.scale_up(raw)
        if raw % 1 and math.isclose(sent, asked, rel_tol=_F32_PRECISION):
            return  # or a limit that no f32 can hold could never be written
        try:
            point.config.check_range(sent)
        except BadValue as error:
            raise BadValue(f"rounded to what the device takes, {error}") from None

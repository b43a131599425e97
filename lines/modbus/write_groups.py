"""Outputs that go in one request: the writes that wait, and the values of all the others."""

import asyncio
from dataclasses import replace
from functools import partial

from kom.commands import Command
from kom.errors import BadValue, KomError, WriteFailed, WriteRefused
from kom.points import Origin
from lines.modbus.block import ModbusPoint
from lines.modbus.carried import check_statuses
from lines.modbus.group_readings import Reading, read_members
from lines.modbus.plan import written_span
from lines.modbus.poller import Turn
from lines.modbus.target import Place, Target
from lines.modbus.writing import Write, request_for, transmit


class _Unknown(WriteFailed):
    """Writes to the members that it names would cure it."""


class WriteGroups:
    def __init__(self) -> None:
        self._waiting: dict[Write, asyncio.Future[None]] = {}
        self._sent: dict[str, bytes | None] = {}
        """The last write of each `write_only` member, by name; None if its outcome is unknown."""
        self._unshown: set[ModbusPoint] = set()
        """Written a moment ago, so that the point itself does not tell yet."""

    async def write(self, write: Write) -> None:
        """Its own turn, or that of another member, sends all the group's writes that wait."""
        loop = asyncio.get_running_loop()
        outcome = self._waiting[write] = loop.create_future()
        patience = (write.command.deadline - loop.time()) / 2
        turn = asyncio.create_task(write.poller.turn(partial(self._send, write), is_write=True))
        try:
            await asyncio.wait((outcome, turn), return_when=asyncio.FIRST_COMPLETED)
            if not outcome.done() and isinstance(turn.exception(), _Unknown):
                await asyncio.wait([outcome], timeout=patience)
            if outcome.done() or write.command.is_sent:
                await outcome
            else:
                await turn
        finally:
            del self._waiting[write]
            write.is_withdrawn = True
            self._unshown.discard(write.point)
            for each in (outcome, turn):
                if not each.cancel() and not each.cancelled():
                    each.exception()  # or asyncio would log it as forgotten

    def forget(self, point: ModbusPoint) -> None:
        self._sent[point.name] = None

    def _ready(self, first: Write) -> list[Write]:
        group = first.point.config.write_group
        return [
            write
            for write, outcome in self._waiting.items()
            if write.device is first.device
            and write.poller is first.poller
            and write.point.config.write_group == group
            and not outcome.done()
        ]

    async def _send(self, first: Write, _: Turn) -> None:
        if first not in self._ready(first):
            return
        device = first.device
        members = [
            Target(point, device.unit, device.order) for point in device.written_with(first.point)
        ]
        members.sort(key=lambda member: member.place.start)
        start = members[0].place.start
        size = max(member.place.start + member.place.size for member in members) - start
        written = {write.point for write in self._ready(first) if not write.place.is_partial}
        readable = [m for m in members if m.point not in written and not m.point.config.write_only]
        readings = await read_members(first.poller, device, readable)
        await self._apply_factors(first)
        # Writes may have come and gone during the reads.
        if writes := self._ready(first):
            registers = bytearray(2 * size)
            for place, data in self._values(members, readings, writes):
                within = place.within(start)
                registers[within] = place.merged(bytes(registers[within]), data)
            known = {m.point for m in members if m not in readings} | {w.point for w in writes}
            try:
                check_statuses(device, first.place.table, start, bytes(registers), known)
            except WriteFailed as error:
                raise _Unknown(str(error)) from None
            await self._transmit(writes, start, bytes(registers))

    async def _apply_factors(self, first: Write) -> None:
        """A write whose factor or limits forbid it gets its outcome here."""
        done: set[Write] = set()
        while left := [each for each in self._ready(first) if each.has_factor and each not in done]:
            write, outcome = left[0], self._waiting[left[0]]
            done.add(write)
            try:
                await write.apply_factor()
            except (BadValue, WriteFailed) as error:
                if not outcome.done():
                    outcome.set_exception(error)
        ready = self._ready(first)
        written = [written_span(write.point.config) for write in ready]
        factors = [span for write in ready for span in write.factor_spans]
        if any(factor.overlaps(span) for factor in factors for span in written):
            reason = "nothing was written, as a value and its scale factor would change at once"
            for write in ready:
                self._waiting[write].set_exception(WriteFailed(reason))

    def _values(
        self, members: list[Target], readings: dict[Target, Reading], writes: list[Write]
    ) -> list[tuple[Place, bytes]]:
        """What is carried along, and over that what was asked for. Raises _Unknown."""
        asked = {write.point for write in writes}
        carried, unknown = [], []
        for member in members:
            if member.point in asked and not member.place.is_partial:
                continue
            try:
                if member in readings:
                    data = readings[member].checked(member, writes[0].device, asked)
                else:
                    data = self._last_value(member)
                carried.append((replace(member.place, mask=b"\xff" * len(data)), data))
            except BadValue as error:
                unknown.append(f"{member.point.short_name} ({error})")
        if unknown:
            raise _Unknown(
                f"nothing was written, as its write_group has no value for {', '.join(unknown)}:"
                " write them all at the same time"
            )
        return [*carried, *((write.place, write.data) for write in writes)]

    def _last_value(self, member: Target) -> bytes:
        point = member.point
        if not point.config.write_only:
            raise BadValue("its own write was withdrawn")
        sent = self._sent.get(point.name, b"")
        if sent is None:
            raise BadValue("the last write to it got no answer")
        if sent and (point in self._unshown or (point.valid and point.origin is Origin.COMMANDED)):
            return sent
        if point in self._unshown or point.origin is not Origin.START or point.is_in_doubt:
            raise BadValue(point.reason if point.origin else "never written")
        try:
            point.station.line.context.writer.holds.check(point.name, None)
            is_held = point.priority is not None
        except KomError:
            is_held = True
        if is_held:
            raise BadValue("held, at a value that may not be its start_value")
        return member.encode(point.conversion.to_raw(point.value))[0]

    async def _transmit(self, writes: list[Write], start: int, registers: bytes) -> None:
        def mark_sent() -> None:
            for write in writes:
                write.command.mark_sent()

        command = Command(min(write.command.deadline for write in writes), on_sent=mark_sent)
        outcomes = [self._waiting[write] for write in writes]
        failure: KomError | None = WriteFailed("the line was closed")
        try:
            await transmit(
                writes, request_for(writes[0].place.table, start, registers, True), command
            )
            failure = None
        except KomError as error:
            failure = error
            raise
        finally:
            for write, outcome in zip(writes, outcomes, strict=True):
                if command.is_sent and not isinstance(failure, WriteRefused):
                    self._remember(write, is_done=failure is None and not outcome.done())
                if outcome.done():
                    continue
                if failure is None:
                    outcome.set_result(None)
                else:
                    outcome.set_exception(failure)

    def _remember(self, write: Write, *, is_done: bool) -> None:
        if write.point.config.write_only:
            self._sent[write.point.name] = write.data if is_done else None
            if is_done:
                self._unshown.add(write.point)

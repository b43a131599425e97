"""One write: encoded before it waits, sent at most once, and read back."""

import asyncio
from collections.abc import Container, Sequence
from functools import partial

from kom.commands import Command
from kom.errors import BadValue, WriteFailed, WriteRefused
from kom.values import Value, to_number
from lines.modbus import pdu
from lines.modbus.addresses import Table
from lines.modbus.block import ModbusPoint, codec_of
from lines.modbus.carried import check_statuses
from lines.modbus.device import Device
from lines.modbus.factors import Scaled, shifted
from lines.modbus.far_factors import FarFactors, Readings, registers_in
from lines.modbus.plan import Span, span_of, written_span
from lines.modbus.poller import Poller, Turn
from lines.modbus.target import Target, coils_as_registers


class Write:
    def __init__(
        self, poller: Poller, device: Device, target: Target, raw: Value, command: Command
    ) -> None:
        """Raises BadValue."""
        self.poller, self.device, self.target, self.command = poller, device, target, command
        self.point, self.place = target.point, target.place
        self.may_use_mask = device.writes_masked
        self.has_factor = self.point.config.scale_from is not None
        self.factor_spans: list[Span] = []
        self._asked = raw
        self.data, self.raw = (b"", raw) if self.has_factor else self.target.encode(raw)
        if not self.has_factor:
            command.will_send(self.raw)
        self.sent_at = 0.0
        self.is_withdrawn = False

    async def apply_factor(self) -> None:
        """Encode it with the factor that the device reports within the write's own turn."""
        device = self.device
        scaled = Scaled(self.point.config, device.factors, device.order)
        self.factor_spans = list(scaled.factor_spans)
        factors = FarFactors(self.factor_spans, device.max_registers)
        try:
            readings = await factors.read(partial(self.poller.ask, device))
            self._check_settled(readings)
            power = scaled.power(partial(registers_in, readings))
        except pdu.Failure as failure:
            raise WriteFailed(
                f"nothing was written, as reading its scale factor failed: {failure}"
            ) from None
        except BadValue as error:
            raise WriteFailed(f"nothing was written, as {error}") from None
        self.data, held = self.target.encode(shifted(to_number(self._asked), -power))
        self.raw = shifted(to_number(held), power)
        self.command.will_send(self.raw)

    def _check_settled(self, factors: Readings) -> None:
        """Raises BadValue while it is open which of two factors the device would apply."""
        expected = partial(self.poller.written_bits.reported, self.device.unit)
        for span, data in factors.items():
            if isinstance(data, bytes) and expected(span.table, span.start, data) != data:
                raise BadValue("its scale factor was just written and does not show yet")

    async def send(self, turn: Turn) -> None:
        if self.has_factor:
            await self.apply_factor()
        if not self.place.is_partial:
            await self._transmit(self._plain_request(self.data), turn)
            return
        if request := self._mask_request():
            await self._check_before_mask_write()
            try:
                await self._transmit(request, turn)
            except _NoMaskWrite:
                self._do_without_mask_write()
            else:
                return
        registers = self.place.merged(await self._read_neighbours(), self.data)
        self._check_carried(registers)
        await self._transmit(self._plain_request(registers), turn)

    def check_wanted(self) -> None:
        if self.is_withdrawn:
            raise WriteFailed("a write in the same request was withdrawn")
        if not self.point.station.active:
            raise WriteFailed("the station is stopped")

    def note_written(self) -> None:
        """Later writes carry this value along, even if the device is slow to show it."""
        is_carried_whole = self.place.is_partial or self.point.config.write_group is not None
        self.poller.written_bits.wrote(
            self.place,
            self.data,
            self.point.readback_timeout,
            is_one_number=is_carried_whole,
        )

    def read_back(self) -> None:
        self.poller.read_backs.follow(self.point, self.raw)

    async def _transmit(self, request: pdu.Request, turn: Turn) -> None:
        if not turn.result.done():
            await transmit([self], request, self.command)

    def _plain_request(self, registers: bytes) -> pdu.Request:
        place = self.place
        return request_for(place.table, place.start, registers, self.device.writes_multiple)

    def _mask_request(self) -> pdu.Request | None:
        """None too for a field that lies across registers, which two requests would tear."""
        mask = self.place.mask
        touched = [at for at in range(0, len(mask), 2) if any(mask[at : at + 2])]
        if not self.may_use_mask or len(touched) > 1:
            return None
        word = slice(touched[0], touched[0] + 2)
        return pdu.mask_write(self.place.start + word.start // 2, mask[word], self.data[word])

    def _do_without_mask_write(self) -> None:
        self.command.is_sent = False  # the refusal proves that nothing has been done
        self.device.writes_masked = False
        self.point.station.line.complain(
            "mask_writes_refused",
            "station %s has no function 22, so its bits are read and written back:"
            " set  mask_write: false",
            self.point.station.name,
        )

    async def _check_before_mask_write(self) -> None:
        if _marked_points(self.device, self.target):
            await self._read_neighbours()

    def _check_carried(self, registers: bytes) -> None:
        check_statuses(self.device, self.place.table, self.place.start, registers, [self.point])

    async def _read_neighbours(self) -> bytes:
        place, device = self.place, self.device
        registers = await read_others(self.poller, device, place.table, place.start, place.size)
        if holds_marker(device, self.target, registers, [self.point]):
            raise WriteFailed(
                "nothing was written, as the other bits are not known:"
                f" the device reports 0x{registers.hex().upper()}, its marker for no value"
            )
        return self.poller.written_bits.reported(place.unit, place.table, place.start, registers)


class _NoMaskWrite(WriteRefused):
    pass


async def transmit(writes: Sequence[Write], request: pdu.Request, command: Command) -> None:
    """Send the one request that holds these writes, and take note of its outcome."""
    poller, device = writes[0].poller, writes[0].device

    def last_check() -> None:
        for write in writes:
            write.check_wanted()
            write.sent_at = asyncio.get_running_loop().time()

    if device.guard is not None:
        await device.guard.confirm(writes[0].point, partial(poller.ask, device))
    try:
        await poller.ask(device, request, command, last_check)
    except pdu.Failure as failure:
        if pdu.lacks_mask_write(request, failure):
            raise _NoMaskWrite(str(failure)) from None
        if pdu.proves_not_done(failure):
            for write in writes:
                poller.read_backs.read(write.point)
            raise WriteRefused(f"the device refused with {failure}") from None
        for write in writes:
            poller.written_bits.forget(write.place)
            write.read_back()
        is_masked = request.pdu[0] == pdu.MASK_WRITE and isinstance(failure, pdu.NoReply)
        hint = " (if the device has no function 22, set  mask_write: false)" * is_masked
        raise WriteFailed(f"{failure}{hint}") from None
    except BaseException:
        for write in writes if command.is_sent else ():
            poller.written_bits.forget(write.place)
        raise
    device.station.line.counters["received"] += 1
    for write in writes:
        write.note_written()
        write.read_back()


async def read_others(poller: Poller, device: Device, table: Table, start: int, size: int) -> bytes:
    """What a write has to carry along, within its turn."""
    try:
        data = await poller.ask(device, pdu.read(table, start, size))
    except pdu.Failure as failure:
        raise WriteFailed(
            f"nothing was written, as reading the other bits failed: {failure}"
        ) from None
    return coils_as_registers(data, size) if table.holds_bits else data


def request_for(table: Table, start: int, registers: bytes, multiple: bool) -> pdu.Request:
    if not table.holds_bits:
        return pdu.write_registers(start, registers, multiple=multiple)
    if len(registers) == 2:
        return pdu.write_coil(start, any(registers), multiple=multiple)
    return pdu.write_coils(start, list(map(bool, registers[1::2])))


def holds_marker(
    device: Device, target: Target, registers: bytes, replaced: Container[ModbusPoint]
) -> bool:
    """By the `invalid_values` of any point that lies within the target's registers.

    A field's own marker is no obstacle if that field is among the `replaced`.
    """
    for point, within in _marked_points(device, target):
        codec, data = codec_of(point, device.order), registers[within]
        is_carried_field = codec.bits is not None and point not in replaced
        if codec.is_marker(data) or (
            is_carried_field and point.conversion.is_marker(codec.value_in(data))
        ):
            return True
    return False


def _marked_points(device: Device, target: Target) -> list[tuple[ModbusPoint, slice]]:
    own = written_span(target.point.config)
    spans = {
        point: span_of(point.config, 0.0)
        for block in device.blocks_over(target.point)
        for point in block.points
        if point.config.invalid_values
    }
    if target.point in spans:
        spans[target.point] = own  # though it may be read back elsewhere
    return [(point, own.place_of(span)) for point, span in spans.items() if own.holds(span)]

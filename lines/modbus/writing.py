"""One write: encoded before it waits, sent at most once, and read back."""

from kom.commands import Command
from kom.errors import WriteFailed, WriteRefused
from kom.values import Kind, Value, to_boolean
from lines.modbus import pdu
from lines.modbus.addresses import parse_address
from lines.modbus.block import ModbusPoint, codec_of
from lines.modbus.channel import ECHOES
from lines.modbus.device import Device
from lines.modbus.poller import Poller, Turn


class Write:
    def __init__(
        self, poller: Poller, device: Device, point: ModbusPoint, raw: Value, command: Command
    ) -> None:
        """Raises BadValue."""
        self._poller, self._device, self._point, self._command = poller, device, point, command
        self._table, self._start = parse_address(point.config.address)
        codec = self._codec = codec_of(point, device.order)
        self._data = b""
        self._mask = b""
        """The bits of the registers that were asked for."""
        if self._table.holds_bits:
            raw = to_boolean(raw)
        elif codec.bit is not None:
            raw = to_boolean(raw)
            self._mask = codec.with_bit(bytes(2 * point.config.size), True)
        else:
            if point.config.type.kind is Kind.TIME:
                raw = int(raw) // 1000
            self._data = codec.encode(raw, may_round=point.conversion.scaled)
            self._mask = b"\xff" * len(self._data)
            raw = codec.value_in(self._data)
        self._raw = raw
        command.will_send(raw)

    async def send(self, turn: Turn) -> None:
        if self._codec.bit is not None:
            self._data = self._codec.with_bit(await self._read_neighbours(), bool(self._raw))
        if turn.result.done():
            return
        poller, point, unit = self._poller, self._point, self._device.unit
        if not point.station.active:
            raise WriteFailed("the station is stopped")
        if poller.channel.echoes:
            raise WriteFailed(ECHOES)
        try:
            await poller.ask(self._device, self._request(), self._command)
        except pdu.Failure as failure:
            if pdu.proves_not_done(failure):
                poller.read_backs.read(point)
                raise WriteRefused(f"the device refused with {failure}") from None
            poller.written_bits.forget(unit, self._start, self._mask)
            poller.read_backs.follow(point, self._raw)
            raise WriteFailed(str(failure)) from None
        except BaseException:
            if self._command.is_sent:
                poller.written_bits.forget(unit, self._start, self._mask)
            raise
        point.station.line.counters["received"] += 1
        poller.written_bits.wrote(unit, self._start, self._data, self._mask, point.readback_timeout)
        poller.read_backs.follow(point, self._raw)

    async def _read_neighbours(self) -> bytes:
        request = pdu.read(self._table, self._start, self._point.config.size)
        try:
            registers = await self._poller.ask(self._device, request)
        except pdu.Failure as failure:
            raise WriteFailed(
                f"nothing was written, as reading the other bits failed: {failure}"
            ) from None
        if self._holds_marker(registers):
            raise WriteFailed(
                "nothing was written, as the other bits are not known:"
                f" the device reports 0x{registers.hex().upper()}, its marker for no value"
            )
        return self._poller.written_bits.reported(self._device.unit, self._start, registers)

    def _holds_marker(self, registers: bytes) -> bool:
        """By the `invalid_values` of any point that lies within these registers."""
        device = self._device
        for block in device.blocks_over(self._point):
            for point in (each for each in block.points if each.config.invalid_values):
                at = 2 * (parse_address(point.config.address)[1] - self._start)
                end = at + 2 * point.config.size
                is_within = at >= 0 and end <= len(registers)
                if is_within and codec_of(point, device.order).is_marker(registers[at:end]):
                    return True
        return False

    def _request(self) -> pdu.Request:
        multiple = self._device.writes_multiple
        if self._table.holds_bits:
            return pdu.write_coil(self._start, bool(self._raw), multiple=multiple)
        return pdu.write_registers(self._start, self._data, multiple=multiple)

"""One write: encoded before it waits, sent at most once, and read back."""

import asyncio

from kom import times
from kom.errors import BadValue, WriteFailed, WriteTimeout
from kom.values import Kind, Value, to_boolean
from lines.modbus import pdu
from lines.modbus.addresses import parse_address
from lines.modbus.block import ModbusPoint, codec_of
from lines.modbus.channel import ECHOES
from lines.modbus.device import Device
from lines.modbus.poller import Poller, Turn

_UNKNOWN = "it will not be sent again, but may have taken effect"


class Write:
    def __init__(self, poller: Poller, device: Device, point: ModbusPoint, raw: Value) -> None:
        """Raises BadValue."""
        self._poller, self._device, self._point = poller, device, point
        self._table, self._start = parse_address(point.config.address)
        self._codec = codec_of(point, device.order)
        self._is_on, self._data = False, b""
        if self._table.holds_bits or self._codec.bit is not None:
            self._is_on = to_boolean(raw)
        else:
            if point.config.type.kind is Kind.TIME:
                raw = int(raw) // 1000
            self._data = self._codec.encode(raw, may_round=point.conversion.scaled)

    async def send(self, turn: Turn) -> None:
        if self._codec.bit is not None:
            self._data = self._codec.with_bit(await self._read_neighbours(), self._is_on)
        if turn.result.done():
            return
        if not self._point.station.active:
            raise WriteFailed("the station is stopped")
        if self._poller.channel.echoes:
            raise WriteFailed(ECHOES)
        turn.if_cut_off = WriteTimeout(f"the link was lost before the answer; {_UNKNOWN}")
        try:
            await self._poller.ask(self._device, self._request())
        except pdu.Failure as failure:
            if isinstance(failure, pdu.Refusal) and failure.code != pdu.NO_GATEWAY_TARGET:
                raise WriteFailed(f"the device refused with {failure}") from None
            if self._point.station.active and self._point.valid:
                self._point.invalidate("the last write got no answer", times.now())
            raise WriteTimeout(f"{failure}; {_UNKNOWN}") from None
        finally:
            self._read_back()
        self._point.station.line.counters["received"] += 1
        if self._point.station.active:
            self._show()

    async def _read_neighbours(self) -> bytes:
        request = pdu.read(self._table, self._start, self._point.config.size)
        try:
            registers = await self._poller.ask(self._device, request)
        except pdu.Failure as failure:
            raise WriteFailed(
                f"nothing was written, as reading the other bits failed: {failure}"
            ) from None
        await self._poller.channel.pause()
        return registers

    def _request(self) -> pdu.Request:
        multiple = self._device.writes_multiple
        if self._table.holds_bits:
            return pdu.write_coil(self._start, self._is_on, multiple=multiple)
        return pdu.write_registers(self._start, self._data, multiple=multiple)

    def _show(self) -> None:
        """What the registers now hold, past any deadband."""
        point = self._point
        try:
            raw = self._is_on if self._table.holds_bits else self._codec.decode(self._data)
            point.set(point.conversion.from_raw(raw), times.now())
        except BadValue as error:
            point.invalidate(str(error), times.now())

    def _read_back(self) -> None:
        now, end = asyncio.get_running_loop().time(), self._start + self._point.config.size
        for block in self._device.blocks:
            span = block.span
            if span.table is self._table and span.start < end and self._start < span.end:
                self._poller.schedule.hurry(self._device, block, now)

"""The bits that KOM has written and a device does not show yet. No I/O."""

import time

from kom.neighbours import Neighbours
from lines.modbus.addresses import Table
from lines.modbus.plan import Span
from lines.modbus.target import Place, coils_as_registers

_Bit = tuple[int, Table, int, int]
"""A unit id, a table, an address and a bit's number."""
_TIDY_EVERY = 1.0


class WrittenBits:
    """Bit by bit, so that what the device changes itself in the same register is not undone."""

    def __init__(self) -> None:
        self._bits: Neighbours[_Bit, int] = Neighbours()
        self.unsettled: set[frozenset[_Bit]] = set()
        """The bits whose readings matter. Those of one set make one number."""
        self._tidy_at = 0.0

    def wrote(self, place: Place, data: bytes, seconds: float, *, is_one_number: bool) -> None:
        """One number is shown whole or not at all, so no mix of two values is carried along."""
        bits = _bits_of(place)
        for bit in bits:
            self._bits.wrote(bit, _value_of(bit, place.start, data), seconds)
        self.unsettled.update([bits] if is_one_number else (frozenset([bit]) for bit in bits))

    def forget(self, place: Place) -> None:
        """After a write whose outcome is unknown, only the device can tell."""
        self._bits.forget(*_bits_of(place))

    def polled(self, unit: int, span: Span, data: bytes) -> None:
        # Without this, a write to what is never read would slow every later poll.
        if (now := time.monotonic()) >= self._tidy_at:
            self._tidy_at = now + _TIDY_EVERY
            self._drop_settled()
        if any(next(iter(bits))[:2] == (unit, span.table) for bits in self.unsettled):
            registers = coils_as_registers(data, span.size) if span.table.holds_bits else data
            self.reported(unit, span.table, span.start, registers)

    def reported(self, unit: int, table: Table, start: int, registers: bytes) -> bytes:
        """Take note of a reading, and return it as it will be once the device has caught up."""
        self._drop_settled()
        addresses = range(start, start + len(registers) // 2)
        shown = {
            bit: _value_of(bit, start, registers)
            for bits in self.unsettled
            for bit in bits
            if bit[:2] == (unit, table) and bit[2] in addresses
        }
        lagging: set[_Bit] = set()
        for bits in self.unsettled:
            if len(bits) > 1 and any(shown.get(bit) != self._bits.get(bit) for bit in bits):
                lagging |= bits
        merged = bytearray(registers)
        for bit, value in shown.items():
            if bit not in lagging:
                self._bits.reported(bit, value)
            if self._bits.get(bit) not in (value, None):
                merged[_byte_of(bit, start)] ^= 1 << bit[3] % 8
        return bytes(merged)

    def _drop_settled(self) -> None:
        settled = {bits for bits in self.unsettled if not any(map(self._bits.is_awaited, bits))}
        if settled:
            self.unsettled -= settled
            for bit in set().union(*settled).difference(*self.unsettled):
                self._bits.forget(bit)


def _bits_of(place: Place) -> frozenset[_Bit]:
    addresses = range(place.start, place.start + place.size)
    every = ((place.unit, place.table, address, n) for address in addresses for n in range(16))
    return frozenset(bit for bit in every if _value_of(bit, place.start, place.mask))


def _byte_of(bit: _Bit, start: int) -> int:
    return 2 * (bit[2] - start) + (bit[3] < 8)


def _value_of(bit: _Bit, start: int, registers: bytes) -> int:
    return registers[_byte_of(bit, start)] >> bit[3] % 8 & 1

"""Where an output lies in its device, and what a raw value looks like there. No I/O."""

from dataclasses import dataclass

from kom.values import Kind, Value, to_boolean
from lines.modbus.addresses import Table, parse_address
from lines.modbus.block import ModbusPoint, codec_of
from lines.modbus.formats import Codec, Order


@dataclass(frozen=True, slots=True)
class Place:
    """Some bits of a device. A coil is treated as a register that holds 0 or 1."""

    unit: int
    table: Table
    start: int
    mask: bytes

    @property
    def size(self) -> int:
        return len(self.mask) // 2

    @property
    def is_partial(self) -> bool:
        """Whether its registers hold other bits too."""
        return not self.table.holds_bits and self.mask != b"\xff" * len(self.mask)

    def within(self, start: int) -> slice:
        """Its registers, in data that begins at `start`."""
        return slice(2 * (self.start - start), 2 * (self.start - start + self.size))

    def merged(self, registers: bytes, data: bytes) -> bytes:
        triples = zip(registers, data, self.mask, strict=True)
        return bytes(old & ~mask | new & mask for old, new, mask in triples)


class Target:
    """It keeps to the settings that it was made from, whatever a reload does to the point."""

    def __init__(self, point: ModbusPoint, unit: int, default_order: Order) -> None:
        self.point = point
        self.codec: Codec = codec_of(point, default_order)
        table, start = parse_address(point.config.address)
        self._blank = bytes(2 * point.config.size)
        if table.holds_bits:
            mask = (1).to_bytes(2)
        elif self.codec.bit is not None:
            mask = self.codec.with_bit(self._blank, True)
        elif self.codec.bits is not None:
            mask = self.codec.encode(self.codec.bits.largest, may_round=False)
        else:
            mask = b"\xff" * len(self._blank)
        self.place = Place(unit, table, start, mask)

    def encode(self, raw: Value) -> tuple[bytes, Value]:
        """Its registers, and the raw value that they really hold. Raises BadValue."""
        if self.place.table.holds_bits:
            return int(is_on := to_boolean(raw)).to_bytes(2), is_on
        if self.codec.bit is not None:
            return self.codec.with_bit(self._blank, is_on := to_boolean(raw)), is_on
        if self.point.config.type.kind is Kind.TIME:
            raw = int(raw) // 1000
        is_scaled = self.point.conversion.scaled or self.point.config.scale_from is not None
        data = self.codec.encode(raw, may_round=is_scaled)
        return data, self.codec.value_in(data)


def coils_as_registers(data: bytes, count: int) -> bytes:
    return b"".join((data[at >> 3] >> (at & 7) & 1).to_bytes(2) for at in range(count))

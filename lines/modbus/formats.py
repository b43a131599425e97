"""How one value lies in registers, for reading and writing alike."""

import math
import struct
from array import array
from collections.abc import Iterable
from enum import StrEnum
from functools import lru_cache

from kom.conversion import round_half_up
from kom.errors import BadValue
from kom.floats import shortest
from kom.values import Value, parse_number, quoted, to_number


class Format(StrEnum):
    code: str
    """For `struct`."""
    registers: int

    def __new__(cls, label: str, code: str = "") -> "Format":
        member = str.__new__(cls, label)
        member._value_ = label
        member.code = code
        member.registers = struct.calcsize(">" + code) // 2
        return member

    U16 = "u16", "H"
    I16 = "i16", "h"
    U32 = "u32", "I"
    I32 = "i32", "i"
    U64 = "u64", "Q"
    I64 = "i64", "q"
    F32 = "f32", "f"
    F64 = "f64", "d"
    BCD16 = "bcd16", "H"
    BCD32 = "bcd32", "I"
    STRING = "string", ""


class Order(StrEnum):
    """A is the most significant byte, and the letters stand as on the wire."""

    ABCD = "ABCD"
    CDAB = "CDAB"
    BADC = "BADC"
    DCBA = "DCBA"


FLOATS = frozenset({Format.F32, Format.F64})
BCDS = frozenset({Format.BCD16, Format.BCD32})
LOW_WORD_FIRST = frozenset({Order.CDAB, Order.DCBA})


def swap_bytes(data: bytes) -> bytes:
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


class Codec:
    """Shared by all the points that are laid out alike."""

    def __init__(
        self, form: Format, order: Order, registers: int, bit: int | None, markers: tuple[str, ...]
    ) -> None:
        self.format = form
        self.order = order
        self.bit = bit
        self._size = 2 * registers
        self._markers = frozenset(each for text in markers for each in self._patterns(text))
        self.is_plain = bit is None and not markers and form not in (*BCDS, Format.STRING)
        """Whether `struct` alone can read it."""

    def decode(self, registers: bytes) -> Value:
        """Raises BadValue, whose text is the reason why the point is invalid."""
        data = self._reordered(registers)
        if data in self._markers:
            raise BadValue(f"the device reports 0x{data.hex().upper()}, its marker for no value")
        return self._value_of(data)

    def is_marker(self, registers: bytes) -> bool:
        return self._reordered(registers) in self._markers

    def value_in(self, registers: bytes) -> Value:
        """Like `decode`, but a marker is a value as any other."""
        return self._value_of(self._reordered(registers))

    def _value_of(self, data: bytes) -> Value:
        if self.bit is not None:
            return bool(int.from_bytes(data) >> self.bit & 1)
        if self.format is Format.STRING:
            return _decode_text(data)
        if self.format in BCDS:
            if not data.hex().isdigit():
                raise BadValue(f"0x{data.hex().upper()} is not a BCD number")
            return int(data.hex())
        (number,) = struct.unpack(">" + self.format.code, data)
        if self.format is Format.F32:
            (number,) = shortest([number], [int.from_bytes(data[:2])])
        return to_number(number)

    def encode(self, raw: Value, *, may_round: bool) -> bytes:
        """Raises BadValue for what the format cannot hold."""
        if self.format is Format.STRING:
            data = str(raw).encode()
            if len(data) > self._size:
                raise BadValue(f"the text takes {len(data)} bytes, and {self._size} fit")
            return self._reordered(data.ljust(self._size, b"\0"))
        number = to_number(raw)
        if self.format in FLOATS:
            try:
                return self._reordered(struct.pack(">" + self.format.code, float(number)))
            except OverflowError:
                raise BadValue(f"{quoted(raw)} is too large for {self.format}") from None
        if number != int(number) and not may_round:
            raise BadValue(f"{quoted(raw)} is not a whole number, which {self.format} needs")
        return self._reordered(self._encode_integer(round_half_up(number)))

    def with_bit(self, registers: bytes, is_set: bool) -> bytes:
        mask = 1 << (self.bit or 0)
        number = int.from_bytes(self._reordered(registers)) & ~mask | mask * is_set
        return self._reordered(number.to_bytes(self._size))

    def _encode_integer(self, number: int) -> bytes:
        signed = self.format.code.islower()
        lowest = -(256**self._size) // 2 if signed else 0
        highest = lowest + (100 if self.format in BCDS else 256) ** self._size - 1
        if not lowest <= number <= highest:
            raise BadValue(
                f"the raw value {quoted(number)} does not fit {self.format} ({lowest} to {highest})"
            )
        if self.format in BCDS:
            return bytes.fromhex(str(number).zfill(2 * self._size))
        return number.to_bytes(self._size, signed=signed)

    def _reordered(self, data: bytes) -> bytes:
        """From the wire's order to ABCD, or back. Text never has its registers reversed."""
        if self.order in LOW_WORD_FIRST and self.format is not Format.STRING:
            data = swap_bytes(data[::-1])
        return swap_bytes(data) if self.order in (Order.BADC, Order.DCBA) else data

    def _patterns(self, marker: str) -> list[bytes]:
        """The bits that a marker stands for, besides the value that the core compares."""
        number = parse_number(marker)
        if number is None or self.format is Format.STRING:
            return []
        patterns = []
        is_decimal = "x" not in marker.lower()
        if self.format is Format.F32 and is_decimal and abs(number) < 2.0**128 - 2.0**103:
            patterns.append(struct.pack(">f", number))
        if self.format in BCDS and is_decimal and 0 <= number < 100**self._size:
            return patterns
        modulus = 256**self._size
        if isinstance(number, int) and -modulus // 2 <= number < modulus:
            patterns.append((number % modulus).to_bytes(self._size))
        return patterns


codec_for = lru_cache(maxsize=1024)(Codec)


def all_finite(numbers: Iterable[float]) -> bool:
    """May say no for huge finite numbers, and never says yes wrongly."""
    return math.isfinite(sum(numbers))


def _decode_text(data: bytes) -> str:
    data = data.partition(b"\0")[0].rstrip(b" ")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("iso-8859-1")

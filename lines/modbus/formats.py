"""How one value lies in registers, for reading and writing alike."""

import math
import struct
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from kom.conversion import round_half_up
from kom.errors import BadValue
from kom.floats import shortest
from kom.values import Value, parse_number, quoted, to_number
from lines.modbus import text_formats


class Format(StrEnum):
    code: str
    """For `struct`, if it knows the format."""
    registers: int

    def __new__(cls, label: str, code: str = "", registers: int = 0) -> "Format":
        member = str.__new__(cls, label)
        member._value_ = label
        member.code = code
        member.registers = registers or struct.calcsize(">" + code) // 2
        return member

    U16 = "u16", "H"
    I16 = "i16", "h"
    U32 = "u32", "I"
    I32 = "i32", "i"
    U48 = "u48", "", 3
    I48 = "i48", "", 3
    U64 = "u64", "Q"
    I64 = "i64", "q"
    F16 = "f16", "e"
    F32 = "f32", "f"
    F64 = "f64", "d"
    BCD16 = "bcd16", "H"
    BCD32 = "bcd32", "I"
    MOD10K32 = "mod10k32", "", 2
    MOD10K64 = "mod10k64", "", 4
    STRING = "string", ""
    CHARS = "chars", ""
    IPV4 = "ipv4", "", 2
    IPV6 = "ipv6", "", 8
    MAC = "mac", "", 3


class Order(StrEnum):
    """A is the most significant byte, and the letters stand as on the wire."""

    ABCD = "ABCD"
    CDAB = "CDAB"
    BADC = "BADC"
    DCBA = "DCBA"


@dataclass(frozen=True, slots=True)
class BitField:
    low: int
    high: int

    @property
    def largest(self) -> int:
        return (2 << self.high - self.low) - 1

    def __str__(self) -> str:
        return f"{self.low}-{self.high}"


FLOATS = frozenset({Format.F16, Format.F32, Format.F64})
BCDS = frozenset({Format.BCD16, Format.BCD32})
DECIMALS = BCDS | {Format.MOD10K32, Format.MOD10K64}
"""Four decimal digits a register."""
SIGNED = frozenset({Format.I16, Format.I32, Format.I48, Format.I64})
BINARY = SIGNED | {Format.U16, Format.U32, Format.U48, Format.U64}
LOW_WORD_FIRST = frozenset({Order.CDAB, Order.DCBA})
TEXTS = {
    Format.STRING: (text_formats.decode_string, text_formats.encode_string),
    Format.CHARS: (text_formats.decode_chars, text_formats.encode_chars),
    **dict.fromkeys(
        (Format.IPV4, Format.IPV6, Format.MAC),
        (text_formats.decode_network_address, text_formats.encode_network_address),
    ),
}
"""How each is read and written."""


def swap_bytes(data: bytes) -> bytes:
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


class Codec:
    """Shared by all the points that are laid out alike."""

    def __init__(
        self,
        form: Format,
        order: Order,
        registers: int,
        bit: int | None,
        markers: tuple[str, ...],
        bits: BitField | None = None,
    ) -> None:
        self.format = form
        self.order = order
        self.bit = bit
        self.bits = bits
        self._size = 2 * registers
        self._markers = frozenset(each for text in markers for each in self._patterns(text))
        is_native = bool(form.code) and form not in (*BCDS, Format.F16)
        self.is_plain = is_native and bit is None and bits is None and not markers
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
        if self.bits is not None:
            return int.from_bytes(data) >> self.bits.low & self.bits.largest
        if self.format in BINARY:
            return int.from_bytes(data, signed=self.format in SIGNED)
        if self.format in TEXTS:
            return TEXTS[self.format][0](data)
        if self.format in BCDS:
            if not data.hex().isdigit():
                raise BadValue(f"0x{data.hex().upper()} is not a BCD number")
            return int(data.hex())
        if self.format in DECIMALS:
            return _decode_mod10k(data)
        (number,) = struct.unpack(">" + self.format.code, data)
        if self.format is Format.F32:
            (number,) = shortest([number], [int.from_bytes(data[:2])])
        number = to_number(number)
        return _shortest_f16(number) if self.format is Format.F16 else number

    def encode(self, raw: Value, *, may_round: bool) -> bytes:
        """Raises BadValue for what the format cannot hold. Bits outside a field are 0."""
        if self.format in TEXTS:
            return self._reordered(TEXTS[self.format][1](str(raw), self._size))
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
        signed = self.format in SIGNED and self.bits is None
        lowest = -(256**self._size) // 2 if signed else 0
        highest = lowest + (100 if self.format in DECIMALS else 256) ** self._size - 1
        room = str(self.format)
        if self.bits is not None:
            highest, room = self.bits.largest, f"bits {self.bits}"
        if not lowest <= number <= highest:
            raise BadValue(
                f"the raw value {quoted(number)} does not fit {room} ({lowest} to {highest})"
            )
        if self.format in BCDS:
            return bytes.fromhex(str(number).zfill(2 * self._size))
        if self.format in DECIMALS:
            places = reversed(range(self.format.registers))
            return b"".join((number // 10000**place % 10000).to_bytes(2) for place in places)
        return (number << (self.bits.low if self.bits else 0)).to_bytes(self._size, signed=signed)

    def _reordered(self, data: bytes) -> bytes:
        """From the wire's order to ABCD, or back. Text never has its registers reversed."""
        if self.order in LOW_WORD_FIRST and self.format not in TEXTS:
            data = swap_bytes(data[::-1])
        return swap_bytes(data) if self.order in (Order.BADC, Order.DCBA) else data

    def _patterns(self, marker: str) -> list[bytes]:
        """The bits that a marker stands for, besides the value that the core compares."""
        number = parse_number(marker)
        if number is None or self.format in TEXTS:
            return []
        if self.bits is not None and 0 <= number <= self.bits.largest:
            return []
        patterns = []
        is_decimal = "x" not in marker.lower()
        if self.format is Format.F32 and is_decimal and abs(number) < 2.0**128 - 2.0**103:
            patterns.append(struct.pack(">f", number))
        if self.format is Format.F16 and is_decimal and abs(number) < 65520:
            return [struct.pack(">e", number)]
        if self.format in DECIMALS and is_decimal and 0 <= number < 100**self._size:
            return patterns
        modulus = 256**self._size
        if isinstance(number, int) and -modulus // 2 <= number < modulus:
            patterns.append((number % modulus).to_bytes(self._size))
        return patterns


codec_for = lru_cache(maxsize=1024)(Codec)


def all_finite(numbers: Iterable[float]) -> bool:
    """May say no for huge finite numbers, and never says yes wrongly."""
    return math.isfinite(sum(numbers))


def _decode_mod10k(data: bytes) -> int:
    number = 0
    for (digits,) in struct.iter_unpack(">H", data):
        if digits > 9999:
            raise BadValue(f"a register holds {digits}, and one of mod10k holds 0 to 9999")
        number = number * 10000 + digits
    return number


def _shortest_f16(number: float) -> float:
    """Five digits tell any two apart. A number that they give exactly, as 65504, stays."""
    if float(f"{number:.5g}") == number:
        return number
    decimals = (float(f"{number:.{digits}g}") for digits in range(1, 6))
    return next(each for each in decimals if struct.pack(">e", each) == struct.pack(">e", number))

"""Where a signal is in a frame, in DBC's terms."""

import re
import struct
from typing import Literal, NamedTuple

from kom.conversion import round_half_up
from kom.errors import BadValue
from kom.values import quoted
from lines.can.frames import LENGTHS

_NOTATION = re.compile(r"([0-9]{1,4}) ?\| ?([0-9]{1,3}) ?@ ?([01]) ?([-+f])")
_FLOATS = {32: struct.Struct(">f"), 64: struct.Struct(">d")}


class Bits(NamedTuple):
    start: int
    """The least significant bit of a little-endian signal, the most significant of a big one."""
    length: int
    order: Literal["little", "big"]
    form: str
    """`+` unsigned, `-` signed, `f` IEEE 754."""

    def __str__(self) -> str:
        return f"{self.start}|{self.length}@{int(self.order == 'little')}{self.form}"

    @property
    def size(self) -> int:
        """The bytes that a frame needs to hold the signal."""
        return (self._end + 7) // 8

    @property
    def mask(self) -> int:
        return (1 << self.length) - 1

    @property
    def sign_bit(self) -> int:
        return 1 << self.length - 1 if self.form == "-" else 0

    @property
    def _end(self) -> int:
        # Big-endian signals are contiguous once each byte's bits are counted from the top.
        return (self.start if self.order == "little" else self.start ^ 7) + self.length

    def shift(self, frame_length: int) -> int:
        """Within the whole frame, read as one integer of the signal's byte order."""
        return self.start if self.order == "little" else 8 * frame_length - self._end

    def extract(self, data: bytes) -> int:
        return int.from_bytes(data, self.order) >> self.shift(len(data)) & self.mask

    def insert(self, data: bytes, pattern: int) -> bytes:
        shift = self.shift(len(data))
        rest = int.from_bytes(data, self.order) & ~(self.mask << shift)
        return (rest | pattern << shift).to_bytes(len(data), self.order)

    def decode(self, pattern: int) -> int | float:
        if self.form == "f":
            number: float = _FLOATS[self.length].unpack(pattern.to_bytes(self.length // 8))[0]
            return number
        return (pattern ^ self.sign_bit) - self.sign_bit

    def encode(self, raw: float) -> int:
        """The bit pattern of the nearest value. Raises BadValue if there is none."""
        if self.form == "f":
            try:
                return int.from_bytes(_FLOATS[self.length].pack(float(raw)))
            except OverflowError:
                raise BadValue(f"{quoted(raw)} does not fit a {self.length}-bit float") from None
        whole, lowest = round_half_up(raw), -self.sign_bit
        if not lowest <= whole <= lowest + self.mask:
            raise BadValue(
                f"the raw value {quoted(raw)} does not fit {self},"
                f" which holds {lowest} to {lowest + self.mask}"
            )
        return whole & self.mask


class Signal(NamedTuple):
    bits: Bits
    conditions: tuple[tuple[Bits, frozenset[int]], ...] = ()
    """Each multiplexer above it, outermost first, with the patterns that select the signal."""

    @property
    def size(self) -> int:
        return max([self.bits.size, *(bits.size for bits, _ in self.conditions)])

    def overlaps(self, other: "Signal") -> bool:
        """Whether they share a bit, on some page that has both."""
        theirs, blank = dict(other.conditions), bytes(max(self.size, other.size))
        if any(not patterns & theirs.get(bits, patterns) for bits, patterns in self.conditions):
            return False
        return other.bits.extract(self.bits.insert(blank, self.bits.mask)) != 0

    def is_selected(self, multiplexers: dict[Bits, int]) -> bool:
        return all(multiplexers.get(bits) in patterns for bits, patterns in self.conditions)


def is_notation(address: str) -> bool:
    return "|" in address or "@" in address


def parse_bits(text: str) -> Bits:
    parts = _NOTATION.fullmatch(text.strip())
    if parts is None:
        raise ValueError(
            f"{quoted(text)} is not like 0|16@1+: start bit, length, 1 for little-endian or 0 for"
            " big-endian, and + unsigned, - signed or f float"
        )
    bits = Bits(int(parts[1]), int(parts[2]), "little" if parts[3] == "1" else "big", parts[4])
    check_bits(bits)
    return bits


def check_bits(bits: Bits) -> None:
    if not 1 <= bits.length <= 64:
        raise ValueError(f"a signal has 1 to 64 bits, not {bits.length}")
    if bits.form == "f" and bits.length not in _FLOATS:
        raise ValueError(f"a float has 32 or 64 bits, not {bits.length}")
    if bits.size > LENGTHS[-1]:
        raise ValueError(f"{bits} ends beyond the {LENGTHS[-1]} bytes of the longest frame")

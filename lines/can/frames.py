"""Frames as SocketCAN has them: an id with flags in its top bits, and the data."""

from typing import NamedTuple

EXTENDED, REMOTE, ERROR = 1 << 31, 1 << 30, 1 << 29
LARGEST_STANDARD_ID, LARGEST_ID = 0x7FF, 0x1FFFFFFF
CLASSIC_LENGTH = 8
LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
"""Data lengths by their code. Those above 8 are CAN FD's."""

Frame = tuple[int, bytes]


class Match(NamedTuple):
    """The data frames whose id equals `can_id` in the bits of `mask`."""

    can_id: int
    mask: int

    @classmethod
    def exactly(cls, can_id: int) -> "Match":
        return cls(can_id, EXTENDED | (LARGEST_ID if can_id & EXTENDED else LARGEST_STANDARD_ID))

    def __str__(self) -> str:
        return f"{shown_id(self.can_id)}/0x{self.mask & LARGEST_ID:X}"


def shown_id(can_id: int) -> str:
    return f"0x{can_id & LARGEST_ID:0{8 if can_id & EXTENDED else 3}X}"


def length_for(size: int) -> int:
    """The shortest frame that holds `size` bytes."""
    return next(length for length in LENGTHS if length >= size)

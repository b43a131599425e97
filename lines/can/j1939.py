"""SAE J1939: the parts of an id (J1939-21), and the values that are none (J1939-71)."""

from lines.can.frames import EXTENDED, Match

LARGEST_PGN = 0x3FFFF
GLOBAL = 255
_FIRST_PDU2_FORMAT = 240
_SIZES_WITH_RANGES = (8, 16, 24, 32)
_SIZES_WITH_STATES = (2, 4)


def has_destination(pgn: int) -> bool:
    """PDU1: the byte after the format is an address, and no part of the PGN."""
    return pgn >> 8 & 0xFF < _FIRST_PDU2_FORMAT


def pgn_of(can_id: int) -> int:
    pgn = can_id >> 8 & LARGEST_PGN
    return pgn & ~0xFF if has_destination(pgn) else pgn


def id_for(pgn: int, priority: int, source: int, destination: int | None) -> int:
    if has_destination(pgn):
        pgn |= GLOBAL if destination is None else destination
    return EXTENDED | priority << 26 | pgn << 8 | source


def matches_for(pgn: int, source: int | None, destination: int | None) -> tuple[Match, ...]:
    """At any priority. What is sent to all nodes is for `destination` too."""
    can_id = EXTENDED | pgn << 8 | (source or 0)
    mask = EXTENDED | LARGEST_PGN << 8 | (0 if source is None else 0xFF)
    if not has_destination(pgn):
        return (Match(can_id, mask),)
    if destination is None:
        return (Match(can_id, mask & ~0xFF00),)
    return tuple(Match(can_id | each << 8, mask) for each in sorted({destination, GLOBAL}))


def largest_valid(length: int) -> int | None:
    """For an unsigned parameter of so many bits; None if all its values are readings."""
    if length in _SIZES_WITH_RANGES:
        return (0xFB << length - 8) - 1
    return (1 << length) - 3 if length in _SIZES_WITH_STATES else None


def meaning(raw: int, length: int) -> str:
    """Of a value above `largest_valid`."""
    top = min(length, 8)
    below_all_ones = (1 << top) - 1 - (raw >> length - top)
    return {0: "not available", 1: "error", 4: "parameter-specific indicator"}.get(
        below_all_ones, "reserved"
    )

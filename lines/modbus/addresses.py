"""The four tables of a Modbus device, and the ways to name a place in them."""

import re
from enum import IntEnum, StrEnum
from functools import lru_cache

from kom.values import quoted

TABLE_SIZE = 65536


class Table(IntEnum):
    """Each is numbered by the function that reads it."""

    COIL = 1
    DISCRETE = 2
    HOLDING = 3
    INPUT = 4

    @property
    def holds_bits(self) -> bool:
        return self <= Table.DISCRETE

    @property
    def is_writable(self) -> bool:
        return self in (Table.COIL, Table.HOLDING)

    def span(self, start: int, count: int) -> str:
        return f"{self.name.lower()}:{start}" + (f"-{start + count - 1}" if count > 1 else "")


class Addressing(StrEnum):
    """What a plain number means."""

    MODICON = "modicon"
    HOLDING_FROM_0 = "holding-from-0"
    HOLDING_FROM_1 = "holding-from-1"
    INPUT_FROM_0 = "input-from-0"
    INPUT_FROM_1 = "input-from-1"


_PLAIN = re.compile(r"([0-9]{1,9})|0x([0-9a-f]{1,8})|([0-9a-f]{1,8})h")
_MODICON = {"0": Table.COIL, "1": Table.DISCRETE, "3": Table.INPUT, "4": Table.HOLDING}
_NAMED = re.compile(r"(coil|discrete|holding|input) *: *(?:0x([0-9a-f]{1,8})|([0-9]{1,9}))")


@lru_cache(maxsize=4096)
def parse_address(address: str) -> tuple[Table, int]:
    """The table, and the offset that goes on the wire."""
    text = address.strip().lower()
    if named := _NAMED.fullmatch(text):
        offset = int(named[2], 16) if named[2] else int(named[3])
        if offset >= TABLE_SIZE:
            is_modicon = re.fullmatch("[134][0-9]{5}", named[3] or "")
            raise ValueError(
                f"{quoted(address)} is past the last address, {TABLE_SIZE - 1}"
                + ("; a Modicon number stands without its table" if is_modicon else "")
            )
        return Table[named[1].upper()], offset
    if re.fullmatch(r"[0134][0-9]{4,5}", text):
        if not 1 <= int(text[1:]) <= TABLE_SIZE:
            raise ValueError(
                f"{quoted(address)} is no Modicon number: they run from {text[0]}0001"
                f" to {text[0]}{TABLE_SIZE}"
            )
        return _MODICON[text[0]], int(text[1:]) - 1
    raise ValueError(
        f"{quoted(address)} is no Modbus address: write coil:N, discrete:N, holding:N or input:N,"
        " counted from 0, or a Modicon number of 5 or 6 digits such as 40001"
    )


def is_plain(address: str) -> bool:
    """Whether it names no table, so that its station's `addressing` decides."""
    return ":" not in address


def check_spelling(address: str) -> None:
    if not _PLAIN.fullmatch(address.strip().lower()):
        parse_address(address)


def resolve(address: str, addressing: Addressing) -> tuple[Table, int]:
    plain = _PLAIN.fullmatch(address.strip().lower())
    if plain is None or addressing is Addressing.MODICON:
        return parse_address(address)
    table, _, origin = addressing.split("-")
    number, first = int(plain[1]) if plain[1] else int(plain[2] or plain[3], 16), int(origin)
    if not first <= number < first + TABLE_SIZE:
        raise ValueError(f"{quoted(address)} is outside {first} to {first + TABLE_SIZE - 1}")
    return Table[table.upper()], number - first

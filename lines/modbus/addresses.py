"""The four tables of a Modbus device, and the two ways to name a place in them."""

import re
from enum import IntEnum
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


_MODICON = {"0": Table.COIL, "1": Table.DISCRETE, "3": Table.INPUT, "4": Table.HOLDING}
_NAMED = re.compile(r"(coil|discrete|holding|input) *: *(?:0x([0-9a-f]{1,8})|([0-9]{1,9}))")


@lru_cache(maxsize=4096)
def parse_address(address: str) -> tuple[Table, int]:
    """The table, and the offset that goes on the wire."""
    text = address.strip().lower()
    if named := _NAMED.fullmatch(text):
        offset = int(named[2], 16) if named[2] else int(named[3])
        if offset >= TABLE_SIZE:
            raise ValueError(f"{quoted(address)} is past the last address, {TABLE_SIZE - 1}")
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

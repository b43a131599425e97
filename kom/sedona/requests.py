"""Reading the protocol's queries, which are values joined by `&` with no keys."""

from enum import IntEnum
from typing import NamedTuple
from urllib.parse import unquote

from kom.errors import BadValue, KomError
from kom.values import to_integer, to_number
from kom.writes import STRONGEST, WEAKEST


class Code(IntEnum):
    UNKNOWN_NAME = 1
    INVALID_TYPE = 2
    MALFORMED = 3
    WRITE_FAILED = 4


class SedonaError(KomError):
    def __init__(self, code: Code, description: str) -> None:
        super().__init__(description)
        self.code = code


class Order(NamedTuple):
    value: int | float
    priority: int | None


def split_query(raw: str) -> list[str]:
    """Split before decoding, so that a name may hold `%26`."""
    return [unquote(part.encode(errors="replace")) for part in raw.split("&")]


def read_order(arguments: list[str]) -> Order:
    """What follows the name in `set?NAME&VALUE&PRIORITY`."""
    if len(arguments) not in (1, 2):
        raise SedonaError(Code.MALFORMED, "malformed request: write set?NAME&VALUE&PRIORITY")
    try:
        value = to_number(arguments[0])
        if len(arguments) == 1:
            return Order(value, None)
        asked = to_number(arguments[1])
        priority = STRONGEST if asked < 0 else WEAKEST if asked > WEAKEST else to_integer(asked)
    except BadValue as error:
        raise SedonaError(Code.MALFORMED, f"malformed request: {error}") from None
    return Order(value, priority)

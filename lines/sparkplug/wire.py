"""Just enough of protobuf's wire format to find where the fields of a message lie."""

from collections.abc import Iterator

from kom.errors import BadValue

MALFORMED = "the payload is not a Sparkplug B message"
VARINT, DELIMITED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}


def fields(data: bytes, position: int, end: int) -> Iterator[tuple[int, int, int, int]]:
    """The number, wire type, start and end of each field's content. Raises BadValue."""
    while position < end:
        tag, start = _varint_at(data, position)
        if tag & 7 in _FIXED_SIZES:
            position = start + _FIXED_SIZES[tag & 7]
        else:
            number, position = _varint_at(data, start)
            if tag & 7 == DELIMITED:
                start, position = position, position + number
        yield tag >> 3, tag & 7, start, position


def varint(data: bytes) -> int:
    if (size := len(data)) == 2:
        return data[0] - 0x80 + (data[1] << 7)
    if size == 1:
        return data[0]
    if size == 6:  # every time stamp from 1971 to 2109; small numbers are quicker to add
        a, b, c, d, e, f = data
        low = a + (b << 7) + (c << 14) + (d << 21) - 0x10204080
        return low + (e - 0x80 + (f << 7) << 28)
    number = 0
    for byte in reversed(data):
        number = number << 7 | byte & 0x7F
    return number


def _varint_at(data: bytes, start: int) -> tuple[int, int]:
    for end, byte in enumerate(data[start : start + 10], start + 1):
        if byte < 0x80:
            return varint(data[start:end]), end
    raise BadValue(MALFORMED)

"""The few Sparkplug fields that an edge node sends, written straight in protobuf's wire format.

A protobuf object for each sample costs several times as much, and the library takes megabytes.
The numbers are those of sparkplug_b.proto.
"""

import struct
from functools import lru_cache
from typing import Any

from kom import times
from kom.errors import BadValue
from kom.values import to_boolean, to_float, to_integer, to_text
from lines.sparkplug.datatypes import DataType

BAD, STALE = 0, 500
HISTORICAL, TRANSIENT = b"\x28\x01", b"\x30\x01"
_NULL, _DOUBLE = b"\x38\x01", b"\x69"
_SMALL = [bytes([number]) for number in range(128)]

pack_double = struct.Struct("<d").pack


def varint(number: int) -> bytes:
    if 0 <= number < 128:
        return _SMALL[number]
    digits, number = bytearray(), number & (1 << 64) - 1
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    digits.append(number)
    return bytes(digits)


def _delimited(tag: bytes, content: bytes) -> bytes:
    return tag + varint(len(content)) + content


def identity(name: str | None, alias: int | None = None) -> bytes:
    named = b"" if name is None else _delimited(b"\x0a", name.encode())
    return named if alias is None else named + b"\x10" + varint(alias)


@lru_cache(maxsize=64)  # the values of one reading share their time
def stamp(time: int, datatype: DataType | None = None) -> bytes:
    return b"\x18" + varint(time) + (b"" if datatype is None else b"\x20" + varint(datatype))


def value(datatype: DataType, given: Any, unit: str | None = None) -> bytes:
    """Raises BadValue."""
    if datatype is DataType.DOUBLE:
        field = _DOUBLE + pack_double(to_float(given))
    elif datatype is DataType.BOOLEAN:
        field = b"\x70\x01" if to_boolean(given) else b"\x70\x00"
    elif datatype is DataType.STRING:
        field = _delimited(b"\x7a", to_text(given).encode())
    else:
        is_time, number = datatype is DataType.DATE_TIME, to_integer(given)
        if not (0 <= number <= times.LATEST if is_time else -(2**63) <= number < 2**63):
            raise BadValue(f"{number} does not fit {datatype.label}")
        field = b"\x58" + varint(number)
    return _properties(None, unit) + field if unit else field


def null(quality: int, unit: str | None = None) -> bytes:
    return _NULL + _properties(quality, unit)


@lru_cache(maxsize=64)
def _properties(quality: int | None, unit: str | None) -> bytes:
    keys = values = b""
    if quality is not None:
        keys += _delimited(b"\x0a", b"Quality")
        values += _delimited(b"\x12", b"\x08" + varint(DataType.INT32) + b"\x18" + varint(quality))
    if unit:
        keys += _delimited(b"\x0a", b"engUnit")
        text = _delimited(b"\x42", unit.encode())
        values += _delimited(b"\x12", b"\x08" + varint(DataType.STRING) + text)
    return _delimited(b"\x4a", keys + values)


def metric(fields: bytes) -> bytes:
    return b"\x12" + varint(len(fields)) + fields


def double_head(label: bytes, stamped: bytes) -> bytes:
    """A Double with no flags is this, `double_middle` and `pack_double`, joined."""
    return b"\x12" + varint(len(label) + len(stamped) + 9) + label


def double_middle(stamped: bytes) -> bytes:
    return stamped + _DOUBLE


def payload(time: int, metrics: bytes, seq: int | None) -> bytes:
    return b"".join((b"\x08", varint(time), metrics, b"" if seq is None else b"\x18" + varint(seq)))


def padding(size: int) -> bytes:
    """A payload's `body` that takes this many bytes, or hardly more."""
    count = max(size - 6, 0)
    while 1 + len(varint(count)) + count < size:
        count += 1
    return _delimited(b"\x2a", bytes(count))

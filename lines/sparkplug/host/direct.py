"""Reading a plain data message of any shape without protobuf, which on 32-bit ARM is pure Python.

It knows only what nearly every sender writes: fields in order, simple values, no flag set and no
property. For anything else it gives None, and protobuf decides.
"""

import re
from struct import Struct
from typing import Any

from lines.sparkplug.host.births import Members, Metric
from lines.sparkplug.host.samples import valid_stamp
from lines.sparkplug.wire import varint

_VARINT = rb"([\x80-\xff]{0,8}+[\x00-\x7f])"
_STAMP = re.compile(rb"(?:\x08%s)?" % _VARINT).match
# Alias, time stamp, datatype, flags that are false, and the value with its tag.
_AFTER_NAME = re.compile(
    rb"(?:\x10%s)?+(?:\x18%s)?+(?:\x20[\x00-\x7f])?+(?:[\x28\x30\x38]\x00)*+" % (_VARINT, _VARINT)
    + rb"(\x65....|\x69.{8}|[\x50\x58][\x80-\xff]{0,9}+[\x00-\x7f]|\x70[\x00\x01]|\x7a.+)",
    re.DOTALL,
).fullmatch
_FIELDS = {
    0x50: "int_value",
    0x58: "long_value",
    0x65: "float_value",
    0x69: "double_value",
    0x70: "boolean_value",
    0x7A: "string_value",
}
_METRIC_TAG, _NAME_TAG = 0x12, 0x0A
_float, _double = Struct("<xf").unpack, Struct("<xd").unpack

Samples = list[tuple[Metric, Any, int]]


def read(members: Members, data: bytes, arrival: int) -> Samples | None:
    """Each metric with its value and time. `data` is the payload without its seq."""
    head = _STAMP(data)
    assert head is not None
    outer = valid_stamp(varint(head[1] or b""), arrival)
    position, size, samples = head.end(), len(data), []
    stamp, stamp_bytes = outer, None
    try:
        while position < size:
            start, end = position + 2, position + 2 + data[position + 1]
            if data[position] != _METRIC_TAG or end > size or end - start > 127:
                return None
            name = None
            if data[start] == _NAME_TAG:
                name = data[start + 2 : (start := start + 2 + data[start + 1])].decode()
            if start > end or (rest := _AFTER_NAME(data, start, end)) is None:
                return None
            alias, own, carried = rest.groups()
            metric = (
                members.by_name[name] if name else members.by_alias[varint(alias) if alias else -1]
            )
            tag = carried[0]
            if metric.points is None or metric.field != _FIELDS[tag]:
                return None
            if tag == 0x65:
                (value,) = _float(carried)
            elif tag == 0x69:
                (value,) = _double(carried)
            elif tag != 0x7A:
                value = varint(carried[1:]) & (0xFFFFFFFF if tag == 0x50 else 2**64 - 1)
            elif carried[1] == len(carried) - 2:
                value = carried[2:].decode()
            else:
                return None
            if own != stamp_bytes:
                stamp, stamp_bytes = valid_stamp(varint(own or b""), outer), own
            samples.append((metric, metric.read(value), stamp))
            position = end
    except (LookupError, UnicodeDecodeError):
        return None
    return samples


def apply(samples: Samples) -> None:
    for metric, value, stamp in samples:
        metric.last = value
        for point in metric.points or ():
            point.update(value, stamp)

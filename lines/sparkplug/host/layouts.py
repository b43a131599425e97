"""Reading a data message by the shape of an earlier one, without protobuf.

A device that reports in cycles sends the same tags, lengths, names and aliases each time, at the
same places. One masked comparison proves that, and `struct` then picks out the values.
"""

from collections import defaultdict
from functools import lru_cache
from math import isfinite
from struct import Struct
from typing import Any, NamedTuple

from kom.errors import BadValue
from kom.floats import shortest
from kom.points import update_points
from kom.times import LATEST
from lines.sparkplug import wire
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.host.births import LAYOUT_PRICE, Members, Metric
from lines.sparkplug.host.samples import valid_stamp
from lines.sparkplug.wire import varint

LONGEST = 16 * 1024
MOST_LAYOUTS = 4
"""For one node or device."""
REWARD = 8
"""Credit for a message that a layout has read. One that protobuf had to read earns 1."""

_STAMP, _METRICS, _SEQ_TAG = 1, 2, b"\x18"
_METRIC_STAMP = 3
_VALUE_FIELDS = {
    (10, 0): "int_value",
    (11, 0): "long_value",
    (12, 5): "float_value",
    (13, 1): "double_value",
    (14, 0): "boolean_value",
    (15, 2): "string_value",
}
_WHOLE = ("int_value", "long_value", "boolean_value")
_GROUPS = {"float_value": 0, "double_value": 1, **dict.fromkeys(_WHOLE, 2), "string_value": 3}
_LONGEST_VARINTS = {10: 10, 11: 10, 14: 1}
_WIDE = (DataType.INT64, DataType.UINT64)
_Span = tuple[int, int]


class _Shape(NamedTuple):
    mask: int
    """The bits that belong to the structure."""
    floats: Struct
    high_words: Struct
    doubles: Struct
    varints: Struct
    strings: Struct
    stamps: Struct


class Layout:
    __slots__ = ("_expected", "_metrics", "_places", "_points", "_readers", "_shape", "_stamped")

    def __init__(self, data: bytes, shape: _Shape, metrics: list[Metric], order: list[int]) -> None:
        """`metrics` are ordered as `read`'s values; `order` has their places in the message."""
        self._shape = shape
        self._expected = int.from_bytes(data) & shape.mask
        self._metrics = metrics
        self._stamped = order
        self._readers = [each.read for each in metrics if each.field in _WHOLE]
        pairs = [(n, point) for n, each in enumerate(metrics) for point in each.points or ()]
        self._points = [point for _, point in pairs]
        places = [place for place, _ in pairs]
        self._places = None if places == list(range(len(metrics))) else places

    def read(self, data: bytes) -> list[Any] | None:
        """The values; None if the message has another shape, or an unusual value."""
        mask, floats, high_words, doubles, varints, strings, _ = self._shape
        if int.from_bytes(data) & mask != self._expected:
            return None
        values = shortest(floats.unpack_from(data), high_words.unpack_from(data))
        values += doubles.unpack_from(data)
        if not isfinite(sum(values)):
            return None
        for read, carried in zip(self._readers, varints.unpack_from(data)):  # noqa: B905 - hot
            values.append(read(varint(carried)))
        if strings.size:
            try:
                values += [text.decode() for text in strings.unpack_from(data)]
            except UnicodeDecodeError:
                return None
        return values

    def apply(self, data: bytes, values: list[Any], arrival: int) -> None:
        if self._places is not None:  # some metric has no point to show its value
            for metric, value in zip(self._metrics, values, strict=True):
                metric.last = value
        stamps = self._shape.stamps.unpack_from(data)  # the payload's, then each metric's if any
        own = stamps[1:]
        if own.count(stamps[-1]) == len(own) and 0 < (stamp := varint(stamps[-1])) <= LATEST:
            raws = values if self._places is None else [values[place] for place in self._places]
            update_points(self._points, raws, stamp)
            return
        outer = valid_stamp(varint(stamps[0]), arrival)
        for metric, value, place in zip(self._metrics, values, self._stamped, strict=True):
            stamp = valid_stamp(varint(own[place]), outer) if own else outer
            for point in metric.points or ():
                point.update(value, stamp)


def without_seq(data: bytes) -> tuple[bytes, int]:
    """Cut off the last field, if it looks like seq: its length varies. Else seq is -1."""
    if data[-2:-1] == _SEQ_TAG and data[-1] < 0x80:
        return data[:-2], data[-1]
    if data[-3:-2] == _SEQ_TAG and data[-2] >= 0x80 and data[-1] == 1:
        return data[:-3], data[-2]
    return data, -1


def learn(members: Members, data: bytes, payload: Any) -> None:
    """`payload` is `data` as protobuf has read it, and its metrics are all plain."""
    members.credit = min(members.credit + 1, MOST_LAYOUTS * LAYOUT_PRICE)
    if members.credit < LAYOUT_PRICE or len(data) > LONGEST:
        return
    members.credit -= LAYOUT_PRICE
    data, _ = without_seq(data)
    try:
        layout = _layout_of(data, [members.find(each) for each in payload.metrics])
    except BadValue:
        return
    if layout is not None:
        if len(members.layouts) >= MOST_LAYOUTS:
            del members.layouts[next(iter(members.layouts))]
        members.layouts[len(data)] = layout


def _layout_of(data: bytes, found: list[Metric | None]) -> Layout | None:
    metrics = [each for each in found if each is not None and each.points is not None]
    outer = list(wire.fields(data, 0, len(data)))
    usual = [(_STAMP, 0), *[(_METRICS, wire.DELIMITED)] * len(found)]
    if len(set(metrics)) != len(found) or [field[:2] for field in outer] != usual:
        return None
    if outer[-1][3] != len(data):
        return None
    groups: dict[int, list[_Span]] = defaultdict(list)
    stamps = [outer[0][2:]]
    for metric, (*_, start, end) in zip(metrics, outer[1:], strict=True):
        inner = list(wire.fields(data, start, end))
        own = [field[2:] for field in inner if field[:2] == (_METRIC_STAMP, wire.VARINT)]
        if metric.field == "int_value" and metric.datatype in _WIDE:
            return None  # protobuf would cut its varint to 32 bits
        values = [field for field in inner if field[0] >= 10]
        if len(own) > 1 or [_VALUE_FIELDS.get(each[:2]) for each in values] != [metric.field]:
            return None
        number, _, *span = values[0]
        if span[1] - span[0] > _LONGEST_VARINTS.get(number, LONGEST):
            return None
        groups[_GROUPS[metric.field or ""]].append((span[0], span[1]))
        stamps += own
    if len(stamps) not in (1, 1 + len(metrics)) or any(b - a > 9 for a, b in stamps):
        return None
    shape = _shape(len(data), *(tuple(groups[n]) for n in range(4)), tuple(stamps))
    order = sorted(range(len(metrics)), key=lambda place: _GROUPS[metrics[place].field or ""])
    return Layout(data, shape, [metrics[place] for place in order], order)


@lru_cache(maxsize=256)
def _shape(
    size: int,
    floats: tuple[_Span, ...],
    doubles: tuple[_Span, ...],
    varints: tuple[_Span, ...],
    strings: tuple[_Span, ...],
    stamps: tuple[_Span, ...],
) -> _Shape:
    mask = bytearray(b"\xff" * size)
    for start, end in (*floats, *doubles, *strings):
        mask[start:end] = bytes(end - start)
    for start, end in (*varints, *stamps):
        mask[start:end] = b"\x80" * (end - start)  # the bits that say how long it is
    high_words = tuple((end - 2, end) for _, end in floats)
    return _Shape(
        int.from_bytes(mask),
        _picker(floats, "f"),
        _picker(high_words, "H"),
        _picker(doubles, "d"),
        *map(_picker, (varints, strings, stamps)),
    )


def _picker(spans: tuple[_Span, ...], code: str | None = None) -> Struct:
    """Without a code, each span comes as bytes."""
    text, position = "<", 0
    for start, end in spans:
        text += f"{start - position}x{code or f'{end - start}s'}"
        position = end
    return Struct(text)

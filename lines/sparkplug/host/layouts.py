"""Reading a data message by the shape of an earlier one, without protobuf.

A device that reports in cycles sends the same tags, lengths, names and aliases each time, at the
same places. One masked comparison proves that, and `struct` then picks out the values.
"""

from collections import defaultdict
from math import isfinite
from struct import Struct
from typing import Any, NamedTuple

from kom.floats import shortest
from kom.points import update_points
from kom.times import LATEST
from lines.sparkplug import wire
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.host.births import LAYOUT_PRICE, Members, Metric
from lines.sparkplug.host.direct import Samples
from lines.sparkplug.host.samples import valid_stamp
from lines.sparkplug.wire import varint

LONGEST = 16 * 1024
MOST_LAYOUTS = 4
"""For one node or device."""
REWARD = 8
"""Credit for a message that a layout has read. One that the direct reader had to read earns 1."""

_PRICE_IF_KNOWN = 16
_MOST_LENGTHS = 256

_STAMP, _SEQ_TAG = 1, b"\x18"
_NAME, _ALIAS, _METRIC_STAMP = 1, 2, 3
_WHOLE = ("int_value", "long_value", "boolean_value")
_GROUPS = {12: 0, 13: 1, 10: 2, 11: 2, 14: 2, 15: 3}
"""By the number of a value's field: floats, doubles, varints and strings, as `read` orders them."""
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


class _Skeleton(NamedTuple):
    """A message's structure without its names and aliases, which devices of one kind share."""

    mask: int
    expected: int
    shape: _Shape
    order: list[int]


_skeletons: dict[int, list[_Skeleton]] = {}
"""By length."""


class Layout:
    __slots__ = ("_expected", "_metrics", "_places", "_points", "_readers", "_shape", "_stamped")

    def __init__(self, bits: int, shape: _Shape, metrics: list[Metric], order: list[int]) -> None:
        """`metrics` are ordered as `read`'s values; `order` has their places in the message."""
        self._shape = shape
        self._expected = bits & shape.mask
        self._metrics = metrics
        self._stamped = order
        self._readers = [each.read for each in metrics if each.field in _WHOLE]
        self._points = [point for each in metrics for point in each.points or ()]
        self._places = None
        if len(self._points) != len(metrics) or not all(each.points for each in metrics):
            self._places = [n for n, each in enumerate(metrics) for _ in each.points or ()]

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


def learn(members: Members, data: bytes, samples: Samples) -> None:
    """`samples` is what the direct reader has found in `data`."""
    members.credit = min(members.credit + 1, MOST_LAYOUTS * LAYOUT_PRICE)
    if members.credit < _PRICE_IF_KNOWN:
        return
    bits, known = int.from_bytes(data), _skeletons.get(len(data), [])
    skeleton = next((each for each in known if bits & each.mask == each.expected), None)
    if skeleton is None and members.credit < LAYOUT_PRICE:
        return
    members.credit -= _PRICE_IF_KNOWN if skeleton else LAYOUT_PRICE
    if skeleton is None and (skeleton := _skeleton_of(data)):
        if len(_skeletons) >= _MOST_LENGTHS:
            _skeletons.clear()
        _skeletons[len(data)] = [skeleton, *known[: MOST_LAYOUTS - 1]]
    if skeleton is None:
        return
    metrics = [samples[place][0] for place in skeleton.order]
    # A repeated metric needs its order kept; and protobuf cuts an int_value to 32 bits.
    is_cut = any(each.datatype in _WIDE and each.field == "int_value" for each in metrics)
    if len(set(metrics)) == len(metrics) and not is_cut:
        if len(members.layouts) >= MOST_LAYOUTS:
            del members.layouts[next(iter(members.layouts))]
        members.layouts[len(data)] = Layout(bits, skeleton.shape, metrics, skeleton.order)


def _skeleton_of(data: bytes) -> _Skeleton | None:
    outer = list(wire.fields(data, 0, len(data)))
    if outer[0][0] != _STAMP:
        return None
    groups: dict[int, list[_Span]] = defaultdict(list)
    stamps, kinds, anonymous = [outer[0][2:]], [], bytearray(b"\xff" * len(data))
    for *_, start, end in outer[1:]:
        for number, _, first, last in wire.fields(data, start, end):
            if number == _METRIC_STAMP:
                stamps.append((first, last))
            elif number in _GROUPS:
                kinds.append(_GROUPS[number])
                groups[kinds[-1]].append((first, last))
            elif number in (_NAME, _ALIAS):
                anonymous[first:last] = (b"\x80" if number == _ALIAS else b"\0") * (last - first)
    if len(stamps) not in (1, 1 + len(kinds)):
        return None
    shape = _shape(len(data), groups[0], groups[1], groups[2], groups[3], stamps)
    mask = shape.mask & int.from_bytes(anonymous)
    order = sorted(range(len(kinds)), key=kinds.__getitem__)
    return _Skeleton(mask, int.from_bytes(data) & mask, shape, order)


def _shape(
    size: int,
    floats: list[_Span],
    doubles: list[_Span],
    varints: list[_Span],
    strings: list[_Span],
    stamps: list[_Span],
) -> _Shape:
    mask = bytearray(b"\xff" * size)
    for start, end in (*floats, *doubles, *strings):
        mask[start:end] = bytes(end - start)
    for start, end in (*varints, *stamps):
        mask[start:end] = b"\x80" * (end - start)  # the bits that say how long it is
    high_words = [(end - 2, end) for _, end in floats]
    return _Shape(
        int.from_bytes(mask),
        _picker(floats, "f"),
        _picker(high_words, "H"),
        _picker(doubles, "d"),
        *map(_picker, (varints, strings, stamps)),
    )


def _picker(spans: list[_Span], code: str | None = None) -> Struct:
    """Without a code, each span comes as bytes."""
    text, position = "<", 0
    for start, end in spans:
        text += f"{start - position}x{code or f'{end - start}s'}"
        position = end
    return Struct(text)

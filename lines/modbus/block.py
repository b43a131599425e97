"""One read, compiled: its request, and the way from its reply to its points."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from kom import times
from kom.errors import BadValue
from kom.floats import shortest
from kom.points import Point, update_points
from lines.modbus import pdu
from lines.modbus.factors import Scaled
from lines.modbus.far_factors import FarFactors, Readings, registers_in
from lines.modbus.formats import (
    FLOATS,
    LOW_WORD_FIRST,
    Codec,
    Format,
    Order,
    all_finite,
    swap_bytes,
)
from lines.modbus.plan import Span, covering, span_of
from lines.modbus.settings import ModbusPointConfig

ModbusPoint = Point[ModbusPointConfig]
_struct = lru_cache(maxsize=256)(struct.Struct)


def codec_of(point: ModbusPoint, default_order: Order) -> Codec:
    return point.config.codec(default_order)


@dataclass(slots=True)
class _Run:
    """Values that one struct can read: of one order and one family, and not overlapping."""

    order: Order
    family: Format | None
    """A float format, or None for the integers."""
    points: list[ModbusPoint] = field(default_factory=list)
    layout: str = ""
    end: int = 0

    def add(self, point: ModbusPoint, offset: int) -> None:
        gap = f"{offset - self.end}x" if offset > self.end else ""
        self.layout += gap + point.config.format.code
        self.end = offset + 2 * point.config.size
        self.points.append(point)


class _Unpacker:
    def __init__(self, run: _Run) -> None:
        self._points = run.points
        self._swaps = run.order in (Order.CDAB, Order.BADC)
        self._has_floats = run.family is not None
        # Low word first is little-endian once the bytes of each register are too.
        endian, high_word = ("<", "2xH") if run.order in LOW_WORD_FIRST else (">", "H2x")
        self._unpack = _struct(endian + run.layout).unpack_from
        self._high_words = None
        if run.family is Format.F32:
            self._high_words = _struct(endian + run.layout.replace("f", high_word))

    def apply(self, data: bytes, stamp: int) -> None:
        if self._swaps:
            data = swap_bytes(data)
        raws: Sequence[Any] = self._unpack(data)
        if self._high_words is not None:
            raws = shortest(raws, self._high_words.unpack_from(data))
        if self._has_floats and not all_finite(raws):
            for point, raw in zip(self._points, raws, strict=True):
                point.update(raw, stamp)
        else:
            update_points(self._points, raws, stamp)


class Block:
    def __init__(
        self,
        values: list[Span],
        points: Mapping[Span, list[ModbusPoint]],
        order: Order,
        factors: Mapping[str, ModbusPointConfig] | None = None,
        max_registers: int = pdu.MAX_REGISTERS,
    ) -> None:
        """`factors` holds the points that others name in `scale_from`."""
        self.values = values
        self.span = covering(values)
        self.request = pdu.read(self.span.table, self.span.start, self.span.size)
        placed = [(p, value.start - self.span.start) for value in values for p in points[value]]
        self.points = [point for point, _ in placed]
        self.due = 0.0
        """When its current cycle began or begins."""
        self.ticket = 0
        """Its one valid entry in the poller's queue; 0 for none."""
        self.queued_for = 0.0
        self.is_retired = False
        self.is_refused = False
        self.silences = 0
        """Cycles in a row in which it alone got no answer."""
        self.refusals = 0
        """Tries in a row that met an exception which may pass."""
        self.is_tried = False
        """The device has answered or refused it."""
        self._scaled = [
            (point, Scaled(point.config, factors or {}, order))
            for point in self.points
            if point.config.scale_from is not None
        ]
        self.is_widened = any(
            span_of(point.config, self.span.period) != self.span for point, _ in self._scaled
        )
        """It is wider than some scaled value, so a refusal need not be that value's fault."""
        spans = (span for _, scaled in self._scaled for span in scaled.factor_spans)
        far = [span for span in spans if not self.span.holds(span)]
        self.far_factors = FarFactors(far, max_registers) if far else None
        self._bits = [offset for _, offset in placed] if self.span.table.holds_bits else None
        self._singles: list[tuple[ModbusPoint, Codec, slice]] = []
        self._unpackers = [] if self._bits else self._compile(placed, order)

    def apply(self, data: bytes, far: Readings | None = None) -> None:
        stamp = times.now()
        if self._scaled:
            self._apply_scaled(data, far or {}, stamp)
        if self._bits is not None:
            raws = [data[offset >> 3] >> (offset & 7) & 1 == 1 for offset in self._bits]
            update_points(self.points, raws, stamp)
        for unpacker in self._unpackers:
            unpacker.apply(data, stamp)
        for point, codec, place in self._singles:
            try:
                point.update(codec.decode(data[place]), stamp)
            except BadValue as error:
                point.invalidate(str(error), stamp)

    def invalidate(self, reason: str) -> None:
        stamp = times.now()
        for point in self.points:
            point.invalidate(reason, stamp)

    def _apply_scaled(self, data: bytes, far: Readings, stamp: int) -> None:
        def fetch(span: Span) -> bytes:
            if self.span.holds(span):
                return data[self.span.place_of(span)]
            return registers_in(far, span)

        for point, scaled in self._scaled:
            try:
                point.set(point.past_deadband(scaled.value(fetch)), stamp)
            except BadValue as error:
                point.invalidate(str(error), stamp)

    def _compile(self, placed: list[tuple[ModbusPoint, int]], order: Order) -> list[_Unpacker]:
        runs: dict[tuple[Order, Format | None], _Run] = {}
        for point, register in placed:
            if point.config.scale_from is not None:
                continue
            codec, offset = codec_of(point, order), 2 * register
            if codec.is_plain:
                key = codec.order, codec.format if codec.format in FLOATS else None
                run = runs.get(key) or runs.setdefault(key, _Run(*key))
                if offset >= run.end:
                    run.add(point, offset)
                    continue
            self._singles.append((point, codec, slice(offset, offset + 2 * point.config.size)))
        return [_Unpacker(run) for run in runs.values()]

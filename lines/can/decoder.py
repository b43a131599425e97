"""From a frame's data to its station's points, by plans that are made once."""

import math
from collections.abc import Sequence

from kom.points import update_points
from kom.values import Kind
from lines.can import j1939
from lines.can.model import CanPoint
from lines.can.signals import Bits

_MAX_PLANS = 1024
_EXACT_IN_A_FLOAT = 53


def apply_pattern(point: CanPoint, pattern: int, stamp: int) -> None:
    """The general way, for any signal."""
    config = point.config
    if config.largest_valid is not None and pattern > config.largest_valid:
        meaning = j1939.meaning(pattern, config.signal.bits.length)
        point.invalidate(f'the device reports "{meaning}"', stamp)
        return
    raw = config.raw_in(pattern)
    if config.shows_labels and math.isfinite(raw) and not point.conversion.is_marker(raw):
        raw = config.meaning.text_of(raw)
    point.update(raw, stamp)


class Plan:
    """For the frames of one length and one choice of the multiplexers.

    The frame becomes one integer: read little-endian, with the big-endian reading above it.
    """

    __slots__ = ("_big_shift", "_cut_off", "_fields", "_general", "_plain", "_ranged", "_reason")

    def __init__(self, points: Sequence[CanPoint], length: int, chosen: dict[Bits, int]) -> None:
        self._reason = f"the frame has only {length} byte{'s' * (length != 1)}"
        self._big_shift = 0
        self._cut_off: list[CanPoint] = []
        self._plain: list[CanPoint] = []
        self._fields: list[tuple[int, int, int, float]] = []
        self._ranged: list[tuple[CanPoint, int, int, int]] = []
        self._general: list[tuple[CanPoint, int, int]] = []
        for point in points:
            signal = point.config.signal
            if any(each in chosen and chosen[each] not in ids for each, ids in signal.conditions):
                continue
            if signal.size > length:
                self._cut_off.append(point)
            else:
                self._add(point, length)

    def _add(self, point: CanPoint, length: int) -> None:
        config, bits = point.config, point.config.signal.bits
        shift = bits.shift(length)
        if bits.order == "big":
            self._big_shift = 8 * length
            shift += self._big_shift
        if bits.form == "f" or config.type.kind is Kind.TEXT:
            self._general.append((point, shift, bits.mask))
        elif config.largest_valid is not None:
            self._ranged.append((point, shift, bits.mask, config.largest_valid))
        else:
            # Subtracting a float yields one, which spares an unscaled Ai its conversion.
            as_float = point.conversion.native is float and bits.length <= _EXACT_IN_A_FLOAT
            bias = float(bits.sign_bit) if as_float else bits.sign_bit
            self._plain.append(point)
            self._fields.append((shift, bits.mask, bits.sign_bit, bias))

    def apply(self, data: bytes, stamp: int) -> None:
        whole = int.from_bytes(data, "little")
        if self._big_shift:
            whole |= int.from_bytes(data, "big") << self._big_shift
        raws = [(whole >> shift & mask ^ sign) - bias for shift, mask, sign, bias in self._fields]
        update_points(self._plain, raws, stamp)
        for point, shift, mask, largest in self._ranged:
            if (pattern := whole >> shift & mask) <= largest:
                point.update(pattern, stamp)
            else:
                apply_pattern(point, pattern, stamp)
        for point, shift, mask in self._general:
            apply_pattern(point, whole >> shift & mask, stamp)
        for point in self._cut_off:
            point.invalidate(self._reason, stamp)


class Decoder:
    __slots__ = ("_multiplexers", "_plans", "_points")

    def __init__(self, points: Sequence[CanPoint]) -> None:
        self._points = tuple(points)
        used = {bits for point in points for bits, _ in point.config.signal.conditions}
        self._multiplexers = [(bits, bits.size) for bits in used]
        self._plans: dict[object, Plan] = {}

    def decode(self, data: bytes, stamp: int) -> None:
        key: object = len(data)
        if self._multiplexers:
            key = (key, *self._chosen(data).values())
        plan = self._plans.get(key)
        if plan is None:
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            plan = self._plans[key] = Plan(self._points, len(data), self._chosen(data))
        plan.apply(data, stamp)

    def _chosen(self, data: bytes) -> dict[Bits, int]:
        return {bits: bits.extract(data) for bits, size in self._multiplexers if size <= len(data)}

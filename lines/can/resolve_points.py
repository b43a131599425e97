"""From a point as written to the signal that it stands for."""

import math
from fractions import Fraction
from typing import Any

from kom.config.suggestions import did_you_mean
from kom.errors import BadValue
from kom.values import NUMERIC_KINDS, Kind, quoted
from lines.can import j1939
from lines.can.dbc import DbcMessage, DbcSignal
from lines.can.model import Meaning, SignalConfig, values_of
from lines.can.settings import CanPointConfig
from lines.can.signals import Signal, check_bits, is_notation, parse_bits


class Mistake(Exception):
    """Its arguments are those of a Finding: message, key and perhaps a hint."""


def resolve_point(
    config: CanPointConfig, message: DbcMessage | None, *, is_j1939: bool
) -> SignalConfig:
    known = _by_notation(config) if is_notation(config.address) else _by_name(config, message)
    bits = known.signal.bits
    has_ranges = is_j1939 and config.special_values and bits.form == "+"
    values = values_of(config) | _scaling(config, known.meaning)
    values["unit"] = config.unit or known.unit
    values["description"] = config.description or known.comment
    resolved = SignalConfig(
        **values,
        signal=known.signal,
        meaning=known.meaning,
        is_received=False,
        largest_valid=j1939.largest_valid(bits.length) if has_ranges else None,
    )
    try:
        resolved.start_pattern()
    except BadValue as error:
        raise Mistake(f"start_value: {error}", "start_value") from None
    return resolved


def _by_notation(config: CanPointConfig) -> DbcSignal:
    bits = parse_bits(config.address)
    if config.multiplexer is None or config.multiplexer_value is None:
        return DbcSignal(Signal(bits))
    multiplexer = parse_bits(config.multiplexer)
    try:
        pattern = multiplexer.encode(config.multiplexer_value)
    except BadValue as error:
        raise Mistake(str(error), "multiplexer_value") from None
    return DbcSignal(Signal(bits, ((multiplexer, frozenset({pattern})),)))


def _by_name(config: CanPointConfig, message: DbcMessage | None) -> DbcSignal:
    name = config.address
    if message is None:
        hint = "a signal's name needs a dbc file that has the station's message"
        raise Mistake(f"{quoted(name)} is not bit notation such as 0|16@1+", "address", hint)
    if name not in message.signals:
        hint = did_you_mean(name, message.signals) or f"it has {', '.join(message.signals)[:200]}"
        raise Mistake(f"the message {message.name} has no signal {quoted(name)}", "address", hint)
    known = message.signals[name]
    try:
        check_bits(known.signal.bits)
    except ValueError as error:
        raise Mistake(f"{message.name}.{name}: {error}", "address") from None
    factor, offset = known.meaning.factor, known.meaning.offset
    if not factor or not math.isfinite(factor + offset):
        raise Mistake(f"{message.name}.{name} has the scaling ({factor:g},{offset:g})", "address")
    return known


def _scaling(config: CanPointConfig, meaning: Meaning) -> dict[str, Any]:
    """The point's own scaling follows the file's, and the two become one exact step."""
    if not meaning.is_scaled or config.type.kind is Kind.TEXT:
        return {}
    if config.type.kind not in NUMERIC_KINDS:
        raise Mistake(f"{config.address} is scaled, which a {config.type} cannot be", "type")
    repeats = {"scale": 1 != config.scale == meaning.factor}
    repeats["offset"] = 0 != config.offset == meaning.offset
    for key in (key for key, is_repeated in repeats.items() if is_repeated):
        raise Mistake(f"the DBC file already applies this {key}", key, "leave it out")
    scale, offset, factor, addend = (
        Fraction(repr(each)) for each in (config.scale, config.offset, *meaning[:2])
    )
    return {"scale": float(factor * scale), "offset": float(addend * scale + offset)}

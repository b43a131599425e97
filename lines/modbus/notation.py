"""A station's plain numbers as addresses, and the signs that they were meant in another way."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from kom.config.fields import Finding
from kom.config.site import LineDefinition, StationDefinition
from kom.values import Kind
from lines.modbus.addresses import Addressing, Table, is_plain, parse_address, resolve
from lines.modbus.settings import ModbusPointConfig

_Points = Mapping[str, ModbusPointConfig]
_KEYS = "address", "status_address"
_NAMES_SHOWN = 5
_MODICON_BASES = {Table.DISCRETE: 10000, Table.INPUT: 30000, Table.HOLDING: 40000}
_FAR_INTO_INPUTS = 500
_AS_REGISTERS = (
    "if the manual's numbers are the registers' own, set  addressing: holding-from-0"
    "  on the station (or holding-from-1, input-from-0, input-from-1)"
)


class _Resolved(NamedTuple):
    points: dict[str, ModbusPointConfig]
    findings: list[Finding]


def resolve_addresses(definition: LineDefinition) -> tuple[LineDefinition, list[Finding]]:
    """The line with addresses that need no `addressing`, less the points that have a mistake."""
    stations = {}
    findings: list[Finding] = []
    known: dict[tuple[int, Addressing | None], _Resolved] = {}
    for name, station in definition.stations.items():
        addressing = station.config.inherited(definition.config, "addressing")
        key = id(station.points), addressing  # stations that are alike share their points
        if key not in known:
            known[key] = _resolve(station.points, addressing)
        points, found = known[key]
        is_complete = station.complete and len(points) == len(station.points)
        stations[name] = StationDefinition(station.config, points, is_complete)
        findings += [replace(each, station=name) for each in found]
    return replace(definition, stations=stations), findings


def _resolve(written: dict[str, ModbusPointConfig], addressing: Addressing | None) -> _Resolved:
    points = {}
    findings: list[Finding] = []
    doubts: dict[str | None, list[Finding]] = defaultdict(list)
    for name, point in written.items():
        resolved, mistakes = _resolve_point(point, addressing or Addressing.MODICON)
        if not mistakes:
            points[name] = resolved
        for mistake in mistakes:
            is_of_notation = mistake.hint is not None and "addressing" in mistake.hint
            (doubts[mistake.hint] if is_of_notation else findings).append(
                replace(mistake, point=name)
            )
    findings += map(_as_one, doubts.values())
    if not findings and (note := next(_notes(written, addressing), None)):
        findings.append(note)
    return _Resolved(written if points == written else points, findings)


def _resolve_point(
    point: ModbusPointConfig, addressing: Addressing
) -> tuple[ModbusPointConfig, list[Finding]]:
    if not point.has_plain_number:
        return point, []
    is_modicon = addressing is Addressing.MODICON
    hint = _AS_REGISTERS if is_modicon else f"it is read by  addressing: {addressing}"
    resolved = {}
    for key in _KEYS:
        if (text := getattr(point, key)) is not None:
            try:
                table, offset = resolve(text, addressing)
            except ValueError as error:
                return point, [Finding(f"{key}: {error}", key, hint)]
            resolved[key] = table.span(offset, 1)
    if not is_modicon:
        point = replace(point, address=resolved["address"])
        point = replace(point, status_address=resolved.get("status_address"))
    mistakes = list(point.place_findings())
    table = parse_address(point.address)[0]
    if mistakes and (table.holds_bits or (point.type.is_output and not table.is_writable)):
        # Another notation would put it in another table, and so cure all of them.
        return point, [replace(mistakes[0], hint=hint)]
    return point, mistakes


def _as_one(findings: list[Finding]) -> Finding:
    first, *others = findings
    if not others:
        return first
    names = ", ".join(str(each.point) for each in others[:_NAMES_SHOWN])
    more = f" and {len(others) - _NAMES_SHOWN} more" * (len(others) > _NAMES_SHOWN)
    return replace(first, message=f"{first.message} (see also {names}{more})")


def _notes(points: _Points, addressing: Addressing | None) -> Iterator[Finding]:
    """Whoever has set `addressing` has thought about it, so little is left to doubt."""
    if addressing is None:
        yield from _modicon_after_a_table(points)
        yield from _registers_as_modicon(points)
    elif addressing is not Addressing.MODICON:
        for name, point in points.items():
            text = point.address
            is_flag = point.type.kind is Kind.BOOLEAN and point.bit is None and not point.bits
            if is_flag and text.isdigit() and len(text) >= 5 and text[0] == "0":
                message = f"{text} looks like a coil, and is a register by addressing: {addressing}"
                hint = "for a coil write coil:N, counted from 0; for the register, drop the zeros"
                yield Finding(message, "address", hint, point=name, is_note=True)


def _modicon_after_a_table(points: _Points) -> Iterator[Finding]:
    suspects, is_from_the_wire = [], False
    for name, point in points.items():
        for key in _KEYS:
            if (text := getattr(point, key)) is None or is_plain(text):
                continue
            table, offset = parse_address(text)
            base = _MODICON_BASES.get(table)
            if base and base < offset < base + 10000 and "x" not in text.lower():
                suspects.append((offset - base, name, key, table, offset))
            elif offset >= 10000:
                is_from_the_wire = True  # as 40000 and 32080 of a holding table are
    if not suspects or is_from_the_wire:
        return
    number, name, key, table, offset = min(suspects)
    if number > 1 and any(point.scale_from for point in points.values()):
        return  # SunSpec really does lie there
    yield Finding(
        f"{table.span(offset, 1)} goes on the wire as {offset}, and looks like a Modicon number",
        key,
        f"for that, write {offset} or {table.span(number - 1, 1)};"
        " if it is right, set  addressing  on the station, and this note goes",
        point=name,
        is_note=True,
    )


def _registers_as_modicon(points: _Points) -> Iterator[Finding]:
    numbers = {p.address: name for name, p in points.items() if is_plain(p.address)}
    hint = f"{_AS_REGISTERS}; if they are Modicon numbers, set  addressing: modicon"
    inputs, holdings = (
        sorted(int(text) for text in numbers if len(text) == 5 and text[0] == digit)
        for digit in "34"
    )
    # Modicon maps begin near the start of a table, or at a round number plus one.
    is_far = inputs and inputs[0] > 30000 + _FAR_INTO_INPUTS and inputs[0] % 100 != 1
    if is_far and holdings and holdings[0] != 40001:
        message = (
            f"{inputs[0]} is read as input:{inputs[0] - 30001} and {holdings[0]} as"
            f" holding:{holdings[0] - 40001}, but such maps often number one table throughout"
        )
        yield Finding(message, "address", hint, point=numbers[str(inputs[0])], is_note=True)
    for text, name in numbers.items():
        point, (table, offset) = points[name], parse_address(text)
        if table.holds_bits and point.type.kind is Kind.FLOAT:
            message = f"{text} is {table.span(offset, 1)}, a single bit, and this is a {point.type}"
            yield Finding(message, "address", hint, point=name, is_note=True)

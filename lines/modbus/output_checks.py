"""The mistakes in `write_group` and `pulse`, for `kom check`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from kom.config.fields import Finding
from kom.config.site import LineDefinition, StationDefinition
from kom.values import Kind
from lines.modbus.pdu import MAX_WRITTEN_COILS, MAX_WRITTEN_REGISTERS
from lines.modbus.plan import Span, covering, written_span
from lines.modbus.settings import ModbusPointConfig


def check_outputs(definition: LineDefinition) -> Iterator[Finding]:
    for name, station in definition.stations.items():
        for finding in _check_station(station):
            yield replace(finding, station=name)


def _check_station(station: StationDefinition) -> Iterator[Finding]:
    groups: dict[str, list[tuple[Span, str]]] = defaultdict(list)
    for name, point in station.points.items():
        if point.pulse is not None:
            yield from _check_pulse(name, point)
        if point.write_group is None:
            continue
        if point.type.is_output:
            groups[point.write_group].append((written_span(point), name))
        else:
            message = f"write_group is for outputs, and {point.type} is an input"
            yield Finding(message, "write_group", point=name)
    for group, members in groups.items():
        yield from _check_group(group, sorted(members), station)


def _check_pulse(name: str, point: ModbusPointConfig) -> Iterator[Finding]:
    if not point.type.is_output or point.type.kind is not Kind.BOOLEAN:
        yield Finding(f"pulse is for a Do, not for {point.type}", "pulse", point=name)
    elif point.write_group is not None:
        message = "a pulse cannot be in a write_group, whose other values might hold up its end"
        yield Finding(message, "pulse", point=name)


def _check_group(
    group: str, members: list[tuple[Span, str]], station: StationDefinition
) -> Iterator[Finding]:
    def mistake(name: str, text: str, hint: str | None = None) -> Finding:
        return Finding(f"write_group {group} {text}", "write_group", hint, point=name)

    (reach, last), table = members[0], members[0][0].table
    if other := next((name for span, name in members if span.table is not table), None):
        yield mistake(other, "mixes coils and registers, and one request writes only one kind")
        return
    for span, name in members[1:]:
        if span.start > reach.end and station.complete:
            gap = table.span(reach.end, span.start - reach.end)
            hint = "add an output for the gap, or make two groups"
            yield mistake(name, f"has a gap at {gap}, between {last} and {name}", hint)
        pair = station.points[last], station.points[name]
        if span.start < reach.end and any(point.write_only for point in pair):
            yield mistake(name, f"has {last} and {name} on one address, and one is write_only")
        if span.end > reach.end:
            reach, last = span, name
    whole = covering([span for span, _ in members])
    limit = MAX_WRITTEN_COILS if table.holds_bits else MAX_WRITTEN_REGISTERS
    if whole.size > limit:
        yield mistake(last, f"takes {whole.size} addresses, and one request holds {limit}")
    for name, point in station.points.items():
        if (
            point.type.is_output
            and point.write_group != group
            and written_span(point).overlaps(whole)
        ):
            message = f"this output lies within write_group {group} ({whole}), and is not in it"
            yield Finding(message, "address", f"add  write_group: {group}", point=name)

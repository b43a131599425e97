"""Merging a station's values into as few reads as its limits allow."""

from collections.abc import Container, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from lines.modbus.addresses import Table, parse_address
from lines.modbus.settings import ModbusLineConfig, ModbusPointConfig, ModbusStationConfig

LONGEST_CHAIN = 8
"""Of factors that scale one another."""


class Span(NamedTuple):
    """The addresses of one value or of one read, and how often they are wanted."""

    period: float
    table: Table
    start: int
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size

    def overlaps(self, other: "Span") -> bool:
        return self.table is other.table and self.start < other.end and other.start < self.end

    def holds(self, other: "Span") -> bool:
        return self.table is other.table and self.start <= other.start and other.end <= self.end

    def place_of(self, part: "Span") -> slice:
        """Where its registers lie in a reply to this read."""
        return slice(2 * (part.start - self.start), 2 * (part.end - self.start))

    def __str__(self) -> str:
        return self.table.span(self.start, self.size)


def span_of(point: ModbusPointConfig, default_period: float) -> Span:
    """Where it is read."""
    period = default_period if point.poll is None else point.poll
    return _span(period, point.read_address, point.size)


def written_span(point: ModbusPointConfig) -> Span:
    return _span(0.0, point.address, point.size)


def factors_of(point: ModbusPointConfig, points: Mapping[str, ModbusPointConfig]) -> Iterator[str]:
    """The name of its factor, of that one's factor and so on, as far as there are such points."""
    seen: set[str] = set()
    while (name := point.scale_from) and name in points and name not in seen:
        yield name
        if len(seen) == LONGEST_CHAIN:
            return
        seen.add(name)
        point = points[name]


def reach_of(
    point: ModbusPointConfig,
    points: Mapping[str, ModbusPointConfig],
    default_period: float,
    max_registers: int,
) -> Span:
    """A value with the factors that fit in one read with it. Planned as one, they never part."""
    reach = span_of(point, default_period)
    for name in factors_of(point, points):
        factor = span_of(points[name], default_period)
        start, end = min(reach.start, factor.start), max(reach.end, factor.end)
        if factor.table is reach.table and end - start <= max_registers:
            reach = reach._replace(start=start, size=end - start)
    return reach


@lru_cache(maxsize=2048)
def _span(period: float, address: str, size: int) -> Span:
    """Shared by the stations that are alike."""
    table, start = parse_address(address)
    return Span(period, table, start, 1 if table.holds_bits else size)


def covering(spans: list[Span]) -> Span:
    """The one read that holds these sorted spans."""
    return spans[0]._replace(size=max(span.end for span in spans) - spans[0].start)


def plan_reads(
    spans: Iterable[Span],
    station: ModbusStationConfig,
    line: ModbusLineConfig,
    splits: Container[Span] = (),
) -> list[list[Span]]:
    """The values of each read. One in `splits` starts a new read, and none is ever cut."""
    max_gap, max_bits, max_registers = (
        station.inherited(line, key) for key in ("max_gap", "max_bits", "max_registers")
    )
    reads: list[list[Span]] = []
    end = 0
    for span in sorted(set(spans)):
        first = reads[-1][0] if reads else None
        limit = max_bits if span.table.holds_bits else max_registers
        if (
            first is not None
            and (first.period, first.table) == (span.period, span.table)
            and span.start - end <= max_gap
            and span.end - first.start <= limit
            and span not in splits
        ):
            reads[-1].append(span)
            end = max(end, span.end)
        else:
            reads.append([span])
            end = span.end
    return reads

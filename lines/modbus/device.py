"""A station as the poller sees it: its reads, what it has refused, and whether it answers."""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Protocol

from kom.backoff import Backoff
from kom.stations import Station
from lines.modbus.block import Block, ModbusPoint
from lines.modbus.formats import Order
from lines.modbus.partings import Partings
from lines.modbus.pdu import Failure, Request
from lines.modbus.plan import Span, plan_reads, reach_of, span_of, written_span
from lines.modbus.settings import ModbusLineConfig, ModbusPointConfig, ModbusStationConfig

ModbusStation = Station[ModbusStationConfig, ModbusPointConfig]
Ask = Callable[[Request], Awaitable[bytes]]


class Guard(Protocol):
    """Stands before points whose addresses came from the device, and may have gone stale."""

    def readable(self) -> list[ModbusPoint]:
        """The station's points that may be polled."""

    def admits(self, span: Span, reply: bytes) -> bool:
        """Whether this reply may reach its points."""

    async def confirm(self, point: ModbusPoint, ask: Ask) -> None:
        """Within a write's turn. Raises WriteFailed unless the point's address still holds."""


class Device:
    def __init__(
        self,
        station: ModbusStation,
        line: ModbusLineConfig,
        splits: set[Span],
        guard: Guard | None = None,
    ) -> None:
        config = self._config = station.config
        self.station = station
        self.guard = guard
        self.unit = config.address
        self.timeout: float = config.inherited(line, "timeout")
        self.retries: int = config.inherited(line, "retries")
        self.order: Order = config.inherited(line, "order")
        self.writes_multiple: bool = config.inherited(line, "force_multiple_write")
        self.writes_masked: bool = config.inherited(line, "mask_write")
        self.splits = splits
        """The values at which the device has made us start a new read."""
        self.backoff = Backoff(line.backoff, line.max_backoff)
        self._line = line
        self._points = list(self._readable())
        self._their_configs = [point.config for point in self._points]
        self.max_registers: int = config.inherited(line, "max_registers")
        named = {each.scale_from for each in self._their_configs}
        self.factors = {p.short_name: p.config for p in self._points if p.short_name in named}
        self._parted = Partings()
        self._is_in_pieces = False
        self.blocks: list[Block] = []
        self.unanswered: dict[Block, int] = {}
        """The reads whose last try got no reply, by when. It outlasts connections."""
        self.began_silence_at = 0.0
        """When its request was last the first to go unanswered, which may have jammed the peer."""
        self.plan()
        self.reset()
        for counter in ("requests", "replies", *(c.counter for c in Failure.__subclasses__())):
            station.counters[counter] += 0

    def reset(self) -> None:
        """Give it a fresh chance, as on a new connection."""
        self.failures = 0
        self.is_resting = False
        self.last_good: Block | None = None
        self.witness: Block | None = None
        """The read that decides whether the station is dead, or only one of its reads."""
        self.backoff.reset()

    def is_current(self, station: ModbusStation) -> bool:
        return (
            station is self.station
            and station.config is self._config
            and self._points == self._readable()
            and self._their_configs == [point.config for point in self._points]
        )

    def _readable(self) -> list[ModbusPoint]:
        return self.station.points if self.guard is None else self.guard.readable()

    def mark_up(self) -> None:
        """Unless all that it has to read is yet to be found."""
        if self.blocks or self.guard is None:
            self.station.mark_up()

    def plan(self) -> None:
        self.retire()
        points = self._by_span(self._points)
        reads = plan_reads(points, self._config, self._line, self.splits)
        self.blocks = [self._block(values, points) for values in reads]

    def plan_again_after(self, answered: Block) -> bool:
        """Drop the splits if this reply shows that they may be needless. Gives whether it did."""
        if answered.is_refused and (self.splits or self._parted):
            self._parted.clear()  # the address has come to exist, as after a boot
        elif not self._parted.end_trial() and not (
            self._is_in_pieces and all(block.is_tried for block in self.blocks)
        ):
            return False
        self._is_in_pieces = False
        self.splits.clear()
        self.plan()
        return True

    def plan_again_without(self, ignored: Block) -> bool:
        """Some devices meet a gap with silence. Gives whether the read has been taken apart."""
        if ignored.is_tried or not ignored.is_widened:
            return False
        if not self._parted.ignored(ignored.span, ignored.values, patience=self.retries + 1):
            return False
        self.plan()
        return True

    def _block(self, values: list[Span], points: dict[Span, list[ModbusPoint]]) -> Block:
        return Block(values, points, self.order, self.factors, self.max_registers)

    def _by_span(self, points: list[ModbusPoint]) -> dict[Span, list[ModbusPoint]]:
        """Made when needed: kept, it would cost as much memory as the points themselves."""
        found, period = defaultdict(list), self._config.inherited(self._line, "poll")
        for point in points:
            if point.config.write_only:
                continue
            span = span_of(point.config, period)
            if point.config.scale_from is not None:
                reach = reach_of(point.config, self.factors, period, self.max_registers)
                span = span if reach in self._parted else reach
            found[span].append(point)
        return found

    def retire(self) -> None:
        for block in self.blocks:
            block.is_retired = True
        self.last_good = self.witness = None
        self.unanswered.clear()

    def split(self, block: Block) -> list[Block]:
        """Halve a read; at its widest gap if it has one, the likeliest place of a hole."""
        if len(block.values) == 1:
            return self._part(block)
        values, middle = block.values, len(block.values) // 2
        cut = max(
            range(1, len(values)),
            key=lambda at: (max(values[at].start - values[at - 1].end, 0), -abs(at - middle)),
        )
        self.splits.add(values[cut])
        points = self._by_span(block.points)
        halves = [self._block(half, points) for half in (values[:cut], values[cut:])]
        return self._replace(block, halves)

    def _part(self, block: Block) -> list[Block]:
        """Read values apart from their factor. Once all are known, neighbours join up again."""
        self._parted.refused(block.span)
        self._is_in_pieces = True
        points = self._by_span(block.points)
        return self._replace(block, [self._block([span], points) for span in sorted(points)])

    def _replace(self, block: Block, parts: list[Block]) -> list[Block]:
        block.is_retired = True
        self.unanswered.pop(block, None)
        at = self.blocks.index(block)
        self.blocks[at : at + 1] = parts
        return parts

    def written_with(self, point: ModbusPoint) -> list[ModbusPoint]:
        """The members of its `write_group`, or the point alone."""
        if (group := point.config.write_group) is None:
            return [point]
        return [each for each in self.station.points if each.config.write_group == group]

    def blocks_over(self, point: ModbusPoint) -> list[Block]:
        """The reads that cover any of its addresses, or that it scales."""
        own = {span_of(point.config, 0.0), written_span(point.config)}
        return [
            block
            for block in self.blocks
            for reads in [block.far_factors.reads if block.far_factors else ()]
            if any(read.overlaps(span) for read in (block.span, *reads) for span in own)
        ]

    def likeliest_first(self) -> list[Block]:
        """Reads that have got no reply go last, in turn, so that they cannot starve the others."""
        return sorted(self.blocks, key=lambda block: self.unanswered.get(block, 0))

    def after(self, block: Block) -> Block:
        """The other read that is likeliest to be answered, if there is another."""
        return next((each for each in self.likeliest_first() if each is not block), block)

    def count(self, failure: Failure) -> None:
        self.station.counters[failure.counter] += 1
        self.station.line.counters[failure.counter] += 1

"""A station as the poller sees it: its reads, what it has refused, and whether it answers."""

from collections import defaultdict

from kom.backoff import Backoff
from kom.stations import Station
from lines.modbus.block import Block, ModbusPoint
from lines.modbus.formats import Order
from lines.modbus.pdu import Failure
from lines.modbus.plan import Span, plan_reads, span_of
from lines.modbus.settings import ModbusLineConfig, ModbusPointConfig, ModbusStationConfig

ModbusStation = Station[ModbusStationConfig, ModbusPointConfig]


class Device:
    def __init__(self, station: ModbusStation, line: ModbusLineConfig, splits: set[Span]) -> None:
        config = self._config = station.config
        self.station = station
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
        self._points = list(station.points)
        self._their_configs = [point.config for point in station.points]
        self.blocks: list[Block] = []
        self.unanswered: dict[Block, int] = {}
        """The reads whose last try got no reply, by when. It outlasts connections."""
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
            and self._points == station.points
            and self._their_configs == [point.config for point in station.points]
        )

    def plan(self) -> None:
        self.retire()
        points = self._by_span(self._points)
        reads = plan_reads(points, self._config, self._line, self.splits)
        self.blocks = [Block(values, points, self.order) for values in reads]

    def _by_span(self, points: list[ModbusPoint]) -> dict[Span, list[ModbusPoint]]:
        """Made when needed: kept, it would cost as much memory as the points themselves."""
        found, period = defaultdict(list), self._config.inherited(self._line, "poll")
        for point in points:
            if not point.config.write_only:
                found[span_of(point.config, period)].append(point)
        return found

    def retire(self) -> None:
        for block in self.blocks:
            block.is_retired = True
        self.last_good = self.witness = None
        self.unanswered.clear()

    def split(self, block: Block) -> list[Block]:
        """Halve a read; at its widest gap if it has one, the likeliest place of a hole."""
        values, middle = block.values, len(block.values) // 2
        cut = max(
            range(1, len(values)),
            key=lambda at: (max(values[at].start - values[at - 1].end, 0), -abs(at - middle)),
        )
        self.splits.add(values[cut])
        points = self._by_span(block.points)
        halves = [Block(half, points, self.order) for half in (values[:cut], values[cut:])]
        block.is_retired = True
        self.unanswered.pop(block, None)
        at = self.blocks.index(block)
        self.blocks[at : at + 1] = halves
        return halves

    def blocks_over(self, point: ModbusPoint) -> list[Block]:
        """The reads that cover any of its addresses."""
        own = span_of(point.config, 0.0)
        return [block for block in self.blocks if block.span.overlaps(own)]

    def likeliest_first(self) -> list[Block]:
        """Reads that have got no reply go last, in turn, so that they cannot starve the others."""
        return sorted(self.blocks, key=lambda block: self.unanswered.get(block, 0))

    def after(self, block: Block) -> Block:
        """The other read that is likeliest to be answered, if there is another."""
        return next((each for each in self.likeliest_first() if each is not block), block)

    def count(self, failure: Failure) -> None:
        self.station.counters[failure.counter] += 1
        self.station.line.counters[failure.counter] += 1

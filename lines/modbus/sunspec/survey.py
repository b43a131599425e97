"""One station's found points, and whether the layout behind them can be trusted."""

import time
from collections.abc import Callable
from functools import partial

from kom import times
from kom.backoff import Backoff
from kom.errors import WriteFailed
from lines.modbus import pdu
from lines.modbus.addresses import Table, parse_address
from lines.modbus.block import ModbusPoint
from lines.modbus.device import Ask, ModbusStation
from lines.modbus.plan import Span
from lines.modbus.settings import ModbusLineConfig
from lines.modbus.sunspec.layout import Landmark, Layout
from lines.modbus.sunspec.points import Plan, plan_points
from lines.modbus.sunspec.walk import BASES, are_in_place
from lines.modbus.sunspec_settings import SunSpecConfig

UNCHECKED = "the device's SunSpec models have yet to be checked"
CHANGED = "the device or its SunSpec models have changed"


class Survey:
    """In doubt, found points are polled only to learn when the device is back, and then withheld
    from the polls until a walk has succeeded. No reply reaches them in either state.
    """

    def __init__(
        self,
        station: ModbusStation,
        config: SunSpecConfig,
        line: ModbusLineConfig,
        layout: Layout | None,
        on_doubt: Callable[[], None],
    ) -> None:
        self.station, self.config, self.layout = station, config, layout
        self._line, self._on_doubt = line, on_doubt
        self.doubt: str | None = UNCHECKED
        self.is_withheld = True
        self.found: set[ModbusPoint] = set()
        self.bases = list(BASES) if config.base is None else [config.base]
        self.due = 0.0
        """The time of the next walk."""
        self.failures = 0
        self.backoff = Backoff(line.backoff, line.max_backoff)
        self.remarks: list[str] = []
        self._planned: tuple[Layout, set[str]] | None = None
        self._plan = Plan()
        self._trusted_at = 0.0
        self._landmarks: list[Landmark] = []

    # What the poller asks.

    def readable(self) -> list[ModbusPoint]:
        points = self.station.points
        return [each for each in points if each not in self.found] if self.is_withheld else points

    def admits(self, span: Span, reply: bytes) -> bool:
        if self.is_withheld or span.table is not Table.HOLDING:
            return True
        if self.doubt is None:
            for landmark in self._landmarks:
                if landmark.is_contradicted_by(span.start, reply):
                    self.distrust(CHANGED)
                    break
        return self.doubt is None

    async def confirm(self, point: ModbusPoint, ask: Ask) -> None:
        if point not in self.found:
            return
        if self.doubt is None and self.layout is not None:
            landmarks = self.layout.landmarks_at(parse_address(point.config.address)[1])
            try:
                if not await are_in_place(partial(self.read, ask), landmarks):
                    self.distrust(CHANGED)
            except pdu.Failure as failure:
                raise WriteFailed(
                    f"nothing was written, as checking the SunSpec model failed: {failure}"
                ) from None
        if self.doubt is not None:
            raise WriteFailed(f"nothing was written: {self.doubt}")

    # What the finder does.

    async def read(self, ask: Ask, start: int, count: int) -> bytes:
        limit, end = self.station.config.inherited(self._line, "max_registers"), start + count
        parts = (
            pdu.read(Table.HOLDING, at, min(limit, end - at)) for at in range(start, end, limit)
        )
        return b"".join([await ask(each) for each in parts])

    @property
    def can_be_walked(self) -> bool:
        station = self.station
        is_reachable = station.active and station.line.connected
        return is_reachable and (self.is_withheld or station.error is None)

    def bases_to_try(self) -> list[int]:
        """The known one first, unless it has just failed a device that is in doubt."""
        if self.layout is not None and (self.doubt is None or not self.failures):
            base = self.layout.base
            self.bases.sort(key=lambda each: each != base)
        return self.bases

    def withhold(self) -> bool:
        """Take the found points off the polls, if it is time to. Gives whether it was."""
        if self.doubt is None or self.is_withheld or self.station.error is not None:
            return False
        self.is_withheld = True
        self.station.report_loss(self.doubt, self.found)
        return True

    def distrust(self, reason: str) -> None:
        is_news, self.doubt = self.doubt is None, reason
        if self.station.error is None:
            self.station.report_loss(reason, self.found)
        if is_news:
            # The pause bounds the walks of a device whose polls keep contradicting them.
            self.due = self._trusted_at + self._line.backoff
            self._on_doubt()

    def trust(self, layout: Layout) -> None:
        self.layout, self.doubt, self.is_withheld = layout, None, False
        self._trusted_at, self.failures = time.monotonic(), 0
        self.backoff.reset()
        self._landmarks = [each for model in layout.models for each in model.landmarks]
        self._landmarks += layout.identity

    def make_points(self) -> None:
        """Bring the station in step with the layout, touching only the points that differ."""
        station, line = self.station, self.station.line
        self.found &= line.discovered  # a reload may have configured one of their names
        if self.layout is None:
            return
        taken = {each.short_name for each in station.points if each not in self.found}
        if self._planned != (self.layout, taken):
            self._planned = self.layout, taken
            limit, poll = (
                station.config.inherited(self._line, key) for key in ("max_registers", "poll")
            )
            self._plan = plan_points(self.layout, self.config, taken, limit, poll)
        wanted = self._plan.points
        if stale := [each for each in self.found if wanted.get(each.short_name) != each.config]:
            line.context.writer.recall(line)
            station.remove_points(stale)
            self.found.difference_update(stale)
            line.discovered.difference_update(stale)
        present, stamp = {each.short_name for each in self.found}, times.now()
        for name, config in wanted.items():
            if name not in present:
                self.found.add(station.add_point(name, config, stamp))
        line.discovered |= self.found
        for remark in self._plan.remarks:
            if remark not in self.remarks:
                line.complain("sunspec_remarks", "SunSpec, station %s: %s", station.name, remark)
        self.remarks = self._plan.remarks

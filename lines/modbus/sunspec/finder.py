"""The task that walks a line's SunSpec stations, one at a time, between the polls."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NoReturn

from kom.errors import KomError, LinkError
from kom.table import PointTable
from lines.modbus import pdu
from lines.modbus.device import ModbusStation
from lines.modbus.settings import ModbusLineConfig
from lines.modbus.sunspec.layout import Layout
from lines.modbus.sunspec.survey import CHANGED, UNCHECKED, Survey
from lines.modbus.sunspec.walk import find_base, walk

if TYPE_CHECKING:
    from lines.modbus.poller import Poller, Turn

_FAILURES_BEFORE_DOUBT = 3


class Finder:
    def __init__(
        self, config: ModbusLineConfig, poller: Callable[[], "Poller"], compile: Callable[[], None]
    ) -> None:
        self._config, self._poller, self._compile = config, poller, compile
        self.surveys: dict[str, Survey] = {}
        self.inherited: dict[tuple[str, int], Layout] = {}
        """By station name and unit: what was found before a reload."""
        self.news = asyncio.Event()

    def layouts(self) -> dict[tuple[str, int], Layout]:
        return {
            (name, each.station.config.address): each.layout
            for name, each in self.surveys.items()
            if each.layout is not None
        }

    def update(self, stations: Mapping[str, ModbusStation]) -> None:
        """Before the reads are planned. A replaced station has its points again at once."""
        known, self.inherited = self.inherited | self.layouts(), {}
        before, self.surveys = self.surveys, {}
        for name, station in stations.items():
            if (config := station.config.sunspec) is None:
                continue
            survey = before.get(name)
            if survey is None or survey.station is not station:
                layout = known.get((name, station.config.address))
                survey = Survey(station, config, self._config, layout, self.news.set)
            self.surveys[name] = survey
            survey.make_points()
        self.news.set()

    def explain(self) -> Iterator[str]:
        for name in self.surveys:
            yield f"{name} also reads the SunSpec models that it finds, which are not counted here"

    async def run(self, table: PointTable) -> NoReturn:
        table.on_station_changed.append(self._on_station_changed)
        try:
            while True:
                self.news.clear()
                self._withhold_doubtful()
                waiting = [each for each in self.surveys.values() if each.can_be_walked]
                survey = min(waiting, key=lambda each: each.due, default=None)
                wait = survey.due - time.monotonic() if survey else math.inf
                if survey is not None and wait <= 0:
                    await self._check(survey)
                    continue
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait if survey else None):
                        await self.news.wait()
        finally:
            table.on_station_changed.remove(self._on_station_changed)
            for survey in self.surveys.values():
                survey.distrust(UNCHECKED)

    def _on_station_changed(self, station: ModbusStation | None) -> None:
        survey = self.surveys.get(station.name) if station else None
        if survey is None or survey.station is not station:
            return
        if survey.station.error is not None or not survey.station.active:
            if survey.doubt is None:
                survey.distrust(UNCHECKED)
        elif survey.doubt is not None:
            survey.due = 0.0
            self.news.set()

    def _withhold_doubtful(self) -> None:
        if [each for each in self.surveys.values() if each.withhold()]:
            self._compile()

    async def _check(self, survey: Survey) -> None:
        read = partial(survey.read, partial(self._ask, survey))
        try:
            base = await find_base(read, survey.bases_to_try())
            trusted = survey.layout.models if survey.layout and survey.doubt is None else ()
            layout = await walk(read, base, survey.config.max_models, {m.start for m in trusted})
        except LinkError:
            survey.due = time.monotonic() + self._config.backoff
        except (pdu.Failure, KomError) as error:
            if self._is_current(survey):
                self._on_failure(survey, error)
        else:
            if self._is_current(survey):
                self._on_layout(survey, layout)

    def _is_current(self, survey: Survey) -> bool:
        return survey.station.active and self.surveys.get(survey.station.name) is survey

    def _on_layout(self, survey: Survey, layout: Layout) -> None:
        station, former = survey.station, survey.layout
        station.counters["sunspec_walks"] += 1
        if former is None:
            station.line.log.info("station %s has, %s", station.name, layout)
        elif former != layout:
            what = "is another device" if former.identity != layout.identity else "has changed"
            station.line.complain(
                "sunspec_changes", "station %s %s; it has, %s", station.name, what, layout
            )
            survey.distrust(CHANGED)
        is_routine = survey.doubt is None
        self._withhold_doubtful()  # so that all its reads begin afresh
        survey.trust(layout)
        if not is_routine:
            self._compile()
            station.mark_up()
        survey.due = time.monotonic() + survey.config.recheck

    def _on_failure(self, survey: Survey, error: Exception) -> None:
        station, reason = survey.station, f"looking for SunSpec models: {error}"
        survey.failures += 1
        survey.due = time.monotonic() + survey.backoff.next_delay()
        is_passing = isinstance(error, pdu.Failure) and survey.failures < _FAILURES_BEFORE_DOUBT
        if survey.doubt is None and is_passing:
            return
        is_news = reason != survey.doubt
        survey.distrust(reason)
        if all(each.config.write_only for each in survey.readable()):
            station.mark_down(reason)
        if is_news:
            station.line.complain("sunspec_failures", "station %s, %s", station.name, reason)

    async def _ask(self, survey: Survey, request: pdu.Request) -> bytes:
        """In a turn of its own, so that a walk holds up neither polls nor writes."""
        poller = self._poller()

        async def ask(_: "Turn") -> bytes | pdu.Failure:
            if not self._is_current(survey):
                raise KomError("the station is stopped")
            try:
                return await poller.ask(poller.devices[survey.station.name], request)
            except pdu.Failure as failure:
                return failure

        outcome = await poller.turn(ask, is_write=False)
        if isinstance(outcome, pdu.Failure):
            raise outcome
        return outcome

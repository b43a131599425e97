"""The driver's state as Prometheus text. There is no series per point or per station."""

import asyncio
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from kom import __version__, log
from kom.api.events import EventStreams
from kom.api.responses import in_slices
from kom.driver import Driver
from kom.line import Line
from kom.stations import StationState

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_EVERY_LINE_COUNTS = ("received", "connects", "disconnects", "crashes", "writes", "writes_failed")


@dataclass(eq=False)
class _Collected:
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


async def exposition(driver: Driver, streams: EventStreams) -> bytes:
    lines = list(driver.lines.values())
    families = [
        await _points(lines),
        *_lines(lines),
        *_store(driver.store.describe()),
        *_process(streams),
    ]
    registry = CollectorRegistry()
    registry.register(_Collected(families))
    return generate_latest(registry)


async def _points(lines: list[Line]) -> Metric:
    family = GaugeMetricFamily("kom_points", "Points by validity.", labels=["line", "valid"])
    for line in lines:
        points = [point for station in line.stations.values() for point in station.points]
        valid = 0
        async for some in in_slices(points):
            valid += sum(point.reason is None for point in some)
        family.add_metric([line.name, "true"], valid)
        family.add_metric([line.name, "false"], len(points) - valid)
    return family


def _lines(lines: list[Line]) -> Iterator[Metric]:
    connected = GaugeMetricFamily(
        "kom_line_connected", "1 while the line is connected.", labels=["line", "protocol"]
    )
    stations = GaugeMetricFamily("kom_stations", "Stations by state.", labels=["line", "state"])
    counters: dict[str, CounterMetricFamily] = {}
    for line in lines:
        connected.add_metric([line.name, line.config.protocol], line.connected)
        states = Counter(station.state for station in line.stations.values())
        for state in StationState:
            stations.add_metric([line.name, state], states[state])
        for key, count in {**dict.fromkeys(_EVERY_LINE_COUNTS, 0), **line.counters}.items():
            name = "kom_line_" + re.sub("[^a-zA-Z0-9]", "_", key)
            if name not in counters:
                counters[name] = CounterMetricFamily(name, f"Counter {key}.", labels=["line"])
            counters[name].add_metric([line.name], count)
    yield from (connected, stations, *counters.values())


def _store(store: dict[str, Any]) -> Iterator[Metric]:
    yield GaugeMetricFamily("kom_store_failing", "1 while the disk fails.", bool(store["error"]))
    yield GaugeMetricFamily("kom_store_bytes", "In use in the store's file.", store["bytes"])
    yield CounterMetricFamily("kom_store_set_aside", "Damaged files.", len(store["set_aside"]))
    yield GaugeMetricFamily("kom_store_warnings", "As in kom status.", len(store["warnings"]))
    if store["bytes_written"] is not None:
        yield CounterMetricFamily(
            "kom_store_written_bytes", "To the flash.", store["bytes_written"]
        )
    for key, count in store["counters"].items():
        yield CounterMetricFamily(f"kom_store_{key}", f"Store: {key}.", count)
    waiting = GaugeMetricFamily("kom_outbox_samples", "Not yet delivered.", labels=["line"])
    for name, count in store["outboxes"].items():
        waiting.add_metric([name], count)
    yield waiting


def _process(streams: EventStreams) -> Iterator[Metric]:
    build = GaugeMetricFamily("kom_build_info", "The running version.", labels=["version"])
    build.add_metric([__version__], 1)
    yield build
    yield GaugeMetricFamily("kom_tasks", "Tasks on the event loop.", len(asyncio.all_tasks()))
    yield GaugeMetricFamily("kom_event_readers", "Open event streams.", len(streams.readers))
    for key, count in streams.counters.items():
        yield CounterMetricFamily(f"kom_event_{key}", f"Event streams: {key}.", count)
    for key, count in log.counters.items():
        yield CounterMetricFamily(f"kom_log_{key}", f"Log records {key}.", count)
    yield from PROCESS_COLLECTOR.collect()

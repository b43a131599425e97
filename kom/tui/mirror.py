"""The driver's points and lines, kept current by two threads while the screen only reads.

One follows every point, more slowly the larger the site. The other asks several times a second for
the points on the screen, which also brings the time of readings that changed nothing.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from kom.client import Client, Document
from kom.errors import REMOVED, KomError

POLL_PAUSE = 0.25
SILENT_AFTER = 3.0
"""Seconds without an answer, after which nothing on the screen counts as live."""
TREND_SAMPLES, TRENDS_KEPT = 600, 500
TREND_AGE = 3600
_CHANGES_A_SECOND = 10_000
_STATIONS_A_SECOND = 2000


def seconds_of(iso: str) -> float:
    return datetime.fromisoformat(iso).timestamp()


def in_thread(work: Callable[[], object]) -> None:
    """A daemon, so that a driver that hangs cannot keep the program from ending."""
    threading.Thread(target=work, daemon=True).start()


class Mirror:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.points: dict[str, Document] = {}
        self.details: dict[str, Document] = {}
        self.invalid: set[str] = set()
        self.lines: list[Document] = []
        self.trends: dict[str, deque[tuple[float, float]]] = {}
        self.on_screen: list[str] = []
        self.in_detail: str | None = None
        self._history_of: str | None = None
        self.names_version = 0
        """Rises when points come or go."""
        self.validity_version = 0
        self.stopped = threading.Event()
        self._failure: str | None = None
        self._answered_at = time.monotonic()
        self._has_snapshot = False
        self._clock_offset = 0.0

    def start(self) -> None:
        in_thread(lambda: self._repeat(self._follow_all, 0.5))
        in_thread(lambda: self._repeat(self._poll_screen, POLL_PAUSE))
        in_thread(lambda: self._repeat(self._poll_lines, 0.5))

    @property
    def trouble(self) -> str | None:
        """Why the values are not live, if they are not."""
        if self._failure is not None:
            return self._failure
        if time.monotonic() - self._answered_at > SILENT_AFTER:
            return f"{self.client.url} does not answer"
        return None if self._has_snapshot else "loading"

    def now(self) -> float:
        """By the driver's clock, which need not agree with this machine's."""
        return time.time() + self._clock_offset

    def station(self, point_name: str) -> Document | None:
        line_name, station_name, _ = point_name.split(".", 2)
        stations = (self.line(line_name) or {}).get("stations", ())
        return next((each for each in stations if each["name"] == station_name), None)

    def line(self, name: str) -> Document | None:
        return next((each for each in self.lines if each["name"] == name), None)

    def _repeat(self, step: Callable[[], None], pause: float) -> None:
        while not self.stopped.is_set():
            try:
                step()
            except KomError as error:
                self._failure = str(error)
            self.stopped.wait(pause)

    def _follow_all(self) -> None:
        self._has_snapshot = False
        total = self.client.request("GET", "/api/points?limit=0")["total"]
        interval = max(POLL_PAUSE, total / _CHANGES_A_SECOND)
        for count, (kind, points) in enumerate(self.client.events(interval=str(interval))):
            if self.stopped.is_set():
                return
            if kind == "snapshot":
                self.points = {point["name"]: point for point in points}
                self.invalid = {point["name"] for point in points if not point["valid"]}
                self.names_version += 1
                self._has_snapshot, self._failure = True, None
            else:
                self._take(points[0])
            if count % 100 == 0:
                time.sleep(0.001)  # lets the screen's thread have the interpreter

    def _take(self, point: Document) -> None:
        name = point["name"]
        is_gone = point["reason"] == REMOVED
        if is_gone == (name in self.points):
            self.names_version += 1
        if (point["valid"] or is_gone) == (name in self.invalid):
            self.validity_version += 1
        if is_gone:
            self.points.pop(name, None)
        else:
            self.points[name] = point
        if point["valid"] or is_gone:
            self.invalid.discard(name)
        else:
            self.invalid.add(name)

    def _poll_screen(self) -> None:
        answer = self.client.request("POST", "/api/query", {"names": self.on_screen})
        self._clock_offset = seconds_of(answer["now"]) - time.time()
        self.details = {point["name"]: point for point in answer["points"]}
        for name, point in self.details.items():
            if name in self.points:
                self._take(point)
                self._record(point)
        if (chosen := self.details.get(self.in_detail or "")) and chosen["archive"]:
            self._prepend_history(chosen["name"])
        self._answered_at, self._failure = time.monotonic(), None

    def _poll_lines(self) -> None:
        self.lines = self.client.lines()
        self.stopped.wait(sum(len(line["stations"]) for line in self.lines) / _STATIONS_A_SECOND)

    def _prepend_history(self, name: str) -> None:
        if name == self._history_of:
            return
        self._history_of = name
        query = urlencode({"match": name, "since": TREND_AGE, "limit": 20_000, "initial": "true"})
        in_thread(lambda: self._fetch_history(name, query))

    def _fetch_history(self, name: str, query: str) -> None:
        with suppress(KomError):  # the trend then has only what is seen from now on
            samples = self.client.request("GET", f"/api/history?{query}")["samples"]
            numeric = [each for each in samples if isinstance(each["value"], int | float)]
            thinned = numeric[:: len(numeric) * 2 // TREND_SAMPLES + 1]
            start = self.now() - TREND_AGE  # the value in force then may be months old
            past = {
                (max(seconds_of(each["time"]), start), float(each["value"])) for each in thinned
            }
            self.trends[name] = deque(sorted({*past, *self.trends.get(name, ())}), TREND_SAMPLES)

    def _record(self, point: Document) -> None:
        value: Any = point["value"]
        if not point["valid"] or not isinstance(value, int | float):
            return
        trend = self.trends.pop(point["name"], None) or deque(maxlen=TREND_SAMPLES)
        self.trends[point["name"]] = trend
        if len(self.trends) > TRENDS_KEPT:
            del self.trends[next(iter(self.trends))]
        sample = seconds_of(point["time"]), float(value)
        if not trend or trend[-1] != sample:
            trend.append(sample)

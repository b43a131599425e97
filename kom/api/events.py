"""The route of server-sent events: a snapshot, then changes."""

import asyncio
from collections import Counter
from collections.abc import Iterator

from aiohttp import web

from kom.api.feeds import EveryChange, Feed, LatestState
from kom.api.requests import DRIVER, ApiError, check_query, duration, selector
from kom.api.responses import EVENTS, Stream, encode_slice, selected
from kom.driver import Driver
from kom.points import Point
from kom.table import Selector

HEARTBEAT = 10.0
SHORTEST_INTERVAL, LONGEST_INTERVAL = 0.01, 3600.0
_CHANGE = b"event: change\ndata: "


class _Reader:
    def __init__(self, driver: Driver, chosen: Selector, feed: Feed, stream: Stream) -> None:
        self._table = driver.table
        self._selector = chosen
        self._feed = feed
        self._stream = stream
        self._ended = asyncio.Event()

    async def serve(self) -> None:
        feed = self._feed
        watch = self._table.watch(self._selector, feed.tap)
        try:
            while True:
                feed.ready.clear()
                is_last_round = self._ended.is_set()
                if feed.needs_snapshot:
                    await self._send_snapshot()
                await self._send_changes()
                if is_last_round:
                    return
                if feed.pause:
                    await self._idle(self._ended, feed.pause)
                await self._idle(feed.ready)
        finally:
            self._table.unwatch(watch)

    def is_staying(self) -> bool:
        return not self._ended.is_set() and self._stream.why_not_admitted() is None

    def limit_backlog(self, most_changes: int) -> None:
        if isinstance(self._feed, EveryChange):
            self._feed.most_changes = most_changes

    def end(self) -> None:
        self._ended.set()
        self._feed.ready.set()

    async def _send_snapshot(self) -> None:
        self._feed.begin_snapshot()
        points = await selected(self._table, self._selector)
        opening = b'event: snapshot\ndata: {"points":['
        await self._stream.send_points(opening, self._covering(points), b"]}\n\n")
        self._feed.end_snapshot()

    def _covering(self, points: list[Point]) -> Iterator[Point]:
        for point in points:
            self._feed.covered(point)
            yield point

    async def _send_changes(self) -> None:
        changes = self._feed.take()
        while encoded := encode_slice(changes):
            await self._stream.send(_CHANGE + (b"\n\n" + _CHANGE).join(encoded) + b"\n\n")
            # A busy line makes many slices in each turn of the loop. Sending only one a turn
            # would overflow the backlog of a reader that is in fact keeping up.
            if not self._feed.is_pressing:
                await asyncio.sleep(0)

    async def _idle(self, until: asyncio.Event, longest: float = float("inf")) -> None:
        while longest > 0 and not until.is_set():
            try:
                async with asyncio.timeout(min(longest, HEARTBEAT)):
                    await until.wait()
            except TimeoutError:
                longest -= HEARTBEAT
                if longest >= 0:
                    await self._stream.send(b": heartbeat\n\n")


class EventStreams:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.readers: list[_Reader] = []
        """The oldest first."""
        self.counters: Counter[str] = Counter(
            resyncs=0, changes_dropped=0, readers_cut_off=0, readers_refused=0
        )

    async def get(self, request: web.Request) -> web.StreamResponse:
        check_query(request, "match", "interval")
        stream = Stream(request, EVENTS)
        reader = _Reader(self._driver, selector(request), self._feed_for(request), stream)
        if len(self.readers) >= self._driver.site.api.max_event_readers:
            self.counters["readers_refused"] += 1
            raise ApiError(
                503, f"{len(self.readers)} event streams are open already (max_event_readers)"
            )
        self.readers.append(reader)
        try:
            async with stream:
                await reader.serve()
        finally:
            self.readers.remove(reader)
            self.counters["readers_cut_off"] += stream.stalled
        return stream.response

    async def end(self, _: web.Application) -> None:
        for reader in self.readers:
            reader.end()

    def apply_limits(self) -> None:
        limits = self._driver.site.api
        staying = [reader for reader in self.readers if reader.is_staying()]
        for reader in staying:
            reader.limit_backlog(limits.max_event_backlog)
        for reader in staying[limits.max_event_readers :]:
            reader.end()

    def _feed_for(self, request: web.Request) -> Feed:
        if "interval" not in request.query:
            return EveryChange(self._driver.site.api.max_event_backlog, self.counters)
        interval = duration(request, "interval") or 0
        if not SHORTEST_INTERVAL <= interval <= LONGEST_INTERVAL:
            raise ApiError(400, "interval must be from 10ms to 1h")
        return LatestState(interval)


EVENT_STREAMS = web.AppKey("event streams", EventStreams)


def install(app: web.Application) -> None:
    streams = app[EVENT_STREAMS] = EventStreams(app[DRIVER])
    app.router.add_get("/api/events", streams.get, allow_head=False)
    app[DRIVER].on_reloaded.append(streams.apply_limits)
    app.on_shutdown.append(streams.end)

"""The rules for readings that may not be news: which are live, which fill in, which are history."""

import time
from collections.abc import Iterable
from functools import partial

from kom import times
from kom.clocks import DeviceClock, Verdict
from kom.errors import BadValue
from kom.points import Origin, Point
from kom.replays import Kept, Replay
from kom.stations import Station
from kom.values import Value

DOUBTED = "the device's time stamps have gone back, and its present value is not known"
AMBIGUOUS = "the broker has kept several values, and it is not known which is the latest"


class Arrival:
    """One message of one station. The protocol says where it came from, and offers its readings.

    It stands in for `station.mark_up()`, since not every message is a sign of life.
    """

    __slots__ = (
        "_heard_at",
        "_is_in_turn",
        "_is_source_time",
        "_newest",
        "_replay",
        "_verdict",
        "is_current",
        "is_plain",
        "stamp",
        "station",
    )

    def __init__(
        self,
        station: Station,
        stamp: int,
        *,
        is_source_time: bool = False,
        replay: Replay | None = None,
        is_whole: bool = False,
        is_in_turn: bool = False,
        is_sign_of_life: bool = True,
    ) -> None:
        """`stamp` is the device's own with `is_source_time`, and else that of the arrival.

        `is_whole` says that each message speaks for all the station's points, even those it lacks.
        `is_in_turn` is for an application that takes every message in turn, whatever its age.
        """
        self._is_in_turn = is_in_turn
        self._newest = station.clock.newest if is_whole else -1
        self.station, self.stamp = station, stamp
        self._is_source_time, self._replay = is_source_time, replay
        self._verdict: Verdict | None = None
        self.is_plain = replay is None and (
            is_in_turn or not is_source_time or is_in_order(station, stamp)
        )
        """Live and the newest: `Point.update` and `update_points` do the same, and faster."""
        self.is_current = self.is_plain
        """Whether it has turned out to show the device's present state."""
        if self.is_plain or is_in_turn:
            if is_sign_of_life:
                station.mark_up()
        elif replay is not None and self._may_be_latest(replay):
            self._begin_replay(replay)

    def update(self, point: Point, raw: object, *, always_report: bool = False) -> None:
        if self.is_plain:
            point.update(raw, self.stamp, always_report=always_report)
            return
        try:
            value = point.conversion.from_raw(raw)
        except BadValue as error:
            self.invalidate(point, str(error))
        else:
            self.set(point, value, always_report=always_report)

    def set(self, point: Point, value: Value, *, always_report: bool = False) -> None:
        """For a value that is already of the point's type and scale."""
        if not self.station.active:
            return
        if self._replay is not None and self._is_in_turn:
            point.refill(value, self.stamp, time.monotonic(), always_report=always_report)
        elif self._replay is not None:
            self._offer_replayed(point, value, self._replay, always_report)
        elif self.is_plain or self._is_live_for(point):
            point.set(point.past_deadband(value), self.stamp, always_report=always_report)
        else:
            point.report_past(value, self.stamp)

    def invalidate(self, point: Point, reason: str) -> None:
        """The message says that the point has no usable value."""
        if self._replay is not None and not self._is_in_turn:
            is_taken = self._is_replay_for(point, self._replay) and self.station.error is None
        else:
            is_taken = self.is_plain or self._is_in_turn or self._is_live_for(point)
        if is_taken and self.station.active:
            point.invalidate(reason, self.stamp)

    # Older than an earlier message.

    def _is_live_for(self, point: Point) -> bool:
        if self._is_outdated_for(point):
            return False
        self.station.mark_up()
        return True

    def _is_outdated_for(self, point: Point) -> bool:
        known_until = max(point.read_at, self._newest)
        if known_until <= self.stamp:
            return False
        if self._verdict is None:
            self._judge_clock(known_until)
        if self._verdict is Verdict.LIKELY_STEP:
            _distrust([point])
        elif self._verdict is Verdict.UNEXPLAINED:
            self.station.clock.suspects.add(point)
        return self._verdict is not Verdict.STEP

    def _judge_clock(self, newer: int) -> None:
        station, clock = self.station, self.station.clock
        suspects, arrived = clock.suspects, None if self._replay else time.monotonic()
        self._verdict = clock.judge_old(self.stamp, times.now(), arrived)
        if self._verdict in (Verdict.STEP, Verdict.LIKELY_STEP):
            _distrust(suspects)
        elif self._verdict is Verdict.UNEXPLAINED:
            clock.doubt(partial(_distrust_suspects, clock))
        if self._verdict is Verdict.STEP:
            self.is_current = True
            _report_step(station, self.stamp - newer)
        else:
            station.counters["old"] += 1

    # Replayed.

    def _may_be_latest(self, replay: Replay) -> bool:
        return (
            self._is_source_time
            if replay.kind is Kept.RIVAL
            else replay.kind is not Kept.SUPERSEDED
        )

    def _begin_replay(self, replay: Replay) -> None:
        station, now = self.station, times.now()
        self._heard_at = replay.heard_at
        is_newest = True
        if self._is_source_time:
            age = max(now - self.stamp, 0) / 1000
            self._heard_at = min(self._heard_at, time.monotonic() - age)
            is_newest = self.stamp == station.clock.newest or station.clock.advance(self.stamp, now)
        elif replay.stamp is not None:
            self.stamp = replay.stamp
        is_dated = self._is_source_time or replay.kind is not Kept.UNDATED
        is_news = replay.kind is Kept.NEWS and is_newest
        station.presume_up(
            heard_at=self._heard_at if is_dated else None,
            alive_after=replay.published_after if is_news else None,
        )
        self.is_current = is_newest and station.error is None

    def _is_replay_for(self, point: Point, replay: Replay) -> bool:
        kind, is_replayed = replay.kind, point.valid and point.origin is Origin.RETAINED
        if not self._may_be_latest(replay):
            return False
        if self._is_source_time and kind is Kept.NEWS and self._is_outdated_for(point):
            return False
        if self._is_source_time and self._verdict is Verdict.STEP:
            return True
        if self._is_source_time or kind is Kept.REPEAT:
            if self.stamp < point.read_at:
                return False
            if self.stamp > point.read_at and (is_replayed or kind is Kept.NEWS):
                return True
        elif kind is Kept.UNDATED:
            came_live = point.origin in (Origin.LIVE, Origin.COMMANDED)
            return is_replayed or (point.may_refill and not came_live)
        return point.may_refill or (kind is Kept.NEWS and (is_replayed or not point.valid))

    def _offer_replayed(self, point: Point, value: Value, replay: Replay, always: bool) -> None:
        if not always and self._has_rival(point, replay):
            if not point.holds(value):
                point.distrust(AMBIGUOUS, times.now())
            return
        if self._is_replay_for(point, replay):
            if replay.is_known and self.stamp == point.read_at and not point.holds(value):
                return  # another topic's message of the same millisecond
            is_up = self.station.error is None
            if is_up and point.refill(value, self.stamp, self._heard_at, always_report=always):
                return
            if self._is_source_time:
                point.remember(value, self.stamp)
        if not replay.is_known and self._is_source_time:
            point.report_past(value, self.stamp)

    def _has_rival(self, point: Point, replay: Replay) -> bool:
        """Whether the point has had other news of the same outage, in no known order."""
        if self._is_source_time or point.origin is not Origin.RETAINED:
            return False
        outage = time.monotonic() - replay.published_after
        is_news_too = replay.kind is Kept.NEWS and point.read_at > self.stamp - outage * 1000 + 1
        return is_news_too or replay.kind is Kept.RIVAL


def is_in_order(station: Station, stamp: int) -> bool:
    """Whether a live message with this source time is the station's newest."""
    clock, now = station.clock, times.now()
    if not clock.advance(stamp, now):
        return False
    if clock.has_just_run_ahead:
        _report_step(station, stamp - now)
    return True


def _report_step(station: Station, milliseconds: int) -> None:
    station.line.complain(
        "clock_steps",
        "station %s: its clock has jumped %s by %.0f s, and KOM follows it",
        station.name,
        "ahead" if milliseconds > 0 else "back",
        abs(milliseconds) / 1000,
    )


def _distrust_suspects(clock: DeviceClock) -> None:
    _distrust(clock.suspects)


def _distrust(points: Iterable[Point]) -> None:
    for point in list(points):
        if point.station.active:
            point.distrust(DOUBTED, times.now())

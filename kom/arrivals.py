"""The rules for readings that may not be news: which are live, which fill in, which are history."""

import time
from functools import partial

from kom import times
from kom.clocks import Verdict
from kom.errors import BadValue
from kom.points import Origin, Point
from kom.replays import Kept, Replay
from kom.stations import Station
from kom.values import Value

DOUBTED = "the device's time stamps have gone back, and its present value is not known"


class Arrival:
    """One message of one station. The protocol says where it came from, and offers its readings.

    It stands in for `station.mark_up()`, since not every message is a sign of life.
    """

    __slots__ = (
        "_heard_at",
        "_is_in_turn",
        "_is_source_time",
        "_newest",
        "_outdated",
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
        self._outdated: list[Point] = []
        self.is_plain = replay is None and (
            is_in_turn or not is_source_time or is_in_order(station, stamp)
        )
        """Live and the newest: `Point.update` and `update_points` do the same, and faster."""
        self.is_current = self.is_plain
        """Whether it has turned out to show the device's present state."""
        if self.is_plain or is_in_turn:
            if is_sign_of_life:
                station.mark_up()
        elif replay is not None and replay.kind is not Kept.SUPERSEDED:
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

    # Live, but older than an earlier message.

    def _is_live_for(self, point: Point) -> bool:
        known_until = max(point.read_at, self._newest)
        if self._verdict is None and known_until > self.stamp:
            self._judge_clock(known_until)
        if self._verdict is Verdict.STEP or known_until <= self.stamp:
            if self._verdict is None:
                self.station.mark_up()
            return True
        if self._verdict is Verdict.LIKELY_STEP:
            _doubt([point])
        self._outdated.append(point)
        return False

    def _judge_clock(self, newer: int) -> None:
        station, clock = self.station, self.station.clock
        self._verdict = clock.judge_old(self.stamp, times.now(), time.monotonic())
        if self._verdict is Verdict.STEP:
            self.is_current = True
            station.mark_up()
            _report_step(station, self.stamp - newer)
            return
        station.counters["old"] += 1
        if self._verdict is Verdict.UNEXPLAINED:
            clock.doubt(partial(_doubt, self._outdated))

    # Replayed.

    def _begin_replay(self, replay: Replay) -> None:
        station, now = self.station, times.now()
        self._heard_at = replay.heard_at
        is_newest = True
        if self._is_source_time:
            age = max(now - self.stamp, 0) / 1000
            self._heard_at = min(self._heard_at, time.monotonic() - age)
            is_newest = station.clock.advance(self.stamp, now)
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
        if replay.kind is Kept.SUPERSEDED:
            return False
        is_comparable = self._is_source_time or replay.kind is Kept.REPEAT
        if is_comparable and self.stamp < point.read_at:
            return False
        is_newer = is_comparable and self.stamp > point.read_at
        if point.valid and point.origin is Origin.RETAINED:
            return is_newer or replay.kind is not Kept.REPEAT
        if replay.kind is Kept.NEWS:
            return is_newer or not point.valid or point.may_refill
        return point.may_refill

    def _offer_replayed(self, point: Point, value: Value, replay: Replay, always: bool) -> None:
        if self._is_replay_for(point, replay) and self.station.error is None:
            is_rival = replay.is_known and self.stamp == point.read_at and not point.holds(value)
            if is_rival or point.refill(value, self.stamp, self._heard_at, always_report=always):
                return
        if not replay.is_known and self._is_source_time:
            point.report_past(value, self.stamp)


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


def _doubt(points: list[Point]) -> None:
    for point in points:
        if point.station.active:
            point.distrust(DOUBTED, times.now())

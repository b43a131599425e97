"""A device's clock: telling an old reading from a clock that has stepped back.

A backlog runs faster than real time. A stepped clock keeps a steady offset from ours.
"""

import asyncio
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

FAR_AHEAD = 60_000
"""Milliseconds ahead of our clock from which a stamp is suspect."""
READINGS_TO_FOLLOW = 3
GRACE = 10.0
"""Seconds in which a newer reading, or the rest of a backlog, can explain an old one."""
_HURRIED_TO_TRUST = 2
"""Steps between old readings that show a backlog. One can also be a clock that is being set."""
_PACE_TOLERANCE = 0.25
_JITTER = 0.05
_STUCK_AFTER = 10.0
"""The same stamp sooner than this is a copy; later, a clock that stands still."""


class Verdict(Enum):
    BACKLOG = auto()
    UNEXPLAINED = auto()
    """A straggler, or the first sign of a step."""
    LIKELY_STEP = auto()
    STEP = auto()


class _Mark(NamedTuple):
    stamp: int
    arrived: float


class DeviceClock:
    __slots__ = (
        "_ahead",
        "_burst_start",
        "_doubt",
        "_hurried",
        "_last_sound",
        "_marks",
        "_stalls_at",
        "newest",
        "suspects",
    )

    def __init__(self) -> None:
        self.newest = 0
        self._ahead = 0
        """Readings in a row that lay far ahead of our clock."""
        self._last_sound: int | None = None
        self._marks: list[_Mark] = []
        """The last reading of each recent burst of old ones."""
        self._burst_start = _Mark(0, 0.0)
        self._hurried = 0
        self._stalls_at: int | None = None
        """Where a clock that does not keep time, such as one that restarts at each boot, stays."""
        self._doubt: asyncio.TimerHandle | None = None
        self.suspects: set[Any] = set()
        """The points whose values are outdated, should the old readings turn out to be current."""

    @property
    def has_just_run_ahead(self) -> bool:
        return self._ahead == 1 and self._last_sound is not None

    def resume(self, stamp: int) -> None:
        """The newest time known from before a restart, or 0. Any sound stamp undoes a wild one."""
        self.newest, self._last_sound = max(self.newest, stamp), self._last_sound or 0

    def reset(self) -> None:
        """The device has set its clock, so its earlier stamps say nothing of the next."""
        self.newest, self._ahead = 0, 0

    def advance(self, stamp: int, now: int) -> bool:
        """Whether no earlier reading was newer. If so, the clock has taken note of this one."""
        if stamp < self.newest:
            return False
        self.newest = stamp
        if stamp > now + FAR_AHEAD:
            self._ahead += 1
        else:
            self._ahead, self._last_sound = 0, stamp
        if self._marks or self.suspects:
            self._marks.clear()
            self.drop_doubt()
        return True

    def judge_old(self, stamp: int, now: int, arrived: float | None) -> Verdict:
        """For a reading that is older than its point's. After STEP the clock follows it.

        `arrived` is None for one from a queue, which shows nothing of the device's pace.
        """
        is_stalled = self._stalls_at is not None and abs(stamp - self._stalls_at) < FAR_AHEAD
        if is_stalled or self._was_misled(stamp, now):
            verdict = Verdict.STEP
        else:
            verdict = Verdict.UNEXPLAINED if arrived is None else self._by_pace(stamp, arrived)
        if verdict is Verdict.STEP:
            self.reset()
            self.advance(stamp, now)
        elif verdict is Verdict.BACKLOG:
            self.drop_doubt()
        return verdict

    def doubt(self, on_unexplained: Callable[[], object]) -> None:
        """Call back after GRACE, unless a reading settles the matter first."""

        def expire() -> None:
            self._doubt = None
            on_unexplained()

        if self._doubt is None:
            self._doubt = asyncio.get_running_loop().call_later(GRACE, expire)

    def drop_doubt(self) -> None:
        if self._doubt is not None:
            self._doubt.cancel()
            self._doubt = None
        self.suspects = set()

    def _was_misled(self, stamp: int, now: int) -> bool:
        """By a stamp or two from the future, after which the device agrees with us again."""
        earliest = now - FAR_AHEAD if self._last_sound is None else self._last_sound
        is_suspect = self.newest > now + FAR_AHEAD and self._ahead < READINGS_TO_FOLLOW
        return is_suspect and earliest <= stamp <= now + FAR_AHEAD

    def _by_pace(self, stamp: int, arrived: float) -> Verdict:
        marks, mark = self._marks, _Mark(stamp, arrived)
        start = self._burst_start if marks else mark
        self._hurried = self._hurried if marks else 0
        # Stamps in whole seconds show no pace over less than a second.
        resolution = 0.0 if stamp % 1000 else 1.0
        if not marks or arrived - start.arrived >= max(3 * _JITTER, 0.9 * resolution):
            if marks and stamp == marks[-1].stamp and arrived - start.arrived < _STUCK_AFTER:
                return Verdict.UNEXPLAINED
            self._burst_start = mark
            start = marks[-1] if marks else mark
            marks.append(mark)
            del marks[:-READINGS_TO_FOLLOW]
        marks[-1] = mark
        steady = [_is_steady(earlier, mark, resolution) for earlier in marks[:-1]]
        if steady and steady[-1]:
            is_proven = len(marks) == READINGS_TO_FOLLOW and all(steady)
            if is_proven and not _keeps_time(marks[0], mark, resolution):
                self._stalls_at = stamp
            return Verdict.STEP if is_proven else Verdict.LIKELY_STEP
        if not _is_hurried(start, mark, resolution):
            return Verdict.UNEXPLAINED
        self._hurried += 1
        return Verdict.BACKLOG if self._hurried >= _HURRIED_TO_TRUST else Verdict.UNEXPLAINED


def _is_steady(earlier: _Mark, later: _Mark, resolution: float) -> bool:
    theirs, ours = (later.stamp - earlier.stamp) / 1000, later.arrived - earlier.arrived
    is_stalled = abs(theirs) < ours / 2 and ours >= (1.0 if theirs else _STUCK_AFTER)
    return is_stalled or _keeps_time(earlier, later, resolution)


def _keeps_time(earlier: _Mark, later: _Mark, resolution: float) -> bool:
    theirs, ours = (later.stamp - earlier.stamp) / 1000, later.arrived - earlier.arrived
    return abs(theirs - ours) <= _leeway(ours, resolution)


def _is_hurried(earlier: _Mark, later: _Mark, resolution: float) -> bool:
    """In either direction, since some devices send their backlog newest first."""
    theirs, ours = (later.stamp - earlier.stamp) / 1000, later.arrived - earlier.arrived
    return abs(theirs) - ours > _leeway(ours, resolution)


def _leeway(seconds: float, resolution: float) -> float:
    return _PACE_TOLERANCE * seconds + resolution + _JITTER

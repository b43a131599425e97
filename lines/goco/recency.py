"""Whether a transmitter's newest record was made just now, or has waited in its buffer."""

import time

from kom.clocks import FAR_AHEAD, DeviceClock, Verdict

CLOCK_IS_SET_FROM = 1_577_836_800_000  # 2020
_STEADY_WITHIN, _STEADY_FOR = 2000, 5000
"""Milliseconds: a lag that changes so little for so long is the clock's, and no backlog's."""


class Recency:
    """A backlog comes in order, so each record of it is the newest, and yet hours old.

    Their age is told by the distance that the device's clock usually keeps from ours.
    """

    def __init__(self) -> None:
        self._usual_lag: int | None = None
        self._pace = DeviceClock()
        """Sees the records that lag more than usual."""
        self._behind = 0
        """How far the clock is known to be behind ours. Any more lag is a record's age."""
        self._steady_since: tuple[int, int] | None = None
        """The arrival and the lag of the first record that had the present lag."""

    def note(self, stamp: int, now: int, *, has_stepped: bool) -> None:
        """For each record that becomes the newest."""
        is_unset = self._usual_lag is None and stamp < CLOCK_IS_SET_FROM  # no backlog is that old
        lag, is_recent = now - stamp, self.is_recent(stamp, now)
        if has_stepped or is_unset or (not is_recent and self._keeps_pace(stamp, now)):
            self._behind = lag
        elif not is_recent:
            return
        self._usual_lag, self._pace = lag, DeviceClock()
        self._follow_clock(lag, now)

    def age(self, stamp: int, now: int) -> int:
        """Milliseconds since the device's clock showed this time."""
        return now - stamp - self._behind

    def is_recent(self, stamp: int, now: int) -> bool:
        lag = now - stamp
        return abs(lag) <= FAR_AHEAD or lag <= (self._usual_lag or 0) + FAR_AHEAD

    def _follow_clock(self, lag: int, now: int) -> None:
        if self._steady_since is None or abs(lag - self._steady_since[1]) > _STEADY_WITHIN:
            self._steady_since = now, lag
        elif now - self._steady_since[0] >= _STEADY_FOR:
            self._behind = max(self._behind, self._steady_since[1])
        self._behind = min(max(self._behind, lag - FAR_AHEAD), lag)

    def _keeps_pace(self, stamp: int, now: int) -> bool:
        verdict = self._pace.judge_old(stamp, now, time.monotonic())
        return verdict in (Verdict.LIKELY_STEP, Verdict.STEP)

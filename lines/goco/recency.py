"""Whether a transmitter's newest record was made just now, or has waited in its buffer."""

import time

from kom.clocks import FAR_AHEAD, DeviceClock, Verdict

CLOCK_IS_SET_FROM = 1_577_836_800_000  # 2020


class Recency:
    """A backlog comes in order, so each record of it is the newest, and yet hours old.

    Their age is told by the distance that the device's clock usually keeps from ours.
    """

    def __init__(self) -> None:
        self._usual_lag: int | None = None
        self._pace = DeviceClock()
        """Sees the records that lag more than usual."""

    def note(self, stamp: int, now: int, *, has_stepped: bool) -> None:
        """For each record that becomes the newest."""
        is_unset = self._usual_lag is None and stamp < CLOCK_IS_SET_FROM  # no backlog is that old
        if has_stepped or is_unset or self.is_recent(stamp, now) or self._keeps_pace(stamp, now):
            self._usual_lag, self._pace = now - stamp, DeviceClock()

    def is_recent(self, stamp: int, now: int) -> bool:
        lag = now - stamp
        return abs(lag) <= FAR_AHEAD or lag <= (self._usual_lag or 0) + FAR_AHEAD

    def _keeps_pace(self, stamp: int, now: int) -> bool:
        verdict = self._pace.judge_old(stamp, now, time.monotonic())
        return verdict in (Verdict.LIKELY_STEP, Verdict.STEP)

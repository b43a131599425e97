"""Which values KOM may show as valid, given what it has been told, and which it must show."""

import time
from dataclasses import dataclass, field
from math import inf

LAG = 0.1
"""Seconds that KOM may take to act on what it has been told."""
REPLAY_LAG = 0.5
"""The same for a replay, which may wait for the rest of what the broker has kept."""


@dataclass(frozen=True)
class Statement:
    """What the device said at one moment."""

    values: dict
    made: float = field(default_factory=lambda: time.monotonic())
    """When that was true, whatever the device's clock says."""
    is_dated: bool = False
    """Whether it carries that time."""


@dataclass(eq=False)
class Permit:
    """Leave for one point to be valid with this value and origin."""

    point: str
    value: int
    origin: str
    made: float | None = None
    until: float = inf
    due: float = inf
    """By when it must have been shown."""
    was_shown: bool = False

    def end(self, within=LAG):
        self.until, self.due = min(self.until, time.monotonic() + within), inf


class Readings:
    """A device calls these methods at the moment at which its bytes are handed to KOM."""

    def __init__(self, breach, timeout):
        self._breach, self._timeout = breach, timeout
        self.is_listening = True
        self.interruptions = 0
        self._unnoticed_until = inf
        self.forget()

    def forget(self):
        """A new process knows nothing of what the last one heard."""
        self.permits = []
        self.interruptions += 1
        self._newest = {}
        self._shown = {}
        self._unheard = []
        self._void_before = -inf
        self._alive_until = inf

    def listen(self, is_listening):
        """Replays that came just before a station was started may still be waiting."""
        self.is_listening, unheard, self._unheard = is_listening, self._unheard, []
        for delivered, statement in unheard:
            if time.monotonic() - delivered < REPLAY_LAG:
                self.replayed(statement, is_due=False)

    # What KOM is told.

    def live(self, statement, *, is_due=True):
        """The newer one wins; an older one is history, and no sign of life."""
        if self.is_listening and self._is_news(statement):
            self.sign_of_life()
            self._take(statement, "live", is_due)

    def doubtful(self, statement):
        """True and new, but KOM cannot be sure of that: it may take it or leave it."""
        if self.is_listening:
            self.sign_of_life()
            for point, value in statement.values.items():
                self.permits.append(Permit(point, value, "live", statement.made))

    def replayed(self, statement, *, is_due):
        """It may fill in or bring news, but revives nothing and restarts no timer."""
        if not self.is_listening:
            self._unheard.append((time.monotonic(), statement))
            return
        self._apply_timeout()
        is_repeat = statement.made in self._newest.values()
        if not self._is_news(statement) or statement.made < self._void_before:
            return
        if not is_repeat:
            heard = statement.made if statement.is_dated else time.monotonic() + REPLAY_LAG
            earlier = -inf if self._alive_until == inf else self._alive_until
            self._alive_until = max(earlier, heard + self._timeout)
        if time.monotonic() > self._alive_until + LAG:
            self._newest.update(dict.fromkeys(statement.values, statement.made))
        else:
            self._take(statement, "retained", is_due, keeps_equal=is_repeat)

    def sign_of_life(self):
        if self.is_listening:
            self._apply_timeout()
            self._alive_until = time.monotonic() + self._timeout

    def lost(self, made):
        """A death, or a message that KOM knows it could not read: nothing older counts."""
        if self.is_listening and made >= max(self._newest.values(), default=-inf):
            self._void_before = max(self._void_before, made)
            self.interrupt()

    def interrupt(self, within=LAG):
        """KOM knows that it has stopped hearing the device."""
        self.interruptions += 1
        for permit in self.permits:
            if permit.made is not None:
                permit.end(within)

    def link_dies(self, noticed_within):
        self.excuse()
        self._unnoticed_until = min(self._unnoticed_until, time.monotonic() + noticed_within)

    def link_returns(self):
        if time.monotonic() > self._unnoticed_until:
            self.interrupt(0)
        self._unnoticed_until = inf

    def excuse(self):
        """What was due may have been overtaken by an event of KOM's own."""
        self.interruptions += 1
        for permit in self.permits:
            permit.due = inf

    # What KOM shows.

    def check(self, point, value, origin, until):
        """The point is valid, and stays so until then."""
        permits = [each for each in self.permits if (each.point, each.value) == (point, value)]
        permits = [each for each in permits if self._end_of(each) >= until]
        truthful = [each for each in permits if origin in (each.origin, None)]
        if not permits and self.allows(point, value):
            self._breach("value", f"{point} stays valid with {value} ({origin}) for too long")
        elif not permits:
            self._breach("value", f"{point} is valid with {value} ({origin}); {self._of(point)}")
        elif not truthful:
            self._breach("origin", f"{point} has {value} with origin {origin}; {self._of(point)}")
        for permit in truthful:
            permit.was_shown, permit.due = True, inf
        if truthful and all(each.made is not None for each in truthful):
            made = max(each.made for each in truthful)
            if made < self._shown.get(point, -inf):
                self._breach("order", f"{point} has gone back to the older {value}")
            self._shown[point] = min(each.made for each in truthful)

    def check_dues(self, until):
        now = time.monotonic()
        self.permits = [each for each in self.permits if self._end_of(each) >= now]
        for permit in self.permits:
            if permit.due < min(until, self._end_of(permit) - 2 * REPLAY_LAG):
                self._breach("liveness", f"{permit.point} does not show {permit.value}")

    def allows(self, point, value):
        now = time.monotonic()
        return any(
            (each.point, each.value) == (point, value) and self._end_of(each) >= now
            for each in self.permits
        )

    def waive(self, point):
        for permit in self.of_point(point):
            permit.due = inf

    def of_point(self, point):
        return [each for each in self.permits if each.point == point]

    def _is_news(self, statement):
        newest = max(self._newest.get(point, -inf) for point in statement.values)
        return statement.made >= newest

    def _take(self, statement, origin, is_due, keeps_equal=False):
        for point, value in statement.values.items():
            self._newest[point] = statement.made
            permit = Permit(point, value, origin, statement.made)
            others = self.of_point(point)
            for other in others:
                if other.made is not None and not (keeps_equal and other.made == statement.made):
                    other.end()
            has_rival = any(other.until > time.monotonic() + LAG for other in others)
            if is_due and not has_rival:
                permit.due = time.monotonic() + (LAG if origin == "live" else REPLAY_LAG)
            self.permits.append(permit)

    def _apply_timeout(self):
        """What the device's own silence has taken, no replay gives back."""
        if time.monotonic() > self._alive_until + LAG:
            self._void_before = max([self._void_before, *(t + 1e-7 for t in self._newest.values())])
            self.permits = [each for each in self.permits if each.made is None]

    def _end_of(self, permit):
        if permit.made is None:
            return permit.until
        return min(permit.until, self._alive_until + LAG, self._unnoticed_until)

    def _of(self, point):
        lasting = (each for each in self.of_point(point) if self._end_of(each) > time.monotonic())
        allowed = sorted({f"{each.value} ({each.origin})" for each in lasting})
        return f"allowed: {', '.join(allowed) or 'nothing'}"

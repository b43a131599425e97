"""Keeping the bus free for a write that is due at a known time. No I/O."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Reservations:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.times: list[tuple[float, float]] = []
        """When each is due, and how long a read can keep the bus."""
        self._held_since = math.inf

    @contextmanager
    def keep(self, due: float, longest_read: float) -> Iterator[None]:
        self.times.append((due, longest_read))
        try:
            yield
        finally:
            self.times.remove((due, longest_read))
            if not self.times:
                self._held_since = math.inf
            self._on_change()

    def postpone(self, read_at: float, now: float) -> float:
        """When the next read may begin: not if it could still be waiting for its reply then."""
        due, longest_read = min(self.times)
        if max(read_at, now) + longest_read <= due:
            self._held_since = math.inf
            return read_at
        if read_at > now:
            return read_at
        # Under pulses that never let up, the reads get half of the time.
        share = 2 * longest_read
        if not 0 <= now - self._held_since < 2 * share:
            self._held_since = now
        return max(read_at, self._held_since + share)

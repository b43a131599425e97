"""Growing, jittered delays between attempts."""

import random


class Backoff:
    """Doubles from `first` to `longest`. Jitter keeps many gateways from returning in step."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = min(first, longest)
        self._longest = longest
        self._ceiling = self._first

    def next_delay(self) -> float:
        delay = self._ceiling * random.uniform(0.6, 1.0)
        self._ceiling = min(self._ceiling * 2, self._longest)
        return delay

    def reset(self) -> None:
        self._ceiling = self._first

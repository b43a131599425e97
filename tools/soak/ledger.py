"""What the devices have really said and been told, and every breach of that."""

import time
from collections import Counter
from itertools import count

SOURCES = ("json", "spb", "tcp", "rtu", "can", "goco")
LONGEST_STILL = 8.0
"""Seconds that a valid reading may stand still: the site's timeouts add up to about 4."""


class Ledger:
    """A reading's remainder tells its source, and a command's number is used once."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.breaches: list[str] = []
        self.commands = count(1)
        self.heard: Counter[int] = Counter()
        self.targets: dict[int, str] = {}
        self._issued = {name: number for number, name in enumerate(SOURCES)}
        self._standing: dict[str, tuple[int, float]] = {}

    def breach(self, text: str) -> None:
        self.breaches.append(text)
        print(f"BREACH: {text}", flush=True)

    def next_reading(self, source: str) -> int:
        self._issued[source] += 7
        return self._issued[source]

    def check_reading(self, source: str, value: float, where: str) -> None:
        self.counts[f"values checked in {where}"] += 1
        if value % 7 != SOURCES.index(source) or not 7 <= value <= self._issued[source]:
            self.breach(f"{where}: {source} has never sent {value}")

    def check_freshness(self, source: str, value: int | None) -> None:
        """None for an invalid point."""
        now = time.monotonic()
        if value is None:
            self.counts["sightings of an invalid point"] += 1
            self._standing.pop(source, None)
        elif self._standing.get(source, (None,))[0] != value:
            self._standing[source] = value, now
        elif now - self._standing[source][1] > LONGEST_STILL:
            del self._standing[source]
            self.breach(f"{source} has looked valid for {LONGEST_STILL:g} s without a new reading")

    def is_current(self, source: str, value: int) -> bool:
        return self._issued[source] - value < 7 * 20

    def new_command(self, target: str) -> int:
        number = next(self.commands)
        self.targets[number] = target
        return number

    def hear(self, device: str, number: int) -> None:
        self.heard[number] += 1
        if self.heard[number] > 1 or self.targets.get(number) != device:
            self.breach(f"{device} got the command {number} again, or one that was not for it")

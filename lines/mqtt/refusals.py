"""Telling a message that the broker refuses from a link that happens to fail. No I/O.

MQTT 3.1.1 lets a broker refuse only by closing or by silence, which is what an outage looks like
too. So a message is blamed only if it fails alone, repeatedly, on connections that were sound.
"""

import random
from dataclasses import dataclass
from math import inf

CLOSES = "the broker closes the connection in answer to it"
IGNORES = "the broker never acknowledges it"

TRUST_FOR = 300.0
"""Seconds for which a refusal is taken to apply to messages of the same kind."""
_STRIKES = 3
_STRIKES_IF_FAMILIAR = 7
_USUAL_SIZE = 512
_LEAST_QUIET = 0.03
_MOST_QUIET = 10.0
_MOST_TOPICS = 100_000


@dataclass(slots=True)
class Suspect:
    key: object
    needed: int
    strikes: int = 0
    silences: int = 0
    failed_after: float = 0.0

    @property
    def is_last_try(self) -> bool:
        return self.silences > 0 or self.strikes + 1 >= self.needed

    def quiet_time(self) -> float:
        """How long a connection must hold before the next try. One that flaps fails in this."""
        least = max(_LEAST_QUIET * 2**self.strikes, 2 * self.failed_after)
        return min(least, _MOST_QUIET) * random.uniform(1, 2)


@dataclass(slots=True)
class _Refusal:
    size: int
    cause: str
    count: int = 0
    trusted_until: float = -inf


class Refusals:
    """What the broker has taken and refused, by topic and size."""

    def __init__(self) -> None:
        self.topics: dict[bytes, _Refusal] = {}
        self._taken: dict[bytes, int] = {}
        self._largest_taken = 0

    def note_taken(self, topic: bytes, size: int) -> None:
        if size > self._taken.get(topic, 0):
            if len(self._taken) >= _MOST_TOPICS:
                self._taken.clear()
            self._taken[topic] = size
            self._largest_taken = max(self._largest_taken, size)
            if (refusal := self.topics.get(topic)) and size >= refusal.size:
                del self.topics[topic]

    def note_refused(self, topic: bytes, size: int, cause: str, now: float) -> None:
        if size <= self._taken.get(topic, 0):  # its rules have changed, or it judges by content
            del self._taken[topic]
        if len(self.topics) >= _MOST_TOPICS:
            self.topics.clear()
        refusal = self.topics.setdefault(topic, _Refusal(size, cause))
        refusal.size, refusal.cause = min(refusal.size, size), cause
        refusal.count += 1
        refusal.trusted_until = now + TRUST_FOR

    def doubt_all(self) -> None:
        """After an outage the broker may be another, or have other rules."""
        for refusal in self.topics.values():
            refusal.trusted_until = -inf

    def is_unusual(self, size: int) -> bool:
        return size > max(2 * self._largest_taken, _USUAL_SIZE)

    def is_doubtful(self, topic: bytes, size: int) -> bool:
        return topic in self.topics and size > self._taken.get(topic, 0)

    def foreseen(self, topic: bytes, size: int, now: float) -> str | None:
        """Why it need not even be tried. One refusal alone may have been about the content."""
        refusal = self.topics.get(topic)
        if refusal is None or refusal.count < 2 or now >= refusal.trusted_until:
            return None
        is_forbidden = topic not in self._taken
        is_too_large = size > self._largest_taken and (size >= refusal.size or refusal.count > 3)
        if is_too_large or (is_forbidden and (size >= refusal.size or refusal.count > 2)):
            return refusal.cause
        return None

    def strikes_needed(self, topic: bytes, size: int) -> int:
        if size <= self._taken.get(topic, 0):
            return _STRIKES_IF_FAMILIAR
        refusal = self.topics.get(topic)
        is_alike = refusal and (topic not in self._taken or size > self._largest_taken)
        return 1 if is_alike else _STRIKES

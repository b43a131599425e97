"""What one broker refuses by closing the connection, learnt from what was on its way. No I/O.

A lost connection proves nothing, and a second one only makes the node wary: a doubted topic, or a
size that this connection has not carried yet, then goes alone between two pings. If that message is
lost too, the next NBIRTH is padded to its size, which tells a size limit from a forbidden topic.
"""

from collections import Counter
from collections.abc import Collection

STRIKES = 3
"""Connections that must end at the same point before anything is given up."""
_NO_LIMIT = 2**62
_SMALL_BATCH = 1024


class Refusals:
    """A size is that of the topic and the payload together."""

    def __init__(self) -> None:
        self.size_to_try = 0
        """What the next NBIRTH is to be padded to."""
        self.learnt_at = 0.0
        self._losses = 0
        self._doubted: set[str] = set()
        self._carried = 0  # the largest size, on this connection
        self._ever_carried = 0
        self._lost_sizes: list[int] = []  # the smallest, in order
        self._topic_strikes: Counter[str] = Counter()

    @property
    def doubtful_size(self) -> int:
        """From here on, what can be sent in a smaller form is."""
        return self._lost_sizes[0] if self._lost_sizes else _NO_LIMIT

    @property
    def refused_size(self) -> int:
        return self._lost_sizes[-1] if len(self._lost_sizes) == STRIKES else _NO_LIMIT

    @property
    def batch_size(self) -> int:
        """Far below a size that failed, since each further failure costs a connection."""
        lost = self.doubtful_size
        return min(max(self._ever_carried, lost // 8, min(lost // 2, _SMALL_BATCH)), lost - 1)

    def is_forbidden(self, topic: str) -> bool:
        return self._topic_strikes[topic] >= STRIKES

    def must_go_alone(self, topic: str, size: int) -> bool:
        return self._losses > 1 and (size > self._carried or topic in self._doubted)

    def connected(self) -> None:
        self._carried = 0

    def passed(self, topic: str, size: int) -> None:
        """A message that went alone."""
        self._doubted.discard(topic)
        self._topic_strikes.pop(topic, None)
        self._carried, self._ever_carried = max(self._carried, size), max(self._ever_carried, size)
        self._lost_sizes = [each for each in self._lost_sizes if each > size]
        if size >= self.size_to_try:
            self.size_to_try = 0

    def lost_among(self, topics: Collection[str]) -> None:
        """The connection ended with messages to these topics unproven."""
        self._doubted.update(topics)
        self._losses += bool(topics)

    def lost_alone(self, topic: str, size: int) -> None:
        """The connection ended between an answered ping and the one after this message."""
        self._doubted.add(topic)
        if size >= self.doubtful_size:
            self._blame_size(size)
            return
        if size <= self._carried:
            self._topic_strikes[topic] += 1
        self.size_to_try = 0 if self.is_forbidden(topic) else size

    def lost_node_birth(self) -> bool:
        """Padded, it bears out the loss before it. Otherwise the broker takes nothing at all."""
        if size := self.size_to_try:
            self.size_to_try = 0
            self._blame_size(size)
            self._blame_size(size)
        return bool(size)

    def _blame_size(self, size: int) -> None:
        self._lost_sizes = sorted([*self._lost_sizes, size])[:STRIKES]
        if self._ever_carried >= size:  # the broker has changed its mind
            self._ever_carried = 0

"""Putting one node's messages in the order of their seq. No I/O and no clock."""

from typing import Generic, TypeVar

T = TypeVar("T")

MOST_HELD = 100
"""Well under half of seq's 256 values, so that early and late can be told apart."""
_BEHIND_FROM = 128


class Sequencer(Generic[T]):
    """One counter serves a node and all its devices [payloads-sequence-num-incrementing]."""

    __slots__ = ("_held", "expected", "held_size", "unreadable")

    def __init__(self) -> None:
        self.restart(None)

    def restart(self, seq: int | None) -> None:
        self.expected = None if seq is None else (seq + 1) % 256
        self._held: dict[int, tuple[T, int]] = {}
        self.held_size = 0
        self.unreadable = 0
        """Malformed messages since the last good one. Each may have used up a number."""

    @property
    def has_gap(self) -> bool:
        return bool(self._held)

    @property
    def is_full(self) -> bool:
        return len(self._held) >= MOST_HELD

    def take(self, seq: int) -> bool:
        """The usual case, quickly: `seq` is next and nothing waits."""
        if seq != self.expected or self._held:
            return False
        self.expected, self.unreadable = (seq + 1) % 256, 0
        return True

    def is_explained(self, seq: int) -> bool:
        """Whether what is missing before `seq` is just the malformed messages."""
        return 0 < self._distance(seq) <= min(self.unreadable, MOST_HELD) and not self._held

    def offer(self, seq: int, item: T, size: int) -> list[T]:
        """The items whose turn has come. An early one is held."""
        seq %= 256
        self.unreadable = 0
        if self._distance(seq):
            self._discard(seq)
            self._held[seq] = item, size
            self.held_size += size
            return []
        due = [item]
        while (seq := (seq + 1) % 256) in self._held:
            due.append(self._held[seq][0])
            self._discard(seq)
        self.expected = seq
        # The count goes on without them, so they were late copies and no new beginning.
        for late in [each for each in self._held if self._distance(each) >= _BEHIND_FROM]:
            self._discard(late)
        return due

    def give_up(self) -> list[T]:
        """Stop waiting for what is missing, and count on from the last held item."""
        order = sorted(self._held, key=self._distance)
        due = [self._held[seq][0] for seq in order]
        if order:
            self.restart(order[-1])
        return due

    def _distance(self, seq: int) -> int:
        return 0 if self.expected is None else (seq - self.expected) % 256

    def _discard(self, seq: int) -> None:
        if seq in self._held:
            self.held_size -= self._held.pop(seq)[1]

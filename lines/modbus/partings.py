"""The reads of a value with its factor that a device will not take. No I/O."""

from collections import Counter

from lines.modbus.plan import Span


class Partings:
    def __init__(self) -> None:
        self._spans: set[Span] = set()
        self._misses: Counter[Span] = Counter()
        self._on_trial: set[Span] = set()
        self._had_second_chance: set[Span] = set()

    def __contains__(self, span: Span) -> bool:
        return span in self._spans or span in self._on_trial

    def __bool__(self) -> bool:
        return bool(self._spans)

    def refused(self, span: Span) -> None:
        self._spans.add(span)

    def ignored(self, read: Span, spans: list[Span], patience: int) -> bool:
        """A read of these spans has never been answered. Gives whether that parts them."""
        self._misses[read] += 1
        if self._misses[read] <= patience:
            return False
        del self._misses[read]
        for span in spans:
            (self._spans if span in self._had_second_chance else self._on_trial).add(span)
        return True

    def end_trial(self) -> bool:
        """The device answers, and may only have been off. Gives whether any pair joins again."""
        if not self._on_trial:
            return False
        self._had_second_chance |= self._on_trial
        self._on_trial.clear()
        return True

    def clear(self) -> None:
        self._spans.clear()

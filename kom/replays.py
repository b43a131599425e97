"""What a message that somebody kept is worth, judged by what KOM has heard before."""

import time
from array import array
from enum import Enum, auto
from typing import NamedTuple

from kom import times

REMEMBERED = 16
"""At least so many of a source's latest live messages are known again."""
MOST_FINGERPRINTS = 2 * REMEMBERED
_SMALLEST_QUEUE = 100
"""Brokers drop what exceeds a session's queue, and no usual one has less room than this."""
_UNREAD = 0
"""Stands for a message whose content was lost."""


class Kept(Enum):
    UNDATED = auto()
    """From before KOM first listened: it may fill a point that has no value."""
    NEWS = auto()
    """Published while KOM was not listening."""
    REPEAT = auto()
    """The last thing that the source said: it gives back what KOM's own outage took."""
    SUPERSEDED = auto()
    """The source has said something else since."""
    RIVAL = auto()
    """Not seen before, and may be earlier or later than the last: a queued one, say."""


class Replay(NamedTuple):
    kind: Kept
    heard_at: float
    """When KOM first heard it, on the monotonic clock."""
    stamp: int | None = None
    """The same as a time stamp, for a repeat."""
    published_after: float = float("inf")
    """For news: no earlier than this, on the monotonic clock."""
    follows_gap: bool = True
    """Whether the source could have spoken unheard since its last message."""

    @property
    def is_known(self) -> bool:
        return self.kind in (Kept.REPEAT, Kept.SUPERSEDED)


def queued() -> Replay:
    """For a message that waited for KOM, and comes in the order in which it was published."""
    return Replay(Kept.NEWS, time.monotonic())


class Moment(NamedTuple):
    monotonic: float
    stamp: int


def this_moment() -> Moment:
    return Moment(time.monotonic(), times.now())


class Source:
    """One topic, or whatever else has one kept message."""

    __slots__ = ("checked_at", "fingerprints", "heard", "kept", "queued", "unheard_since")

    def __init__(self) -> None:
        self.fingerprints = array("q")
        """The kept message, or else the first one; then the latest live ones."""
        self.heard = Moment(float("-inf"), 0)
        self.queued: Moment | None = None
        self.kept: Moment | None = None
        """The same object as `heard` while the last message came from a queue, or was kept."""
        self.checked_at = float("-inf")
        """When its kept message last came."""
        self.unheard_since: float | None = None
        """When KOM last stopped listening to this source alone."""

    def ends_with(self, fingerprint: int) -> bool:
        return bool(self.fingerprints) and self.fingerprints[-1] == fingerprint

    def note(self, fingerprint: int, now: Moment) -> None:
        """A message that came in its turn."""
        self.heard = now
        self.fingerprints.append(fingerprint)
        if len(self.fingerprints) > MOST_FINGERPRINTS:
            self.trim()

    def trim(self) -> None:
        del self.fingerprints[1:-REMEMBERED]

    def note_loss(self, now: Moment) -> None:
        self.note(_UNREAD, now)


class ReplayMemory:
    """One for each line. It outlasts reconnects and reloads, but not the process."""

    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}
        self._gap_start: float | None = None
        """When KOM last stopped listening."""
        self._is_listening = self._is_other_keeper = False
        self._keeper: object = None
        self._queued = 0

    def source(self, name: str) -> Source:
        if (source := self.sources.get(name)) is None:
            source = self.sources[name] = Source()
        return source

    def begin_listening(self, keeper: object = None) -> None:
        """What another keeper, such as a fallback broker, holds may be of any age."""
        self._is_other_keeper = self._keeper not in (None, keeper)
        self._is_listening, self._keeper, self._queued = True, keeper, 0

    def note_queued(self, source: Source, fingerprint: int, now: Moment) -> Replay:
        source.note(fingerprint, now)
        source.queued = now
        self._queued += 1
        return queued()

    def end_listening(self) -> None:
        if self._is_listening:
            self._is_listening, self._gap_start = False, time.monotonic()

    def judge(self, source: Source, fingerprint: int, now: Moment) -> Replay:
        """For the kept message of a source."""
        known = source.fingerprints
        gap_start = max(filter(None, (self._gap_start, source.unheard_since)), default=None)
        checked_at, source.checked_at = source.checked_at, now.monotonic
        is_first = checked_at <= (float("-inf") if gap_start is None else gap_start)
        follows_gap = gap_start is not None and is_first and source.heard.monotonic <= gap_start
        if source.ends_with(fingerprint):
            del known[:-1]
            return Replay(Kept.REPEAT, *source.heard, follows_gap=follows_gap)
        is_unseen = fingerprint not in known
        may_be_older = self._is_other_keeper and source.heard is not source.kept
        if known and (may_be_older or not (is_unseen and follows_gap)):
            source.fingerprints = array("q", (fingerprint, known[-1]))
            may_be_later = gap_start is not None or self._queued >= _SMALLEST_QUEUE
            follows_queue = may_be_later and source.heard is source.queued
            is_rival = is_unseen and is_first and (follows_queue or follows_gap)
            kind = Kept.RIVAL if is_rival else Kept.SUPERSEDED
            return Replay(kind, now.monotonic, follows_gap=follows_gap)
        source.fingerprints = array("q", (fingerprint,))
        source.heard = source.kept = now
        if gap_start is None or self._is_other_keeper:
            return Replay(Kept.UNDATED, now.monotonic)
        return Replay(Kept.NEWS, now.monotonic, published_after=gap_start)

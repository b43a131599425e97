"""What lines and the writer may ask of the store, without importing it."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from kom.values import PointType


class Record(NamedTuple):
    """A sample in an outbox."""

    id: int
    name: str
    type: PointType
    time: int
    value: Any
    """None when invalid."""
    reason: str | None
    is_past: bool = False
    """The device itself gave it as history."""


class TransientRecord(Record):
    """A value that its source calls not worth keeping: forwarded live, and never stored."""

    __slots__ = ()


class KeptValues(Protocol):
    """Small JSON values by key, which outlast a restart."""

    is_complete: bool
    """False while there is a file whose values could not be read yet."""
    on_loaded: list[Callable[[], object]]
    """Called when the file's values have been read, which may be long after the start."""

    def get(self, key: str, default: Any = None) -> Any: ...

    def with_prefix(self, prefix: str) -> dict[str, Any]:
        """The keys come without the prefix."""

    def put(self, key: str, value: Any) -> bool:
        """None removes the key. Returns whether there is a change to save."""

    def is_saved(self, key: str) -> bool:
        """False while a change of this key is not on disk."""


class KeptReceipts(Protocol):
    """Numbers of 64 bits by which a line knows the messages whose values are stored."""

    def __contains__(self, key: int) -> bool: ...

    def add(self, keys: list[int], *, is_own_reason: bool = True) -> None:
        """Without `is_own_reason`, they are stored only along with something else."""

    def clear(self) -> None:
        """The numbers will be used anew, for other messages."""


class KeptOutbox(Protocol):
    """What an uplink still has to deliver, in order."""

    max_size: int
    last_id: int
    added: asyncio.Event
    is_loaded: bool
    marks_history: bool
    """Clear it if the peer cannot tell history: each point's state then follows its history."""
    losses: int
    """Rises whenever records are dropped."""

    @property
    def is_flowing(self) -> bool:
        """Set it while delivering. Records then reach the disk only if they linger."""

    @is_flowing.setter
    def is_flowing(self, is_flowing: bool) -> None: ...

    def __len__(self) -> int: ...

    def follow(self, selector: Callable[[Any], object] | None, *, with_state: bool = False) -> None:
        """Record every change of the points that the selector accepts.

        `with_state` adds each one's state when it is first followed, and an invalid record when it
        no longer is. A peer needs that unless the protocol has births.
        """

    def restate(self) -> None:
        """Record the present state of them all again."""

    def set_aside(self, record: Record, cause: str) -> None:
        """Give up one record that the peer refuses."""

    def add(
        self,
        name: str,
        point_type: PointType,
        time: int,
        value: Any,
        reason: str | None = None,
        is_past: bool = False,
    ) -> None: ...

    async def read(self, after: int, limit: int, up_to: int | None = None) -> list[Record] | None:
        """The next unconfirmed records. None while older ones lie on a disk that cannot be read."""

    def confirm(self, first: int, last: int) -> None:
        """The peer has everything with an id in this range."""


class Keeper(Protocol):
    """The store, as `context.store` offers it."""

    @property
    def table(self) -> Any:
        """The point table. Its type is above this module: `context.table` has it."""

    @property
    def memory(self) -> KeptValues: ...

    @property
    def receipts(self) -> Mapping[str, KeptReceipts]:
        """By line. Empty while nothing keeps samples."""

    @property
    def accepted(self) -> int:
        """Rises with every sample taken, so that a line can tell whether a message fed one."""

    @property
    def error(self) -> str | None:
        """Why nothing reaches the disk at present."""

    @property
    def is_in_use(self) -> bool: ...

    def receipts_of(self, line_name: str) -> KeptReceipts: ...

    def outbox(self, name: str) -> KeptOutbox: ...

    def when_committed(self, callback: Callable[[], object]) -> None:
        """Call back once all taken so far is on disk; or, when the disk fails, without that."""

    def when_safe(
        self, callback: Callable[[], object], messages: int = 1, samples: int = 0
    ) -> None:
        """Call back once all taken so far is on disk or delivered, without hurrying a commit.

        `samples` of them can wait longer, as their source keeps them until the call. When the disk
        has failed for long, the store's `on_failure` decides.
        """

    def owing(self) -> AbstractContextManager[None]:
        """Samples taken inside are followed by `when_safe`, so others do not crowd them out."""

    def hurry_safety(self) -> None:
        """Those who wait in `when_safe` are holding something up."""

    def commit_soon(self) -> None:
        """Without waiting for `commit_interval`."""

    async def committed(self) -> bool:
        """Whether all taken so far is on disk."""

"""The last answer that set a transmitter's relays, which outdates every record made before it."""

import time

from kom import times
from kom.keeping import Keeper
from lines.goco.requests import CHANNELS, Record

_STAMP_RESOLUTION = 1000


class LastSwitching:
    def __init__(self, store: Keeper, key: str) -> None:
        """`key` is where the store keeps its time, since a backlog outlasts a restart."""
        self._store, self._key = store, key
        self._at: float | None = None
        self._relays: list[int] = []

    def note(self, relays: list[int]) -> None:
        self._at, self._relays = time.monotonic(), relays
        self._store.memory.put(self._key, times.now())

    def precedes(self, record: Record, age: int) -> bool:
        """Within the second of the answer, only the relays can show which came first."""
        if self._at is None:
            if (stamp := self._store.memory.get(self._key, None)) is None:
                return True
            self._at = time.monotonic() - max(times.now() - stamp, 0) / 1000
        too_old_by = age - (time.monotonic() - self._at) * 1000
        return too_old_by <= 0 or (too_old_by < _STAMP_RESOLUTION and self._is_shown_by(record))

    def _is_shown_by(self, record: Record) -> bool:
        modules = range(1, len(self._relays) // CHANNELS["do"] + 1)
        shown = [state for number in modules for state in record.modules.get(("do", number), ())]
        return bool(shown) and shown == self._relays

"""Knowing a message again whose values are stored already.

A line commits the values, then acknowledges. Killed between the two, it gets the message once more.
A receipt is committed together with the values, so it is there exactly when they are.
"""

from array import array
from typing import TYPE_CHECKING

from kom.store.agenda import Agenda
from kom.store.parts import Part

if TYPE_CHECKING:  # SQLite is imported only when there is something to keep
    from kom.store.database import OpenFile

KEPT = 10_000
"""For each line. Well under MQTT's 65,535 packet ids, so that an id used anew is never mistaken."""
_Batch = tuple["array[int]", int]


class Receipts(Part):
    """Each is a number of 64 bits that the line derives from the message."""

    def __init__(self, agenda: Agenda, line: str) -> None:
        self._agenda, self._line = agenda, line
        self._known: set[int] = set()
        self._older: set[int] = set()
        self._new = array("Q")
        self._since_pruning = KEPT
        self._clearings = self._cleared = 0
        """How often it has been cleared, and up to which of those the disk has followed."""

    def __contains__(self, key: int) -> bool:
        return key in self._known or key in self._older

    def add(self, keys: list[int], *, is_own_reason: bool = True) -> None:
        if len(self._known) >= KEPT:
            self._known, self._older = set(), self._known
        self._known.update(keys)
        self._new.extend(keys)
        del self._new[:-KEPT]
        if is_own_reason:
            self._agenda.touch_state()

    def clear(self) -> None:
        if self._known or self._older:
            self._known, self._older, self._new = set(), set(), array("Q")
            self._clearings += 1
            self._agenda.touch_state()
            self._agenda.commit_soon()

    def load(self, disk: "OpenFile") -> set[int]:
        rows = disk.sql.execute("SELECT keys FROM receipts WHERE line = ?", (self._line,))
        return {key for (blob,) in rows for key in array("Q", blob)}

    def loaded(self, found: set[int]) -> None:
        if self._cleared == self._clearings:
            self._older |= found

    def take(self) -> _Batch:
        new, self._new = self._new, array("Q")
        return new, self._clearings

    def put_back(self, taken: _Batch) -> None:
        if taken[1] == self._clearings:
            self._new[:0] = taken[0]

    def written(self, taken: _Batch, outcome: None) -> None:
        self._cleared = taken[1]

    def write(self, disk: "OpenFile", taken: _Batch) -> None:
        batch, clearings = taken
        if clearings != self._cleared:
            disk.sql.execute("DELETE FROM receipts WHERE line = ?", (self._line,))
        if not batch:
            return
        disk.sql.execute("INSERT INTO receipts VALUES (NULL, ?, ?)", (self._line, batch.tobytes()))
        self._since_pruning += len(batch)
        if self._since_pruning >= KEPT // 4:
            self._since_pruning = 0
            disk.sql.execute(
                "DELETE FROM receipts WHERE id IN (SELECT id FROM (SELECT id, length(keys) AS own,"
                " sum(length(keys)) OVER (ORDER BY id DESC) AS total FROM receipts WHERE line = ?)"
                " WHERE total - own >= ?)",
                (self._line, 8 * KEPT),
            )

"""Priority holds. They belong to a point's name, so they outlast the point and the process."""

from kom.errors import WriteFailed, WriteHeld
from kom.keeping import Keeper

CLEAR_HOLD, STRONGEST, WEAKEST = 0, 1, 16
_KEY = "hold/"


class Holds:
    def __init__(self, store: Keeper) -> None:
        self._store = store

    def get(self, name: str) -> int | None:
        priority: int | None = self._store.memory.get(_KEY + name)
        return priority

    def all(self) -> dict[str, int]:
        return self._store.memory.with_prefix(_KEY)

    def put(self, name: str, priority: int | None) -> None:
        if self._store.memory.put(_KEY + name, priority):
            self._store.commit_soon()

    def is_saved(self, name: str) -> bool:
        return self._store.memory.is_saved(_KEY + name)

    def check(self, name: str, priority: int | None) -> None:
        """Raises unless a write at this priority may pass. An unknown hold counts as strongest."""
        hold = self.get(name)
        check_against(name, priority, hold)
        if not self._store.memory.is_complete and is_outranked(priority, hold or STRONGEST):
            raise WriteFailed(
                f"{name} was not written: it may be held, and the store cannot be read"
                f" ({self._store.error}); until it can, only priority {STRONGEST} passes"
            )


def is_outranked(priority: int | None, hold: int | None) -> bool:
    return hold is not None and (WEAKEST if priority is None else priority) > hold


def check_against(name: str, priority: int | None, hold: int | None) -> None:
    if is_outranked(priority, hold):
        asked = priority or WEAKEST
        raise WriteHeld(f"{name} is held at priority {hold}, which is stronger than {asked}")

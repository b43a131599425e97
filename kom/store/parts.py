"""What takes part in a commit, and the simplest such part: small values by key."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import orjson

if TYPE_CHECKING:  # SQLite is imported only when there is something to keep
    from kom.store.database import OpenFile

log = logging.getLogger("store")


class Part(ABC):
    """`load` and `write` run in the store's thread, the others on the loop."""

    @abstractmethod
    def load(self, disk: "OpenFile") -> Any:
        """Whenever the file has been opened, which after damage is a new, empty one."""

    @abstractmethod
    def loaded(self, found: Any) -> None: ...

    @abstractmethod
    def take(self) -> Any:
        """Hand over what is to be written."""

    @abstractmethod
    def write(self, disk: "OpenFile", batch: Any) -> Any: ...

    @abstractmethod
    def put_back(self, batch: Any) -> None:
        """The commit has failed."""

    def written(self, batch: Any, outcome: Any) -> None:  # noqa: B027 - optional
        """The commit has succeeded."""


class Memory(Part):
    """JSON values by key, all of them held in memory too."""

    def __init__(self, touch: Callable[[], None]) -> None:
        self.is_complete = True
        """False while there is a file whose values could not be read yet."""
        self.on_loaded: list[Callable[[], object]] = []
        self._touch = touch
        self._values: dict[str, Any] = {}
        self._changed: set[str] = set()
        self._being_written: set[str] = set()

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def with_prefix(self, prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in self._values.items() if k.startswith(prefix)}

    def put(self, key: str, value: Any) -> bool:
        """None removes the key. Returns whether there is a change to save."""
        is_known = self.is_complete or key in self._changed  # an unread file may hold any key
        if is_known and value == self._values.get(key):
            return False
        if value is None:
            self._values.pop(key, None)
        else:
            self._values[key] = value
        self._changed.add(key)
        self._touch()
        return True

    def is_saved(self, key: str) -> bool:
        return key not in self._changed and key not in self._being_written

    def file_lost(self) -> None:
        self._changed.update(self._values)

    def load(self, disk: "OpenFile") -> list[tuple[str, bytes]]:
        return disk.sql.execute("SELECT key, value FROM state").fetchall()

    def loaded(self, found: Iterable[tuple[str, bytes | str]]) -> None:
        """What has been changed or removed meanwhile wins over the file."""
        kept = dict(_decoded(found))
        self._changed.update(k for k, v in self._values.items() if k not in kept or kept[k] != v)
        news = {k: v for k, v in kept.items() if k not in self._changed and k not in self._values}
        self._values |= news
        if news or not self.is_complete:
            self.is_complete = True
            for callback in self.on_loaded.copy():
                try:
                    callback()
                except Exception:
                    log.exception("the stored state could not be applied")

    def take(self) -> dict[str, Any]:
        changed = self._being_written = self._changed
        self._changed = set()
        return {k: orjson.dumps(self._values[k]) if k in self._values else None for k in changed}

    def write(self, disk: "OpenFile", batch: dict[str, Any]) -> None:
        for key, value in batch.items():
            if value is None:
                disk.sql.execute("DELETE FROM state WHERE key = ?", (key,))
            else:
                disk.sql.execute("REPLACE INTO state VALUES (?, ?)", (key, value))

    def put_back(self, batch: dict[str, Any]) -> None:
        self._changed.update(batch)
        self._being_written = set()

    def written(self, batch: dict[str, Any], outcome: None) -> None:
        self._being_written = set()


def _decoded(rows: Iterable[tuple[str, bytes | str]]) -> Iterator[tuple[str, Any]]:
    for key, text in rows:
        try:
            yield key, orjson.loads(text)
        except orjson.JSONDecodeError:
            log.error("the stored value of %r is damaged, and is ignored", key)

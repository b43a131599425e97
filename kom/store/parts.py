"""What takes part in a commit, and the simplest such part: small values by key."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import orjson

if TYPE_CHECKING:
    from kom.store.disk import Disk
    from kom.store.store import Store


class Part(ABC):
    """`load` and `write` run in the store's thread, the others on the loop."""

    @abstractmethod
    def load(self, disk: "Disk") -> Any:
        """Whenever the file has been opened, which after damage is a new, empty one."""

    @abstractmethod
    def loaded(self, found: Any) -> None: ...

    @abstractmethod
    def take(self) -> Any:
        """Hand over what is to be written."""

    @abstractmethod
    def write(self, disk: "Disk", batch: Any) -> Any: ...

    @abstractmethod
    def put_back(self, batch: Any) -> None:
        """The commit has failed."""

    def written(self, batch: Any, outcome: Any) -> None:  # noqa: B027 - optional
        """The commit has succeeded."""


class Memory(Part):
    """JSON values by key, all of them held in memory too."""

    def __init__(self, store: "Store") -> None:
        self._store = store
        self._values: dict[str, Any] = {}
        self._changed: set[str] = set()

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def with_prefix(self, prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in self._values.items() if k.startswith(prefix)}

    def put(self, key: str, value: Any) -> bool:
        """None removes the key. Returns whether anything has changed."""
        if value == self._values.get(key):
            return False
        if value is None:
            del self._values[key]
        else:
            self._values[key] = value
        self._changed.add(key)
        self._store.touch()
        return True

    def load(self, disk: "Disk") -> dict[str, Any]:
        return {k: orjson.loads(v) for k, v in disk.sql.execute("SELECT key, value FROM state")}

    def loaded(self, found: dict[str, Any]) -> None:
        self._changed.update(self._values.keys() - found.keys())
        self._values = {k: v for k, v in found.items() if k not in self._changed} | self._values

    def take(self) -> dict[str, Any]:
        changed, self._changed = self._changed, set()
        return {k: orjson.dumps(self._values[k]) if k in self._values else None for k in changed}

    def write(self, disk: "Disk", batch: dict[str, Any]) -> None:
        for key, value in batch.items():
            if value is None:
                disk.sql.execute("DELETE FROM state WHERE key = ?", (key,))
            else:
                disk.sql.execute("REPLACE INTO state VALUES (?, ?)", (key, value))

    def put_back(self, batch: dict[str, Any]) -> None:
        self._changed.update(batch)

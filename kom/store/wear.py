"""How much the store writes to the flash, by the kernel's own count."""

import threading
import time
from contextlib import suppress
from pathlib import Path

_DAY = 86400
_SHORTEST_SPAN = 10.0


class Wear:
    def __init__(self) -> None:
        self._counts: Path | None = None
        self._since, self._before = time.monotonic(), 0

    def attach(self) -> None:
        """In the store's thread."""
        self._counts = Path(f"/proc/self/task/{threading.get_native_id()}/io")

    def begin(self) -> None:
        """What the start has written says nothing of a day."""
        self._since, self._before = time.monotonic(), self.bytes_written or 0

    @property
    def bytes_written(self) -> int | None:
        """None on a kernel that does not count."""
        if self._counts is None:
            return 0
        with suppress(OSError, KeyError):
            rows = self._counts.read_text().splitlines()
            return int(dict(row.split(": ") for row in rows)["write_bytes"])
        return None

    @property
    def bytes_a_day(self) -> int | None:
        if (written := self.bytes_written) is None:
            return None
        span = max(time.monotonic() - self._since, _SHORTEST_SPAN)
        return round((written - self._before) * _DAY / span)

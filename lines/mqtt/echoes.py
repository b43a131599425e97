"""Knowing KOM's own publications when the broker brings them back."""

import time

REMEMBERED_FOR = 60.0
"""Seconds on a connection. A broker that has not echoed by then is not going to."""
_MOST = 10_000


class Echoes:
    def __init__(self) -> None:
        self.awaited: dict[tuple[str, int], tuple[int, float]] = {}
        """By topic and fingerprint: how many copies, and until when. Oldest first."""

    def expect(self, topic: str, payload: bytes) -> None:
        key = topic, hash(payload)
        count, _ = self.awaited.pop(key, (0, 0.0))
        self.awaited[key] = count + 1, time.monotonic() + REMEMBERED_FOR
        if len(self.awaited) > _MOST:
            del self.awaited[next(iter(self.awaited))]

    def renew(self) -> None:
        """On a resumed session, which may have kept the echoes through the outage."""
        until = time.monotonic() + REMEMBERED_FOR
        self.awaited = {key: (count, until) for key, (count, _) in self.awaited.items()}

    def expire(self) -> None:
        now = time.monotonic()
        while self.awaited and next(iter(self.awaited.values()))[1] <= now:
            del self.awaited[next(iter(self.awaited))]

    def is_own(self, topic: str, payload: bytes, *, is_shared: bool) -> bool:
        """On a topic where the device speaks too, its confirmation looks just like the echo.

        So there each publication explains one message. Elsewhere it explains every copy.
        """
        key = topic, hash(payload)
        if key not in self.awaited:
            return False
        if is_shared:
            count, until = self.awaited[key]
            self.awaited[key] = count - 1, until
            if count == 1:
                del self.awaited[key]
        return True

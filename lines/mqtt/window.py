"""Holding acknowledgements back for a shared commit, without making the broker wait for them.

A broker sends only so many QoS 1 and 2 messages ahead, and MQTT 3.1.1 does not say how many. So KOM
assumes the usual window, and learns of a smaller one when messages turn out to have been waiting.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from kom.errors import KomError

USUAL_WINDOW = 20
"""Mosquitto's default. Those of other brokers are larger."""
_SILENCE, _LONG_SILENCE = 0.5, 2.0
"""Before a hurried commit. The long one is for traffic that has lately proved to be just slow."""
_TRUSTED_FOR = 3600.0
_SLOW_FOR = 60.0


class Window:
    def __init__(
        self, hurry: Callable[[], None], round_trip: Callable[[], Awaitable[None]]
    ) -> None:
        self._hurry, self._round_trip = hurry, round_trip
        self._held = self._arrived = 0
        self._silence: asyncio.TimerHandle | None = None
        self._probe: asyncio.Task[None] | None = None
        self.reset()

    def reset(self) -> None:
        """For a new connection."""
        self._size, self._size_until = USUAL_WINDOW, 0.0
        self._most_held, self._was_silent = 0, False
        self._slow_until = 0.0
        self._suspected: int | None = None

    @property
    def is_holding(self) -> bool:
        return self._held > 0

    @property
    def is_nearly_full(self) -> bool:
        return self._held >= 0.9 * self._size

    def hold(self, messages: int) -> None:
        self._held += messages
        self._arrived += messages
        is_untried, self._most_held = (
            self._held >= self._most_held,
            max(self._most_held, self._held),
        )
        now = time.monotonic()
        if now > self._size_until or self._held > self._size:
            self._size = USUAL_WINDOW
        if self._silence is not None:
            self._silence.cancel()
        self._suspected = None
        if is_untried and not self.is_nearly_full:
            self._suspected = self._held
            patience = _SILENCE if now > self._slow_until else _LONG_SILENCE
            self._silence = asyncio.get_running_loop().call_later(patience, self._on_silence)

    def release(self, messages: int) -> None:
        """Call it after the acknowledgements have been let go."""
        self._held -= messages
        if not self._held and self._suspected is not None and self._is_worth_a_ping:
            self._probe = asyncio.create_task(self._learn(self._suspected))
        if not self._held:
            self._suspected, self._was_silent = None, False

    @property
    def _is_worth_a_ping(self) -> bool:
        is_free = self._probe is None or self._probe.done()
        return is_free and (self._was_silent or time.monotonic() <= self._slow_until)

    def _on_silence(self) -> None:
        if self._held:
            self._was_silent = True
            self._hurry()

    async def _learn(self, held: int) -> None:
        """What comes before the answer to a ping behind the acknowledgements has been waiting."""
        before = self._arrived
        with suppress(KomError):
            await self._round_trip()
            if self._arrived - before >= min(held, 2):
                self._size, self._size_until = held, time.monotonic() + _TRUSTED_FOR
                if self._held:
                    self._hurry()
            elif time.monotonic() > self._slow_until:
                self._slow_until = time.monotonic() + _SLOW_FOR

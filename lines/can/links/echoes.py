"""Knowing KOM's own frames when an adapter hands them back like any other."""

import asyncio
from collections import deque

from lines.can.frames import Frame
from lines.can.settings import CanLineConfig

ECHO_WITHIN = 0.25
_ALWAYS_ECHO = ("udp_multicast",)
_MAY_ECHO = ("slcan", "serial")


class Echoes:
    """Each frame sent accounts for one identical frame received soon after it."""

    def __init__(self, config: CanLineConfig) -> None:
        self._is_certain = config.echo or config.interface in _ALWAYS_ECHO
        is_possible = self._is_certain or config.interface in _MAY_ECHO
        self._is_possible = is_possible and config.echo is not False
        self.expected: deque[tuple[Frame, int]] = deque()
        self._sent = 0
        self._loop = asyncio.get_running_loop()
        self._evidence = 0
        """Frames that have come back, less those that have not."""

    def expect(self, frame: Frame) -> None:
        if self._is_possible:
            self._sent += 1
            self.expected.append((frame, self._sent))
            # In two halves, so that a loop that has stood still reads before it concludes.
            self._loop.call_later(
                ECHO_WITHIN / 2, self._loop.call_later, ECHO_WITHIN / 2, self._expire, self._sent
            )

    def cancel(self, frame: Frame) -> None:
        """The frame that was expected last has not been sent after all."""
        if self.expected and self.expected[-1][0] == frame:
            self.expected.pop()

    def without_own(self, frames: list[Frame]) -> list[Frame]:
        candidates = {frame for frame, _ in self.expected}
        return [frame for frame in frames if frame not in candidates or not self._is_own(frame)]

    def _expire(self, number: int) -> None:
        while self.expected and self.expected[0][1] <= number:
            self.expected.popleft()
            self._evidence -= 1

    def _is_own(self, frame: Frame) -> bool:
        for entry in self.expected:
            if entry[0] == frame:
                self.expected.remove(entry)
                is_own = self._is_certain or self._evidence >= 0
                self._evidence += 1
                return is_own
        return False

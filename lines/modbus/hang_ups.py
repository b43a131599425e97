"""What a peer's closing of connections says about the next one. No I/O."""

import math

from lines.modbus.settings import ModbusLineConfig

_SHORTEST_IDLE_LIMIT = 0.5
"""A connection that ends sooner after its last reply did not end for being idle."""


class HangUps:
    """Times are those of the loop's clock."""

    def __init__(self, config: ModbusLineConfig) -> None:
        self._longest = config.max_reconnect_delay
        self._interval = min(config.reconnect_delay, self._longest)
        self.requests: int | None = None
        """Those that the peer took on the last connection that it closed."""
        self._is_habit = False
        self._idle_limit = math.inf
        self.check_at = math.inf
        """When to connect without work, as a peer that has died looks like one that hung up."""

    def on_closed(self, opened_at: float, requests: int, idle: float) -> None:
        if requests:
            self._is_habit, self.requests = requests == self.requests, requests
        self._idle_limit = idle if idle >= _SHORTEST_IDLE_LIMIT else math.inf
        self.check_at = opened_at + self._interval

    def on_opened(self) -> None:
        self.check_at = math.inf

    def on_checked(self) -> None:
        self._interval = min(2 * self._interval, self._longest)

    def is_certain(self, requests: int) -> bool:
        """Whether the last two connections both ended after this many requests."""
        return self._is_habit and requests == self.requests

    def is_imminent(self, requests: int, idle: float) -> bool:
        """Whether a connection has reached the use or the idle time at which the last ended."""
        return requests == self.requests or 0.9 <= idle / self._idle_limit <= 1.1

"""Telling where the messages that a resumed session had queued end, which MQTT does not mark.

A broker sends a window of them, and one more for each acknowledgement. So we go in rounds, each
closed by an answer that the broker sends behind them: first the SUBACK, then PINGRESPs. A round's
size is what the broker had in flight when it answered. While a backlog lasts, that is its window.
"""

# Live traffic may leave no round empty, but it does not keep the window full.
_SLACK_ROUNDS = 3
MAX_ROUNDS = 10_000


class CatchUp:
    """`arrived` counts the messages of QoS 1 and 2, and `settled` those we have acknowledged."""

    def __init__(self, is_active: bool = False, settled: int = 0) -> None:
        self.is_active = is_active
        self.is_round_open = is_active
        self.rounds = 0
        self._settled_before_round = settled
        self._window = 0
        self._slack_rounds = 0

    def is_stalled(self, settled: int) -> bool:
        """Whether we have made no room since the broker last sent all that it could.

        A message that comes nevertheless was not waiting.
        """
        return not self.is_round_open and self.rounds > 1 and settled <= self._settled_before_round

    def open_round(self, settled: int) -> None:
        self.is_round_open = True
        self._settled_before_round = settled

    def close_round(self, arrived: int) -> None:
        size = arrived - self._settled_before_round
        self._slack_rounds = self._slack_rounds + 1 if size < self._window else 0
        if self.rounds:  # The first also has what the last connection left unfinished.
            self._window = max(self._window, size)
        self.rounds += 1
        self.is_round_open = False
        if size <= 0 or self._slack_rounds >= _SLACK_ROUNDS or self.rounds >= MAX_ROUNDS:
            self.is_active = False

"""What KOM has written into one frame. It outlasts the frame's station and the link."""

from kom.keeping import Keeper
from lines.can.model import FrameConfig
from lines.can.signals import Signal

_J1939_PRIORITY = 7 << 26


def frame_key(config: FrameConfig) -> int:
    return config.send_id if config.pgn is None else config.send_id & ~_J1939_PRIORITY


class OwnWrites:
    """Only that a signal was written outlasts a restart: an old command is never sent again."""

    def __init__(self, store: Keeper, line_name: str, frame: int) -> None:
        self._store = store
        self._prefix = f"can-written/{line_name}/{frame:x}/"
        self.patterns: dict[Signal, int] = {}

    def keep(self, signal: Signal, pattern: int) -> None:
        self._mark(signal)
        self.patterns[signal] = pattern

    def lose(self, signal: Signal) -> None:
        """It counts as written, with a value that is not known."""
        self._mark(signal)
        self.patterns.pop(signal, None)

    def may_include(self, signal: Signal) -> bool:
        memory = self._store.memory
        return bool(memory.get(self._key(signal))) or not memory.is_complete

    def _mark(self, signal: Signal) -> None:
        if self._store.memory.put(self._key(signal), True):
            self._store.commit_soon()

    def _key(self, signal: Signal) -> str:
        page = "".join(f" {bits}={min(patterns)}" for bits, patterns in signal.conditions)
        return f"{self._prefix}{signal.bits}{page}"

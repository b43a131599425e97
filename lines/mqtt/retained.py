"""What a message with the RETAIN flag is worth."""

from kom.replays import Moment, Replay, ReplayMemory, Source

_OVERLAP = 10.0
"""Seconds within which overlapping filters may bring one retained message several times."""


class Retained:
    def __init__(self) -> None:
        self.memory = ReplayMemory()
        self._flagged: dict[Source, tuple[int, float]] = {}
        """The last one of each topic, since the last subscription."""

    def expect_again(self) -> None:
        """A subscription is on its way."""
        self._flagged.clear()

    def forget(self, topic: str) -> None:
        self._flagged.pop(self.memory.sources.pop(topic), None)

    def judge(self, source: Source, payload: bytes, now: Moment) -> Replay | None:
        """None for a live message, on which some brokers leave the flag (against MQTT-3.3.1-9)."""
        fingerprint = hash(payload)
        last, when = self._flagged.get(source, (None, float("-inf")))
        self._flagged[source] = fingerprint, now.monotonic
        is_second = last is not None and source.heard.monotonic <= when
        if is_second and (fingerprint != last or now.monotonic - when > _OVERLAP):
            source.note(fingerprint, now)
            return None
        return self.memory.judge(source, fingerprint, now)

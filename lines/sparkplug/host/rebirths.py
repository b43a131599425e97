"""Asking nodes for a new birth, no more often than they can bear."""

import asyncio
from dataclasses import dataclass

from kom import times
from lines.mqtt.formats import FormatContext
from lines.mqtt.settings import MqttLineConfig
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.schema import Payload
from lines.sparkplug.topics import REBIRTH, SourceId

_RETRY_WHEN_BUSY = 0.1


@dataclass(slots=True)
class _Pause:
    timer: asyncio.TimerHandle
    is_routine: bool
    wanted_again: str | None = None


class Rebirths:
    """A request made during a node's cool-down is sent at its end, unless a birth comes first."""

    def __init__(self, context: FormatContext[MqttLineConfig]) -> None:
        self._context = context
        self._too_early: dict[SourceId, str] = {}
        self._pauses: dict[SourceId, _Pause] = {}

    def request(self, node: SourceId, cause: str, *, is_routine: bool = False) -> None:
        context = self._context
        if not context.is_connected():  # our STATE must be the first thing published
            if not is_routine:
                self._too_early[node] = cause
            return
        if pause := self._pauses.get(node):
            pause.wanted_again = cause
            return
        # By name, with its datatype, and without seq [operational-behavior-data-commands-*].
        payload = Payload(timestamp=times.now())
        payload.metrics.add(name=REBIRTH, datatype=DataType.BOOLEAN, boolean_value=True)
        topic, data = node.topic("CMD"), payload.SerializeToString()
        was_taken = context.client.publish_nowait(topic, data)
        if was_taken:
            self._context.expect_echo(topic, data)
            context.counters["rebirth_requests"] += 1
            context.log.info("asked %s for a new birth: %s", node, cause)
        delay = context.config.rebirth_cooldown if was_taken else _RETRY_WHEN_BUSY
        timer = asyncio.get_running_loop().call_later(delay, self._end_pause, node)
        self._pauses[node] = _Pause(timer, is_routine, None if was_taken else cause)

    def on_link_up(self) -> None:
        early, self._too_early = self._too_early, {}
        for node, cause in early.items():
            if node not in self._pauses:
                self.request(node, cause)

    def is_pausing(self, node: SourceId) -> bool:
        return node in self._pauses

    def on_birth(self, node: SourceId) -> None:
        self._too_early.pop(node, None)
        if pause := self._pauses.get(node):
            pause.wanted_again = None
            if pause.is_routine:  # no fault led to it, so the next fault need not wait
                self._pauses.pop(node).timer.cancel()

    def forget(self) -> None:
        for pause in self._pauses.values():
            pause.timer.cancel()
        self._pauses.clear()
        self._too_early.clear()

    def _end_pause(self, node: SourceId) -> None:
        if cause := self._pauses.pop(node).wanted_again:
            self.request(node, cause)

"""Publishing at QoS 0 with proof: a message has arrived once a ping sent after it is answered."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from kom.keeping import Record
from lines.mqtt.client import MqttClient
from lines.sparkplug.edge.refusals import Refusals

_MOST_UNPROVEN = 20
"""Batches sent and not yet known to have arrived."""


class Sender:
    """For one connection. The client's `reply_timeout` ends every wait here."""

    def __init__(
        self, client: MqttClient, refusals: Refusals, confirm: Callable[[int, int], None]
    ) -> None:
        self._client, self._refusals, self._confirm = client, refusals, confirm
        self._sent = 0
        self._unproven_topics: dict[str, int] = {}
        """With the number of the last message to each."""
        self._unproven_ids: deque[tuple[int, int]] = deque()
        self._wants_proof, self._proving = asyncio.Event(), asyncio.Lock()
        self._alone: tuple[str, int] | None = None
        refusals.connected()

    async def publish(self, topic: str, payload: bytes, earlier: list[Record]) -> None:
        """`earlier` are published records of a batch that is not finished."""
        size = len(topic.encode()) + len(payload)
        goes_alone = self._refusals.must_go_alone(topic, size)
        if goes_alone:
            # If this message ends the connection, those before it are not sent again.
            self._unproven_ids += ((record.id, record.id) for record in earlier if record.id)
            earlier.clear()
            if self._sent:  # otherwise the broker has only just answered the subscriptions
                await self._prove()
            self._alone = topic, size
        self._sent += 1
        self._unproven_topics[topic] = self._sent
        await self._client.publish(topic, payload)
        if goes_alone:
            await self._prove()
            self._alone = None
            self._refusals.passed(topic, size)

    async def confirm_when_proven(self, first: int, last: int) -> None:
        """All records in this range of ids have been published."""
        self._unproven_ids.append((first, last))
        self._wants_proof.set()
        if len(self._unproven_ids) > _MOST_UNPROVEN:
            await self._prove()

    async def keep_proving(self) -> NoReturn:
        while True:
            await self._wants_proof.wait()
            await self._prove()

    async def _prove(self) -> None:
        async with self._proving:
            self._wants_proof.clear()
            sent, batches = self._sent, len(self._unproven_ids)
            await self._client.round_trip()
            self._unproven_topics = {t: n for t, n in self._unproven_topics.items() if n > sent}
            for _ in range(batches):
                self._confirm(*self._unproven_ids.popleft())

    def note_loss(self) -> bool:
        """The connection has ended, and not at our wish. Returns whether a message is suspected."""
        refusals = self._refusals
        if self._alone is None:
            refusals.lost_among(self._unproven_topics)
            return False
        refusals.learnt_at = time.monotonic()
        if self._sent == 1:
            return refusals.lost_node_birth()
        refusals.lost_alone(*self._alone)
        return True

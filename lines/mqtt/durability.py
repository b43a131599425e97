"""Acknowledging a message only once its values are safe, and storing them only once."""

import asyncio
import random
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from zlib import crc32

from kom.keeping import Keeper
from lines.mqtt.client import DUP, Message, MqttClient
from lines.mqtt.window import Window

_ID_RESERVE = 2000
_DISK_PATIENCE = 0.5
_packet_id, _flags = itemgetter(2), itemgetter(3)


class Durability:
    def __init__(
        self, store: Keeper, line: str, client: MqttClient, is_persistent: bool = False
    ) -> None:
        self._is_persistent = is_persistent
        self._store, self._client = store, client
        self._line = line
        self._key = f"session/{line}"
        self.window = Window(store.hurry_safety, client.round_trip)
        self._is_restored = False
        self._reserved_from: int | None = None

    def apply(self, messages: list[Message], apply: Callable[[list[Message]], None]) -> None:
        store = self._store
        receipts = store.receipts.get(self._line)
        reliable = [] if receipts is None else list(filter(_packet_id, messages))
        if receipts is None or not reliable:
            apply(messages)
            return
        accepted, keys = store.accepted, list(map(_receipt, reliable))
        pairs = zip(reliable, keys, strict=True)
        copies = {
            id(message) for message, key in pairs if key in receipts and _flags(message) & DUP
        }
        for run in [[message] for message in messages] if copies else [messages]:
            # A copy is live again, but stored already.
            with store.table.transient(id(run[0]) in copies), store.owing():
                apply(run)
        if store.accepted != accepted or self.window.is_holding:
            receipts.add(keys, is_own_reason=False)
            # Acknowledgements leave in order, so holding the first holds them all.
            ticket, count = self._client.defer(reliable[0]), len(reliable)

            def release() -> None:
                ticket.release()
                self.window.release(count)

            is_kept = count == len(messages) and self._is_persistent
            self.window.hold(count)
            store.when_safe(release, count, store.accepted - accepted if is_kept else 0)
            if self.window.is_nearly_full:
                store.hurry_safety()

    def on_connected(self, session_present: bool) -> None:
        """A new session numbers its messages from the start, and has no copies to send."""
        self.window.reset()
        if not session_present and (receipts := self._store.receipts.get(self._line)) is not None:
            receipts.clear()

    def restore_session(self) -> None:
        """Before the first connection. Unfinished publications are commands: none comes back."""
        if not self._is_restored and (saved := self._store.memory.get(self._key)):
            state = self._client.state
            state.subscribed.update(saved["subscribed"])
            state.last_packet_id = saved["last_packet_id"]
            state.abandoned.update(saved.get("abandoned", ()))
        self._is_restored = True

    def save_session(self) -> None:
        """Where there is a store anyway: stale filters can then be ended after a restart."""
        if self._store.is_in_use:
            self._save((self._store.memory.get(self._key) or {}).get("last_packet_id", 0))

    async def reserve_packet_id(self) -> None:
        """The broker would take a new QoS 2 message under an unfinished id for a copy."""
        last = self._client.state.last_packet_id
        if self._reserved_from is None or (last - self._reserved_from) % 65535 >= _ID_RESERVE // 2:
            self._save((last + _ID_RESERVE) % 65535)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._store.committed(), _DISK_PATIENCE)
            if not self._store.memory.is_saved(self._key):
                # The next start begins where this one did, so get far away from there.
                last = (last + random.randrange(5 * _ID_RESERVE, 30 * _ID_RESERVE)) % 65535
                self._client.state.last_packet_id = last
                self._save((last + _ID_RESERVE) % 65535)
            self._reserved_from = last

    def _save(self, last_packet_id: int) -> None:
        state = self._client.state
        saved = {"subscribed": sorted(state.subscribed), "last_packet_id": last_packet_id}
        if state.abandoned:
            saved["abandoned"] = sorted(state.abandoned)
        self._store.memory.put(self._key, saved)


def _receipt(message: Message) -> int:
    topic, payload, packet_id, _ = message
    return packet_id << 48 | (len(payload) & 0xFFFF) << 32 | crc32(payload, crc32(topic.encode()))

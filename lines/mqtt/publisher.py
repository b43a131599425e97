"""`protocol: mqtt-publish`: points as plain JSON, for a site that has no Sparkplug."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from kom.keeping import Record
from kom.line import LineContext
from kom.table import glob_selector
from kom.uplink import Commands, chosen_points
from lines.mqtt.client import Endpoint, Message, Will, check_topic
from lines.mqtt.publishing.desk import CommandDesk
from lines.mqtt.publishing.groups import Groups
from lines.mqtt.publishing.layout import Layout
from lines.mqtt.publishing.messages import Messages
from lines.mqtt.publishing.orders import SeenIds
from lines.mqtt.publishing.settings import PublisherConfig as PublisherConfig
from lines.mqtt.publishing.topics import filter_of
from lines.mqtt.sender import Sender
from lines.mqtt.uplink_line import UplinkLine

_MOST_RESULTS_WAITING = 1000


class PublisherLine(UplinkLine[PublisherConfig]):
    """Strictly in order, the backlog first: a plain subscriber takes the last message for now."""

    line_settings = PublisherConfig
    live_settings = UplinkLine.live_settings | {
        *("publish", "topic", "retain", "payload", "max_message_size"),
        *("writable", "command_priority", "command_max_age"),
    }

    def __init__(self, name: str, config: PublisherConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        store = context.store
        self._messages = Messages(config, self.table)
        self._layout = Layout(f"published/{name}", store.memory, self.outbox)
        self._groups: Groups | None = None
        if config.is_grouped:
            groups = Groups(self.outbox, self.next_records, lambda: self._messages, self.set_aside)
            self._groups, self.sender = groups, Sender(groups, groups.set_aside, has_samples=True)
        self._results: deque[tuple[str, bytes]] = deque(maxlen=_MOST_RESULTS_WAITING)
        seen = SeenIds(f"commands/{name}", store.memory)
        self._desk = CommandDesk(
            lambda: self.config, self.table, store, Commands(self), seen, self._reply
        )

    @classmethod
    def references(cls, config: Any) -> Iterable[tuple[str, str]]:
        return chosen_points(config, "publish", "writable")

    def compile(self) -> None:
        super().compile()
        config = self.config
        self._messages = Messages(config, self.table)
        template = config.payload
        self.outbox.marks_history = template is None or "{historical}" in template
        self.outbox.follow(glob_selector(*config.publish), with_state=True)
        # The session is clean, so no broker queues commands for us while we are away.
        wanted = {filter_of(config.command_topic): 1} if config.writable else {}
        self.client.set_subscriptions(wanted, required=False)
        if self.connected:
            self._layout.adopt(self.config, self.table)

    def make_will(self, endpoint: Endpoint) -> Will:
        return Will(self.config.status_topic, b"offline", qos=1, retain=True)

    def before_disconnect(self) -> None:
        self.stop_delivering()
        self.client.publish_nowait(self.config.status_topic, b"offline", qos=1, retain=True)

    async def deliver(self) -> None:
        await self.client.publish(self.config.status_topic, b"online", qos=1, retain=True)
        self.sender.witness = self.config.status_topic, b"online", True
        self._send_results()
        self._layout.adopt(self.config, self.table)
        await self._layout.note_broker(str(self.client.endpoint))
        if self._groups is None:
            await self.stream(self._outgoing, qos=1)
        else:
            await self.stream(self._groups.outgoing, qos=1, read=self._groups.read)

    def on_messages(self, messages: list[Message]) -> None:
        for topic, payload, _, flags in messages:
            self._desk.take(topic, payload, flags)
        self.counters["received"] += len(messages)

    def on_oversized(self, topic: str, size: int) -> None:
        self._desk.take_oversized(topic)

    def _outgoing(self, record: Record) -> tuple[str, bytes, bool]:
        return self._messages.of_point(record)

    def _reply(self, topic: str, payload: bytes) -> None:
        check_topic(topic)
        self._results.append((topic, payload))
        self._send_results()

    def _send_results(self) -> None:
        """Each is handed over once: a broker that refuses results must not block the data."""
        while self._results and self.client.connected:
            if not self.client.publish_nowait(*self._results[0], qos=1):
                return
            self._results.popleft()

"""Many publications that share one waiter, for a sender too busy for a future each."""

import asyncio
from collections import deque

from lines.mqtt.client.client import MqttClient
from lines.mqtt.client.codec import RETAIN
from lines.mqtt.client.state import Publication
from lines.mqtt.client.topics import check_qos, check_topic

_MOST_TOPICS = 100_000


class EncodedTopics(dict[str, bytes]):
    """Checks and encodes each topic once."""

    def __missing__(self, topic: str) -> bytes:
        check_topic(topic)
        if len(self) >= _MOST_TOPICS:
            self.clear()
        encoded = self[topic] = topic.encode()
        return encoded


class Burst:
    """Each publication tells its own fate. Leaving the context withdraws the unconfirmed ones."""

    def __init__(
        self, client: MqttClient, qos: int, topics: EncodedTopics, progressed: asyncio.Event
    ) -> None:
        """`progressed` is set at each answer. Others may set it too, to end a `wait`."""
        check_qos(qos)
        self.client = client
        self._qos, self._topics, self._progressed = qos, topics, progressed
        self._largest = client.largest_message
        self._open: deque[Publication] = deque()
        self._error: BaseException | None = None
        self._is_closed = False

    def make(self, topic: str, payload: bytes, retain: bool) -> Publication:
        """Raises ValueError for what MQTT cannot carry."""
        flags = self._qos << 1 | (RETAIN if retain else 0)
        publication = Publication(self._topics[topic], payload, flags, self)
        if (size := len(publication.topic) + len(payload)) > self._largest:
            raise ValueError(f"it has {size} bytes, and at most {self._largest} can be sent")
        return publication

    def send(self, publications: list[Publication]) -> None:
        if publications:
            self.client.publish_all(publications)
            while self._open and self._open[0].is_confirmed:
                self._open.popleft()
            self._open += publications

    async def wait(self) -> None:
        """Until there may be news. Raises PublishError once a publication has failed."""
        if self._qos == 0:
            await self.client.round_trip()
            for publication in self._open:
                publication.is_confirmed = not publication.has_failed
        elif self._error is None:
            await self._progressed.wait()
            self._progressed.clear()
        if self._error is not None:
            raise self._error

    async def send_alone(self, publication: Publication) -> None:
        self.send([publication])
        while not publication.is_confirmed:
            await self.wait()

    def __enter__(self) -> "Burst":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        for publication in self._open:
            if not publication.is_confirmed:
                self.client.withdraw(publication)

    # The session's side.

    def done(self) -> bool:
        return self._is_closed

    def set_result(self, result: None, /) -> None:
        self._progressed.set()

    def set_exception(self, error: BaseException, /) -> None:
        self._error = self._error or error
        self._progressed.set()

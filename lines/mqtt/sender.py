"""Sending an outbox's records in order, so that one which is refused costs only itself."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Protocol

from kom.keeping import Record
from lines.mqtt.client import MqttClient
from lines.mqtt.client.burst import Burst, EncodedTopics
from lines.mqtt.client.state import Publication
from lines.mqtt.refusals import CLOSES, IGNORES, Refusals, Suspect

Outgoing = Callable[[Record], tuple[str, bytes, bool]]
"""Topic, payload and retain."""

Reader = Callable[[int], Awaitable[list[Record]]]
"""Gives the next records after an id."""
_Flight = deque[tuple[Record, Publication]]

UNENCODABLE = (ValueError, TypeError, ArithmeticError)
NOT_SENT = "its value could not be sent to the broker"
_MOST_AHEAD = 256
_MOST_BYTES_AHEAD = 2**20


class Source(Protocol):
    """An outbox, or something that stands for one."""

    added: asyncio.Event

    def confirm(self, first: int, last: int) -> None: ...


class Sender:
    """Outlasts connections, since it takes several to tell a refusal from an outage."""

    def __init__(
        self, outbox: Source, set_aside: Callable[[Record, str], None], has_samples: bool
    ) -> None:
        """With `has_samples`, an invalid record goes in the place of one that is set aside."""
        self._outbox, self._set_aside, self._has_samples = outbox, set_aside, has_samples
        self.witness: tuple[str, bytes, bool] | None = None
        """A message that may be repeated freely, to see whether the broker takes any."""
        self.needs_witness = True
        """False where sending begins only once a peer has answered through the broker."""
        self.shrink: Callable[[Record, str], bool] = lambda _record, _cause: False
        """Told of a refusal and its cause. True if the record's next message will be smaller."""
        self._refusals = Refusals()
        self._suspect: Suspect | None = None
        self._condemned: dict[int, str] = {}
        """Why, for those whose invalid stand-in is still to be sent."""
        self._lost_before: set[int] = set()
        self._unanswered: set[int] = set()
        """They were under way when the broker closed, so each goes alone."""
        self._overtakers: dict[int, str] = {}
        """Acknowledged behind one that was not. Each goes again only if that would displace it."""
        self._last_taken: Publication | None = None
        self._is_link_blamed = True
        self._lone_tries = self._bytes_ahead = 0
        self._topics = EncodedTopics()

    def connection_ended(self) -> bool:
        """Returns whether a record is to blame rather than the link, so that no pause is due."""
        is_link_blamed, self._is_link_blamed = self._is_link_blamed, True
        if is_link_blamed:
            self._suspect = None
            self._refusals.doubt_all()
        return not is_link_blamed

    async def send(
        self,
        client: MqttClient,
        records: list[Record],
        outgoing: Outgoing,
        qos: int,
        more: Reader | None = None,
    ) -> None:
        """Return when none is left. With `more` the pipe is kept full."""
        waiting, flight = deque(records), _Flight()
        options = client.options
        room = max(min(max(_MOST_AHEAD, 2 * options.max_inflight), options.max_queued // 2), 1)
        progressed = self._outbox.added if more else asyncio.Event()
        self._bytes_ahead = 0
        with Burst(client, qos, self._topics, progressed) as burst:
            try:
                while waiting or flight:
                    self._fill(burst, waiting, flight, outgoing, room)
                    if not flight:
                        await self._send_alone(burst, waiting, outgoing)
                        continue
                    await burst.wait()
                    self._confirm(flight)
                    if more and flight and not waiting:
                        waiting.extend(await more(flight[-1][0].id))
            finally:
                self._confirm(flight)
                if flight:
                    self._note_interruption(client, flight)

    def _fill(
        self, burst: Burst, waiting: deque[Record], flight: _Flight, outgoing: Outgoing, room: int
    ) -> None:
        """Stops at a record that has to go alone."""
        refusals, fresh = self._refusals, []
        is_wary = self._unanswered or self._condemned or self._overtakers
        if len(flight) > room // 2:  # fewer and larger portions cost less
            return
        for _ in range(min(len(waiting), room - len(flight))):
            record = waiting[0]
            if self._bytes_ahead > _MOST_BYTES_AHEAD:
                break
            if is_wary and self._is_singled_out(record.id):
                break
            try:
                publication = burst.make(*outgoing(record))
            except UNENCODABLE:
                break
            size = len(publication.topic) + len(publication.payload)
            if refusals.topics and refusals.is_doubtful(publication.topic, size):
                break
            self._bytes_ahead += size
            fresh.append(publication)
            flight.append((waiting.popleft(), publication))
        burst.send(fresh)

    def _is_singled_out(self, number: int) -> bool:
        return number in self._unanswered or number in self._condemned or number in self._overtakers

    def _confirm(self, flight: _Flight) -> None:
        if not flight or not flight[0][1].is_confirmed:
            return
        first, note_taken = flight[0][0].id, self._refusals.note_taken
        while flight and flight[0][1].is_confirmed:
            record, publication = flight.popleft()
            size = len(publication.topic) + len(publication.payload)
            note_taken(publication.topic, size)
            self._bytes_ahead -= size
        self._last_taken = publication
        self._outbox.confirm(first, record.id)

    def _note_interruption(self, client: MqttClient, flight: _Flight) -> None:
        head, publication = flight[0]
        is_silence = any(each.was_skipped for _, each in flight)
        if not (client.was_hung_up_on or is_silence):
            return
        lost = {r.id: each for r, each in flight if each.has_left and not each.is_confirmed}
        self._is_link_blamed = not lost
        # Most closes are outages, after which going one by one would only be slow.
        if (
            is_silence
            or head.id in self._lost_before
            or any(self._refusals.is_unusual(each.size) for each in lost.values())
        ):
            self._unanswered = set(lost)
            self._overtakers = {r.id: r.name for r, each in flight if each.is_confirmed}
        self._lost_before = set(lost)
        if publication.was_skipped:
            self._suspect = Suspect((head.id, False), needed=2, silences=1)

    async def _send_alone(self, burst: Burst, waiting: deque[Record], outgoing: Outgoing) -> None:
        """Send the first of `waiting`, or its stand-in, or move it towards being set aside."""
        record, client = waiting[0], burst.client
        if record.id in self._overtakers:
            self._finish(waiting)
            return
        is_stand_in = record.id in self._condemned
        try:
            sent = record._replace(value=None, reason=NOT_SENT) if is_stand_in else record
            publication = burst.make(*outgoing(sent))
        except UNENCODABLE as error:
            cause: str | None = f"it cannot be encoded: {error}"
        else:
            cause = self._refusals.foreseen(publication.topic, publication.size, time.monotonic())
        if cause is not None:
            if not self.shrink(record, cause) and self._condemn(record, cause):
                self._finish(waiting)
            await asyncio.sleep(0)  # a long run of these must not hold the loop
            return

        topic, size, key = publication.topic, publication.size, (record.id, is_stand_in)
        suspect = self._suspect
        if suspect is None or suspect.key != key:
            suspect = Suspect(key, self._refusals.strikes_needed(topic, size))
        is_witnessed = False
        if suspect.strikes or suspect.is_last_try:
            await asyncio.sleep(suspect.quiet_time())
            await client.round_trip()
            is_witnessed = suspect.is_last_try and await self._call_witness(
                burst, waiting, outgoing
            )
        began = time.monotonic()
        try:
            await burst.send_alone(publication)
        finally:
            if publication.is_confirmed:
                self._refusals.note_taken(topic, size)
                self._last_taken, self._suspect = publication, None
                self._overtakers = {
                    number: name
                    for number, name in self._overtakers.items()
                    if is_stand_in and name != record.name
                }
                self._finish(waiting)
            elif publication.has_left and (publication.was_skipped or client.was_hung_up_on):
                self._unanswered.add(record.id)
                self._suspect, self._is_link_blamed = suspect, False
                suspect.strikes += 1
                suspect.silences += publication.was_skipped
                if not publication.was_skipped:
                    suspect.failed_after = time.monotonic() - began
                cause = IGNORES if publication.was_skipped else CLOSES
                if is_witnessed and self.shrink(record, cause):
                    self._suspect = None
                elif is_witnessed:
                    self._refusals.note_refused(topic, size, cause, time.monotonic())
                    if self._condemn(record, f"{cause} ({size} bytes to {topic.decode():.200})"):
                        self._finish(waiting)
                elif suspect.strikes >= suspect.needed:
                    self._is_link_blamed = True

    async def _call_witness(self, burst: Burst, waiting: deque[Record], outgoing: Outgoing) -> bool:
        """Show that the broker takes some message on this connection. Raises if it takes none."""
        taken = self._last_taken
        if self.witness is not None:
            publication = burst.make(*self.witness)
        elif burst.client.has_published or not self.needs_witness:
            return True
        elif taken is not None:
            publication = Publication(taken.topic, taken.payload, taken.flags, burst)
        elif len(waiting) > 1:
            # It has never taken anything. An early copy of a later record is the lesser harm.
            self._lone_tries += 1
            try:
                later = waiting[-1 - (self._lone_tries - 1) % (len(waiting) - 1)]
                publication = burst.make(*outgoing(later))
            except UNENCODABLE:
                return False
        else:
            return False
        await burst.send_alone(publication)
        return True

    def _condemn(self, record: Record, cause: str) -> bool:
        """Returns whether that is the end of it, as no stand-in is to be tried."""
        is_first = record.id not in self._condemned
        self._condemned.setdefault(record.id, cause)
        self._suspect = None
        return not (is_first and self._has_samples and not record.is_past)

    def _finish(self, waiting: deque[Record]) -> None:
        record = waiting.popleft()
        self._unanswered.discard(record.id)
        self._overtakers.pop(record.id, None)
        if (cause := self._condemned.pop(record.id, None)) is None:
            self._outbox.confirm(record.id, record.id)
        else:
            self._set_aside(record, cause)

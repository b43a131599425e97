"""The clocks of one connection: when to ping, and when the broker has taken too long."""

from collections import deque
from collections.abc import Sequence
from math import inf

from lines.mqtt.client import codec
from lines.mqtt.client.errors import PublishError
from lines.mqtt.client.options import ClientOptions
from lines.mqtt.client.state import Publication, Waiter
from lines.mqtt.client.subscriptions import Request

# Timers fire late, never early, and the ping has to leave within the period (MQTT-3.1.2-23).
_KEEP_ALIVE_SHARE = 0.9


class Watchdog:
    def __init__(self, options: ClientOptions, now: float) -> None:
        self._keep_alive = options.keep_alive * _KEEP_ALIVE_SHARE or inf
        self._ping_interval = options.ping_interval or inf
        self._reply_timeout = options.reply_timeout or inf
        self._started_at = now
        self._heard_at = now
        self._backlog_seen_at = now
        self._mid_packet = False
        self._paused = False
        self._pings_sent = 0
        self._pings_answered = 0
        self._pinged_at: float | None = None
        self._round_trips: deque[tuple[int, Waiter]] = deque()
        self._sent_at = now
        self._unhindered_since = now
        self._probe = 0  # The number of the last ping that was sent after an overdue answer.
        self._probed_at = -inf
        self._probe_answered_at: float | None = None

    def sent(self, now: float) -> None:
        self._sent_at = now
        if self._pinged_at is None and self._pings_answered < self._pings_sent:
            self._pinged_at = now

    def heard(self, now: float, mid_packet: bool) -> None:
        self._heard_at = now
        self._mid_packet = mid_packet
        if mid_packet:
            self.backlog_seen(now)

    def backlog_seen(self, now: float) -> None:
        """A SUBACK may be stuck behind the data that is still streaming in: give it more time."""
        self._backlog_seen_at = now

    def set_paused(self, paused: bool, now: float) -> None:
        """The broker cannot be blamed for answers that we do not read."""
        if self._paused and not paused:
            self._heard_at = self._backlog_seen_at = self._unhindered_since = now
        self._paused = paused

    def still_uploading(self, now: float) -> None:
        """Nor can it answer what a slow link has not brought it yet."""
        self._heard_at = self._backlog_seen_at = self._unhindered_since = now

    def answered_in_turn(self, now: float) -> None:
        """A broker that works through our publications slowly has skipped none."""
        self._unhindered_since = now

    def ping(self, waiters: Sequence[Waiter] = ()) -> bytes:
        self._pings_sent += 1
        self._round_trips.extend((self._pings_sent, waiter) for waiter in waiters)
        return codec.packet(codec.PINGREQ)

    @property
    def last_ping(self) -> int:
        return self._pings_sent

    def is_answered(self, ping: int) -> bool:
        return self._pings_answered >= ping

    def on_pingresp(self) -> None:
        self._pings_answered = min(self._pings_answered + 1, self._pings_sent)
        if self._pings_answered == self._pings_sent:
            self._pinged_at = None
        if self._pings_answered == self._probe and self._probe_answered_at is None:
            self._probe_answered_at = self._heard_at
        while self._round_trips and self._round_trips[0][0] == self._pings_answered:
            _, waiter = self._round_trips.popleft()
            if not waiter.done():
                waiter.set_result(None)

    def connection_lost(self) -> None:
        while self._round_trips:
            _, waiter = self._round_trips.popleft()
            if not waiter.done():
                waiter.set_exception(PublishError("the connection was lost before the answer came"))

    def next_ping(self) -> float:
        keep_alive_due = self._sent_at + self._keep_alive
        if self._paused:
            return min(keep_alive_due, self._sent_at + self._ping_interval)
        silent_since = self._heard_at
        if self._pinged_at is not None:
            silent_since = max(silent_since, self._sent_at)  # One ping an interval, not a flood.
        return min(keep_alive_due, silent_since + self._ping_interval)

    def next_probe(self, awaited: Publication | None) -> float:
        """A ping tells an answer that is stuck behind other traffic from one that is skipped."""
        if awaited is None or self._paused or awaited.sent_at < self._probed_at:
            return inf
        return awaited.sent_at + self._reply_timeout / 2

    def probe(self, now: float) -> bytes:
        self._probe, self._probed_at, self._probe_answered_at = self._pings_sent + 1, now, None
        return self.ping()

    def is_skipped(self, awaited: Publication) -> bool:
        """Whether the broker has answered a ping that was sent after it."""
        return self._probe_answered_at is not None and awaited.sent_at < self._probed_at

    def acknowledgement_deadline(self, awaited: Publication | None) -> float:
        if awaited is None or self._paused:
            return inf
        since = max(awaited.sent_at, self._unhindered_since)
        if self._probe_answered_at is not None and self.is_skipped(awaited):
            return max(
                since + self._reply_timeout, self._probe_answered_at + self._reply_timeout / 2
            )
        return max(since, self._heard_at) + self._reply_timeout

    def connack_deadline(self) -> float:
        return self._started_at + self._reply_timeout

    def reply_deadline(self, oldest_request: Request | None) -> tuple[float, str]:
        """When patience runs out, and what will then be missing."""
        since, missing = inf, ""
        if not self._paused:
            if self._mid_packet:
                since, missing = self._heard_at, "the rest of a packet"
            elif self._pinged_at is not None:
                # Anything heard proves the broker alive; PINGRESP may be queued behind it.
                since, missing = max(self._pinged_at, self._heard_at), "PINGRESP"
            if oldest_request is not None:
                asked_at = max(oldest_request.sent_at, self._backlog_seen_at)
                if asked_at < since:
                    since, missing = asked_at, codec.NAMES[oldest_request.answer]
        return since + self._reply_timeout, missing

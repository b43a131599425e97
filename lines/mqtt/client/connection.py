"""One connection to one broker: moves bytes, time and events between socket, session and owner."""

import asyncio
from collections.abc import Callable
from math import inf

from kom.errors import LinkError
from lines.mqtt.client.decoder import Oversized
from lines.mqtt.client.dialling import dial
from lines.mqtt.client.events import Connected, Event, Notice, Subscribed
from lines.mqtt.client.handler import Handler
from lines.mqtt.client.options import ClientOptions, Endpoint
from lines.mqtt.client.session import Phase, Session
from lines.mqtt.client.state import Publication
from lines.mqtt.client.transport import (
    CLOSED_BY_BROKER,
    READ_SIZE,
    Layer,
    Stream,
    explain_connect_failure,
)

# A planned stop waits this long for confirmations, and as long again for the broker to close.
STOP_GRACE = 1.0
# After a full read more is waiting, and the acknowledgements of several reads share one write.
_GATHER_FOR = 0.003
# The kernel does not announce TCP's acknowledgements.
_POLL_EVERY = 0.01
_RECALLED = (
    "a message had not reached the broker when it was given up, so the connection was reset "
    "to keep it from arriving later; the network is down or too slow"
)
_CLOGGED = (
    "the broker is full of withdrawn QoS 2 messages, so its session is discarded and begun anew"
)


class Connection:
    def __init__(
        self, options: ClientOptions, endpoint: Endpoint, session: Session, handler: Handler
    ) -> None:
        self._options = options
        self._session = session
        self._handler = handler
        self._loop = asyncio.get_running_loop()
        self._stream: Stream | None = None
        self._changed = asyncio.Event()
        self._opening: asyncio.Timeout | None = None
        self._tls_warnings: Callable[[], list[str]] = list
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = inf
        self._gathering: asyncio.TimerHandle | None = None
        self._polling: asyncio.TimerHandle | None = None
        self._flush_scheduled = False
        self._paused = False
        self._loss: str | None = None
        self._handler_error: Exception | None = None
        self.endpoint = endpoint
        self.established = False
        self.accepted_at: float | None = None
        self.drop_reason: str | None = None
        self.unanswered: str | None = None  # If the broker hung up.
        self.needs_renewal = False
        self.in_on_messages = False

    async def serve(self) -> str:
        """Connect and serve; return why the connection ended. A handler's exception is raised."""
        try:
            await self._open()
            if not self._over():
                await self._converse()
            if self._handler_error is not None:
                raise self._handler_error
            if self._loss == CLOSED_BY_BROKER and self.drop_reason is None:
                is_deaf = self._paused and self._session.connected
                self.unanswered = None if is_deaf else self._session.on_hang_up()
            return self.drop_reason or self._loss or ""
        finally:
            self.on_closed("the connection was closed")
            self._session.connection_lost()

    def _over(self) -> bool:
        return self._loss is not None or self.drop_reason is not None

    async def _until(self, condition: Callable[[], bool]) -> None:
        while self._loss is None and not condition():
            self._changed.clear()
            await self._changed.wait()

    async def _open(self) -> None:
        timeout = self._options.connect_timeout
        stage = "no answer"
        try:
            async with asyncio.timeout(timeout or None) as self._opening:
                stream = Stream(await self._make_layers(), self)
                await dial(stream, self.endpoint, self._options)
                self._stream = stream
                stage = "no answer to the TLS or WebSocket handshake"
                await self._until(lambda: self.established)
        except TimeoutError:
            self.on_closed(f"{stage} within {timeout:g} s; check the address and any firewall")
        except (OSError, UnicodeError) as error:
            self.on_closed(explain_connect_failure(error))
        except LinkError as error:
            self.on_closed(str(error))
        finally:
            self._opening = None

    async def _make_layers(self) -> list[Layer]:
        layers: list[Layer] = []
        if self._options.tls is not None:
            from lines.mqtt.client.tls import TlsLayer

            tls = await asyncio.to_thread(TlsLayer, self._options.tls, self.endpoint.host)
            self._tls_warnings = lambda: tls.file_warnings + tls.broker_warnings()
            layers.append(tls)
        if self.endpoint.websocket_path is not None:
            from lines.mqtt.client.websocket import WebSocketLayer

            layers.append(WebSocketLayer(self.endpoint))
        return layers

    async def _converse(self) -> None:
        for warning in self._tls_warnings():
            self._handler.on_warning(warning)
        will = self._handler.make_will(self.endpoint) or self._options.will
        address = self._stream.address if self._stream else None
        self._session.start(self.endpoint, will, self._loop.time(), address)
        self.flush()
        try:
            await self._until(self._over)
        except asyncio.CancelledError:
            await self._stop()
            raise
        await self._stop()

    async def _stop(self) -> None:
        if self._loss is not None or self._stream is None:
            return
        if self._session.connected:
            self._session.begin_stop()
            self._handler.before_disconnect()
            self._apply_pause()
            self.flush()
            # A QoS 2 message is delivered only after its PUBREL, so writing it is not enough.
            await self._briefly_until(lambda: self._session.outbox.settled)
        self._session.disconnect(self._loop.time())
        self.flush()
        if not self._stream.closed:
            self._stream.finish()  # MQTT-3.14.4-1
            await self._briefly_until(lambda: False)

    async def _briefly_until(self, condition: Callable[[], bool]) -> None:
        # Not asyncio.timeout: up to Python 3.11.2, Debian 12's, it fails in a cancelled task.
        waiting = asyncio.create_task(self._until(condition))
        try:
            await asyncio.wait([waiting], timeout=STOP_GRACE)
        finally:
            waiting.cancel()

    def drop(self, reason: str) -> None:
        if self._over():
            return
        self.drop_reason = reason
        if self._session.connected:
            self._session.begin_stop()
        if self._opening is not None and not self._opening.expired():
            self._opening.reschedule(self._loop.time())
        self._changed.set()

    def recall(self, publication: Publication) -> None:
        """Make sure that no byte of it leaves this machine any more."""
        if self._stream is None or self._stream.has_arrived(publication.position):
            return
        # At a stop, owners cancel what is merely under way, and a reset would cost the DISCONNECT.
        # The stop's own end discards it if it has not arrived by then.
        if publication.is_command or self._session.phase is Phase.ONLINE:
            self.on_closed(_RECALLED)

    def set_paused(self, paused: bool) -> None:
        self._paused = paused
        self._apply_pause()
        self.flush_soon()

    def _apply_pause(self) -> None:
        # Connecting and stopping both need the broker's answers.
        paused = self._paused and self._session.phase is Phase.ONLINE
        if self._stream is not None and self._loss is None:
            self._stream.set_reading(not paused)
            self._session.watchdog.set_paused(paused, self._loop.time())
            if paused:
                self._loop.call_soon(self._get_ready_unanswered)

    def _get_ready_unanswered(self) -> None:
        if self._paused and self._loss is None:
            for event in self._session.announce_ready():
                self._dispatch(event)

    def on_established(self) -> None:
        self.established = True
        self._changed.set()

    def on_data(self, data: bytes) -> None:
        if self._session.phase is Phase.OFFLINE:
            self.on_closed("the server spoke before CONNECT, so it is no MQTT broker")
            return
        try:
            for event in self._session.receive(data, self._loop.time()):
                if not self._dispatch(event):
                    return
        except LinkError as error:
            self.flush()  # What came before the fault has been handed over.
            self.on_closed(str(error))
        if len(data) < READ_SIZE:
            self.flush()
        elif self._gathering is None:
            self._gathering = self._loop.call_later(_GATHER_FOR, self.flush)

    def _dispatch(self, event: Event) -> bool:
        """Tell the handler, and return whether the connection goes on."""
        try:
            if isinstance(event, list):
                self.in_on_messages = True
                self._handler.on_messages(event)
            elif isinstance(event, Oversized):
                self._handler.on_oversized(event.topic, event.size)
            elif isinstance(event, Connected):
                self.accepted_at = self._loop.time()
                self._apply_pause()
                self._handler.on_connected(event.session_present)
            elif isinstance(event, Notice):
                self._handler.on_warning(event.text)
            elif isinstance(event, Subscribed):
                self._handler.on_subscribed()
            else:
                self._handler.on_ready()
        except Exception as error:  # noqa: BLE001 - not handled, but carried over to serve()
            self._handler_error = error
            self.on_closed("the handler failed")  # MQTT-4.8.0-2
            return False
        finally:
            self.in_on_messages = False
        return True

    def on_drained(self) -> None:
        self._session.outbox.written()
        self.flush_soon()

    def on_closed(self, reason: str) -> None:
        if self._loss is None:
            self._loss = reason
        if self._timer is not None:
            self._timer.cancel()
        if self._stream is not None:
            self._stream.abort(self._session.outbox.guarded_until)
        self._changed.set()

    @property
    def alive(self) -> bool:
        return self._loss is None

    def limit_retransmission(self, deadline: float) -> None:
        if self._stream is not None:
            left = deadline - self._loop.time()
            self._stream.limit_retransmission(None if left == inf else left)

    def flush_soon(self) -> None:
        """Everything asked for in one turn of the loop shares one write."""
        if not self._flush_scheduled:
            self._flush_scheduled = True
            self._loop.call_soon(self.flush)

    def flush(self) -> None:
        self._flush_scheduled = False
        if self._gathering is not None:
            self._gathering.cancel()
            self._gathering = None
        stream, session = self._stream, self._session
        if stream is None or stream.closed:
            return
        now = self._loop.time()
        try:
            while data := session.data_to_send(now, stream.congested):
                stream.write(data)
                session.outbox.placed(stream.position)
                if stream.closed:
                    return
                if not stream.congested:
                    session.outbox.written()
        except LinkError as error:
            self.on_closed(str(error))
            return
        if session.phase is Phase.STOPPING:
            self._changed.set()
        elif session.needs_renewal:
            self.needs_renewal = True
            self.drop(_CLOGGED)
        if self._paused and self._polling is None:
            self._poll_tcp()
        # Traffic only moves deadlines later, so the timer is left to fire and look again.
        deadline = session.next_deadline()
        if deadline < self._timer_due:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_due = deadline
            self._timer = self._loop.call_at(deadline, self._on_timer)

    def _poll_tcp(self) -> None:
        self._polling = None
        is_deaf = self._paused and self._session.phase is Phase.ONLINE and self._loss is None
        if (
            is_deaf
            and self._stream
            and self._session.outbox.confirm_received(self._stream.has_arrived)
        ):
            self._polling = self._loop.call_later(_POLL_EVERY, self._poll_tcp)

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, inf
        if self._stream is not None and self._stream.is_uploading():
            self._session.watchdog.still_uploading(self._loop.time())
        try:
            self._session.on_time(self._loop.time())
        except LinkError as error:
            self.on_closed(str(error))
        self.flush()

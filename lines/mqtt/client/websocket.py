"""MQTT over WebSocket as a layer. wsproto passes on partial frames, so none is ever buffered."""

import re

from wsproto import ConnectionType, WSConnection, events
from wsproto.connection import ConnectionState
from wsproto.frame_protocol import CloseReason
from wsproto.utilities import LocalProtocolError, RemoteProtocolError

from kom.errors import LinkError
from lines.mqtt.client.options import Endpoint
from lines.mqtt.client.transport import CLOSED_BY_BROKER

_SUBPROTOCOL = "mqtt"  # MQTT-6.0.0-3


class WebSocketLayer:
    is_holding_back = False

    def __init__(self, endpoint: Endpoint) -> None:
        self._websocket = WSConnection(ConnectionType.CLIENT)
        request = events.Request(
            str(endpoint), endpoint.websocket_path or "/", subprotocols=[_SUBPROTOCOL]
        )
        # The path may carry a token, so no message quotes it.
        if not re.fullmatch(r"/[!-~]*", request.target):
            raise LinkError("the WebSocket path must start with / and be percent-encoded ASCII")
        try:
            self._unsent = self._websocket.send(request)
        except (LocalProtocolError, UnicodeError):
            raise LinkError("the host name is not valid in a WebSocket request") from None
        self.established = False
        self.failure: str | None = None

    def unwrap(self, data: bytes) -> bytes:
        if not data or self.failure is not None:
            return b""
        parts = []
        try:
            self._websocket.receive_data(data)
            for event in self._websocket.events():
                if isinstance(event, events.BytesMessage):
                    parts.append(event.data)  # Frames and packets need not align (MQTT-6.0.0-2).
                else:
                    self._on_event(event)
                    if self.failure is not None:
                        break
        except RemoteProtocolError as error:
            self.failure = f"the port does not speak WebSocket properly ({error}); check the port"
        return b"".join(parts)

    def _on_event(self, event: events.Event) -> None:
        if isinstance(event, events.AcceptConnection):
            self.established = True
        elif isinstance(event, events.RejectConnection):
            self.failure = (
                f"the server refused the WebSocket with HTTP status {event.status_code}; "
                "check the path"
            )
        elif isinstance(event, events.TextMessage):  # MQTT-6.0.0-1
            self.failure = "the broker violated MQTT 3.1.1: it sent a WebSocket text frame"
        elif isinstance(event, events.Ping):
            self._send(event.response())
        elif isinstance(event, events.CloseConnection):
            is_malformed = self._websocket.state is ConnectionState.OPEN
            self.failure = (
                f"the broker sent a malformed WebSocket frame ({event.reason})"
                if is_malformed
                else CLOSED_BY_BROKER
            )

    def _send(self, event: events.Event) -> None:
        if self._websocket.state is ConnectionState.OPEN:
            self._unsent += self._websocket.send(event)

    def wrap(self, data: bytes) -> bytes:
        if data:
            self._send(events.BytesMessage(data))  # MQTT-6.0.0-1
        unsent, self._unsent = self._unsent, b""
        return unsent

    def goodbye(self) -> bytes:
        self._send(events.CloseConnection(CloseReason.NORMAL_CLOSURE))
        return self.wrap(b"")

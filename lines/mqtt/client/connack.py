"""Reading the broker's answer to CONNECT."""

from kom.errors import LinkError
from lines.mqtt.client import codec
from lines.mqtt.client.decoder import Control
from lines.mqtt.client.errors import ProtocolError

_REFUSALS = {
    1: "it does not speak MQTT 3.1.1; enable that version on the broker",
    2: "it rejects the client id; 1 to 23 letters and digits are always allowed",
    3: "its MQTT service is unavailable; check the broker's own log",
    4: "the user name or password is wrong; check both",
    5: "this client is not authorised; check the user name, the password and the access rules",
}


def read_connack(item: object, is_clean: bool) -> bool:
    """Return whether the broker has our session, or raise LinkError unless it accepts us."""
    if not isinstance(item, Control) or item.first_byte != codec.CONNACK:  # MQTT-3.2.0-1
        raise LinkError(
            "the answer to CONNECT was not a valid CONNACK; "
            "check the port, and whether it expects TLS or WebSocket"
        )
    flags, code = item.body
    if code:
        reason = _REFUSALS.get(code, "MQTT 3.1.1 does not define this code")
        raise LinkError(f"the broker refused the connection (code {code}): {reason}")
    if flags > 1:
        raise ProtocolError("a CONNACK with reserved flags set")
    if flags and is_clean:  # MQTT-3.2.2-1
        raise ProtocolError("Session Present for a clean session")
    return bool(flags)

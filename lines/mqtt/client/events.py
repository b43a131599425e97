"""What the session has to tell, in the order in which it happened."""

from typing import NamedTuple, TypeAlias

from lines.mqtt.client.codec import Message
from lines.mqtt.client.decoder import Oversized


class Connected(NamedTuple):
    session_present: bool


class Subscribed:
    """No SUBSCRIBE or UNSUBSCRIBE is open any more."""


class Ready:
    """Every subscription of this connection has been answered, or the owner reads no answers."""


class Notice(NamedTuple):
    text: str


Event: TypeAlias = list[Message] | Oversized | Connected | Subscribed | Ready | Notice

"""KOM's MQTT 3.1.1 client.

`MqttClient` chooses a broker; a `Connection` joins a socket (transport, tls, websocket) to the
`Session`, which holds the protocol's rules and does no I/O.
"""

from lines.mqtt.client.client import MqttClient
from lines.mqtt.client.codec import DUP, QOS_MASK, RETAIN, Message
from lines.mqtt.client.errors import PublishError
from lines.mqtt.client.handler import Handler
from lines.mqtt.client.inbox import Ticket
from lines.mqtt.client.options import ClientOptions, Endpoint, TlsOptions, Will
from lines.mqtt.client.topics import check_filter, check_string, check_topic, filter_matches

__all__ = [
    "DUP",
    "QOS_MASK",
    "RETAIN",
    "ClientOptions",
    "Endpoint",
    "Handler",
    "Message",
    "MqttClient",
    "PublishError",
    "Ticket",
    "TlsOptions",
    "Will",
    "check_filter",
    "check_string",
    "check_topic",
    "filter_matches",
]

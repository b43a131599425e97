"""How to reach a broker: the settings of every line that speaks MQTT."""

import ipaddress
import re
from collections.abc import Iterable
from typing import Annotated

from pydantic import PlainValidator

from kom.config.fields import (
    Count,
    Duration,
    ExistingFile,
    Finding,
    Flag,
    Integer,
    OrWord,
    Port,
    PositiveDuration,
    SecretText,
    Settings,
    Size,
    Text,
    checked_by,
    json_types,
    one_of,
    scalar,
    setting,
    settings,
    within,
)
from kom.config.model import LineConfig
from kom.values import quoted, to_boolean
from lines.mqtt.client import check_filter, check_string, check_topic

_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+(?:%\w+)?)\]|([\w.-]{1,253}))(?::([0-9]{1,5}))?")
_BARE_IPV6 = re.compile(r"[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*")
_LARGEST_PACKET = 268_435_460

NO_HSM = "KOM cannot use a hardware security module (hsm): keys and certificates must be PEM files"

Host = tuple[str, int | None]


def to_host(text: str) -> Host:
    if "://" in text or "@" in text:
        raise ValueError(
            "a host is a name or address with an optional :port, not a URL;"
            " use the settings tls, transport, user_name and password for the rest"
        )
    if _BARE_IPV6.fullmatch(text):
        return text, None
    parts = _HOST.fullmatch(text)
    if parts is None or (parts[3] and not 0 < int(parts[3]) < 65536):
        raise ValueError(f"{quoted(text)} is not a host such as broker.local or 127.0.0.1:1883")
    return parts[1] or parts[2], int(parts[3]) if parts[3] else None


def _to_hosts(raw: object) -> tuple[Host, ...]:
    items = raw if isinstance(raw, list) else [raw]
    texts = [part.strip() for item in items for part in re.split("[,;]", scalar(item))]
    if not any(texts):
        raise ValueError("at least one host is needed")
    return tuple(to_host(text) for text in texts if text)


def _check_interface(name: str) -> None:
    if not re.fullmatch(r"[\w.:@-]{1,15}", name, re.ASCII):
        raise ValueError(f"{quoted(name)} is not an interface name such as eth0 or ppp0")


def _tls_from_flag(raw: object) -> object:
    if str(raw).lower() == "hsm":
        raise ValueError(NO_HSM)
    return {} if to_boolean(raw) else None


@settings
class TlsConfig(Settings):
    ca_file: ExistingFile | None = setting("Trust this CA, not the system's.", default=None)
    cert_file: ExistingFile | None = setting("The client certificate, as PEM.", default=None)
    key_file: ExistingFile | None = setting("Its key, unless cert_file holds it.", default=None)
    key_password: SecretText | None = setting("Unlocks an encrypted key.", default=None)
    verify: Flag = setting("Check the broker's certificate and name.", default=True)
    server_name: Text | None = setting("The name to expect, if not the host.", default=None)


Qos = Annotated[int, one_of((0, 1, 2), {"QoS_0": 0, "QoS_1": 1, "QoS_2": 2})]
MqttString = Annotated[Text, checked_by(check_string)]
Topic = Annotated[Text, checked_by(check_topic)]
TopicFilter = Annotated[Text, checked_by(check_filter)]
Hosts = Annotated[tuple[Host, ...], PlainValidator(_to_hosts), json_types("array")]
Interface = Annotated[Text, checked_by(_check_interface)]
IpAddress = Annotated[Text, checked_by(ipaddress.ip_address)]


@settings
class BrokerConfig(LineConfig):
    host: Hosts = setting("The broker; or several, as a list or split by , or ;")
    port: Port | None = setting("1883; 8883 with TLS; 80 or 443 for WebSocket.", default=None)
    transport: Annotated[str, one_of(("tcp", "websocket"), {"ws": "websocket"})] = setting(
        "What carries MQTT.", default="tcp"
    )
    websocket_path: Text = setting("The path of the WebSocket URL.", default="/mqtt")
    tls: Annotated[TlsConfig | None, OrWord(_tls_from_flag)] = setting(
        "`true` for TLS verified by the system's CAs, or a section.", default=None
    )
    user_name: MqttString | None = setting("For the broker's login.", default=None)
    password: SecretText | None = setting("For the broker's login.", default=None)
    client_id: MqttString | None = setting("Default: stable and unique.", default=None)
    keep_alive: Annotated[Duration, within(0, 65535)] = setting(
        "The broker drops us, and sends our will, after 1.5 times this. 0: never.", default=60.0
    )
    ping_interval: Duration = setting("Ping a broker silent for this long. 0: no.", default=60.0)
    reply_timeout: Duration = setting(
        "Reconnect when an acknowledgement or the rest of a packet takes longer. 0: no.",
        default=20.0,
    )
    connect_timeout: PositiveDuration = setting("For reaching one host.", default=10.0)
    source_interface: Interface | None = setting("Connect through it, as ppp0.", default=None)
    source_address: IpAddress | None = setting("Connect from this own address.", default=None)
    max_packet_size: Annotated[Size, within(128, _LARGEST_PACKET)] = setting(
        "A larger message is skipped.", default=16 * 2**20
    )
    max_inflight: Annotated[Integer, within(1, 30000)] = setting(
        "QoS 1 and 2 messages sent and not yet acknowledged.", default=32
    )
    max_queued: Count = setting("Messages that may wait to be sent.", default=1000)

    def findings(self) -> Iterable[Finding]:
        if self.password is not None and self.password.text:
            if not self.user_name:
                yield Finding("MQTT allows a password only together with a user_name", "password")
            if len(self.password.text.encode(errors="replace")) > 65535:
                yield Finding("the password is longer than MQTT's 65535 bytes", "password")
        if not re.fullmatch(r"/[!-~]*", self.websocket_path):
            yield Finding("the path must start with / and hold no spaces", "websocket_path")
        if self.tls is None and self.port == 8883:
            yield Finding("port 8883 usually needs  tls: true", "port", is_note=True)
        if self.tls is not None and self.tls.key_file and not self.tls.cert_file:
            yield Finding("a key_file needs a cert_file", "tls")
        if self.tls is not None and not self.tls.verify:
            yield Finding("without verify, anyone can pose as the broker", "tls", is_note=True)


def check_sparkplug_id(text: str) -> None:
    if not text or re.search(r"[+/#\0]", text):
        raise ValueError("a Sparkplug id is not empty, and holds no +, / or #")

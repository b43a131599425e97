"""The client's settings. What MQTT cannot express raises ValueError here, not at the broker."""

from dataclasses import dataclass, field
from pathlib import Path

from lines.mqtt.client.topics import MAX_STRING_BYTES, check_qos, check_string, check_topic

_MIB = 1024 * 1024


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    websocket_path: str | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Will:
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False

    def __post_init__(self) -> None:
        check_topic(self.topic)
        check_qos(self.qos)
        if len(self.payload) > MAX_STRING_BYTES:
            raise ValueError(f"a will's payload cannot be longer than {MAX_STRING_BYTES} bytes")


@dataclass(frozen=True)
class TlsOptions:
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: str | None = field(default=None, repr=False)
    verify: bool = True
    server_name: str | None = None


@dataclass(frozen=True)
class ClientOptions:
    """Times are in seconds; 0 turns off `keep_alive`, `ping_interval` and `reply_timeout`."""

    endpoints: tuple[Endpoint, ...]
    client_id: str
    clean_session: bool = False
    user_name: str | None = None
    password: str | None = field(default=None, repr=False)
    keep_alive: int = 60
    ping_interval: float = 60.0
    reply_timeout: float = 20.0
    connect_timeout: float = 10.0
    source_interface: str | None = None
    source_address: str | None = None
    will: Will | None = None
    tls: TlsOptions | None = None
    max_packet_size: int = 16 * _MIB
    max_inflight: int = 32
    max_queued: int = 1000
    max_queued_bytes: int = 32 * _MIB

    def __post_init__(self) -> None:
        if not self.endpoints:
            raise ValueError("at least one broker is needed")
        for text in (self.client_id, self.user_name, self.password):
            check_string(text or "")
        if not self.client_id and not self.clean_session:  # MQTT-3.1.3-7
            raise ValueError("an empty client id needs a clean session")
        if self.password is not None and self.user_name is None:  # MQTT-3.1.2-22
            raise ValueError("a password needs a user name")
        if not 0 <= self.keep_alive <= 65535:
            raise ValueError("the keep-alive must be between 0 and 65535 seconds")
        if not 1 <= self.max_inflight <= 65535:
            raise ValueError("the in-flight window must be between 1 and 65535 messages")

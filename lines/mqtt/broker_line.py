"""The base of every line that holds a connection to an MQTT broker."""

import hashlib
import math
import socket
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NoReturn

from typing_extensions import TypeVar

from kom.line import Line, LineContext
from kom.points import PointConfigT
from kom.stations import StationConfigT
from lines.mqtt.broker_settings import BrokerConfig
from lines.mqtt.client import ClientOptions, Endpoint, Handler, MqttClient, TlsOptions

BrokerConfigT = TypeVar("BrokerConfigT", bound=BrokerConfig, default=Any)

_DEFAULT_PORTS = {"tcp": (1883, 8883), "websocket": (80, 443)}


class BrokerLine(
    Line[BrokerConfigT, StationConfigT, PointConfigT],
    Handler,
    Generic[BrokerConfigT, StationConfigT, PointConfigT],
):
    """The line is up once its subscriptions are answered, not already at CONNACK."""

    def __init__(self, name: str, config: BrokerConfigT, context: LineContext) -> None:
        super().__init__(name, config, context)
        self.client = MqttClient(self.client_options(), self, self.counters)
        self.tracer.on_toggled = self.follow_tracer
        self.follow_tracer()

    @property
    def clean_session(self) -> bool:
        return True

    @property
    def broker_settings(self) -> BrokerConfig:
        return self.config

    @cached_property
    def _default_client_id(self) -> str:
        return default_client_id(self.name, self.context.state_dir)

    def client_options(self) -> ClientOptions:
        config = self.broker_settings
        port = config.port or _DEFAULT_PORTS[config.transport][config.tls is not None]
        path = config.websocket_path if config.transport == "websocket" else None
        client_id = self._default_client_id if config.client_id is None else config.client_id
        return ClientOptions(
            endpoints=tuple(Endpoint(host, own or port, path) for host, own in config.host),
            client_id=client_id,
            clean_session=self.clean_session or not client_id,  # MQTT-3.1.3-7
            user_name=config.user_name or None,
            password=(config.password.text or None) if config.password else None,
            keep_alive=math.ceil(config.keep_alive),
            ping_interval=config.ping_interval,
            reply_timeout=config.reply_timeout,
            connect_timeout=config.connect_timeout,
            source_interface=config.source_interface,
            source_address=config.source_address,
            tls=_tls_options(config),
            max_packet_size=config.max_packet_size,
            max_inflight=config.max_inflight,
            max_queued=config.max_queued,
        )

    async def run(self) -> NoReturn:
        await self.client.run()

    def on_ready(self) -> None:
        if not self.connected:
            self.link_up(str(self.client.endpoint))
            self.on_link_up()

    def on_link_up(self) -> None:
        """Connected and subscribed."""

    def on_warning(self, text: str) -> None:
        self.complain("warnings", "%s", text)

    def follow_tracer(self) -> None:
        self.client.trace = self.tracer if self.tracer.enabled else None


def default_client_id(line_name: str, state_dir: Path) -> str:
    """23 letters and digits, which every broker must accept (MQTT-3.1.3-5).

    The state folder tells apart two drivers on one machine that name their lines alike.
    """
    machine = b""
    with suppress(OSError):
        machine = Path("/etc/machine-id").read_bytes()
    identity = repr((machine, socket.gethostname(), str(state_dir.resolve()), line_name))
    return "kom" + hashlib.sha256(identity.encode()).hexdigest()[:20]


def _tls_options(config: BrokerConfig) -> TlsOptions | None:
    if (tls := config.tls) is None:
        return None
    return TlsOptions(
        ca_file=tls.ca_file,
        cert_file=tls.cert_file,
        key_file=tls.key_file,
        key_password=tls.key_password.text if tls.key_password else None,
        verify=tls.verify,
        server_name=tls.server_name,
    )

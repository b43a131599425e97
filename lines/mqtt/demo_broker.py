"""The demo's embedded broker, and the base of the simulated devices that connect to it."""

import asyncio
import logging
import warnings
from collections import Counter
from contextlib import suppress
from typing import NoReturn

from kom.demo.stage import Stage
from kom.errors import KomError, LinkError
from lines.mqtt.client import ClientOptions, Endpoint, Handler, MqttClient

_PORT_VARIABLE = "KOM_MQTT_PORT"


async def shared_broker(stage: Stage) -> Endpoint:
    """Start amqtt, unless another simulator has."""
    if _PORT_VARIABLE not in stage.variables:
        try:
            from amqtt.broker import Broker
        except ImportError:
            raise KomError(
                "the demo needs amqtt: install KOM with its extra, as in pip install '.[demo]'"
            ) from None
        for noisy in ("amqtt", "transitions"):
            logging.getLogger(noisy).setLevel(logging.CRITICAL)
        listener = {"type": "tcp", "bind": f"127.0.0.1:{stage.claim_port(_PORT_VARIABLE)}"}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        with warnings.catch_warnings(action="ignore"):
            broker = Broker({"listeners": {"default": listener}, "plugins": plugins})
            await broker.start()
        stage.push_async_callback(broker.shutdown)
    return Endpoint("127.0.0.1", int(stage.variables[_PORT_VARIABLE]))


class SimulatedDevice(Handler):
    """Stays connected, and calls `tick` every `period` seconds."""

    period = 1.0

    def __init__(self, name: str, broker: Endpoint) -> None:
        options = ClientOptions((broker,), client_id=name, clean_session=True)
        self.client = MqttClient(options, self, Counter())

    def tick(self) -> None:
        raise NotImplementedError

    def start(self, stage: Stage) -> None:
        stage.spawn(self._stay_connected())
        stage.spawn(self._keep_ticking())

    async def _stay_connected(self) -> NoReturn:
        while True:
            with suppress(LinkError):
                await self.client.run()
            await asyncio.sleep(0.2)

    async def _keep_ticking(self) -> NoReturn:
        while True:
            await asyncio.sleep(self.period if self.client.connected else 0.05)
            self.tick()

"""The demo's MQTT devices: two boilers that speak JSON, and thermometers that send bare numbers."""

import random
from contextlib import suppress

import orjson

from kom import times
from kom.demo.stage import Stage
from lines.mqtt.client import Endpoint, Message, Will
from lines.mqtt.demo_broker import SimulatedDevice, shared_broker


class Boiler(SimulatedDevice):
    """A thermostat that follows the setpoint it is sent."""

    def __init__(self, name: str, broker: Endpoint, setpoint: float) -> None:
        super().__init__(name, broker)
        self._topic = f"plant/{name}"
        self._setpoint = setpoint
        self._temperature = setpoint - 3
        self._burning = True
        self.client.set_subscriptions({f"{self._topic}/cmd": 1})

    def make_will(self, endpoint: Endpoint) -> Will:
        return Will(f"{self._topic}/status", b"offline", qos=1, retain=True)

    def on_ready(self) -> None:
        self.client.publish_nowait(f"{self._topic}/status", b"online", qos=1, retain=True)

    def on_messages(self, messages: list[Message]) -> None:
        for _, payload, _, _ in messages:
            with suppress(ValueError, LookupError, TypeError):
                self._setpoint = float(orjson.loads(payload)["setpoint"])

    def tick(self) -> None:
        if abs(self._temperature - self._setpoint) > 1:
            self._burning = self._temperature < self._setpoint
        self._temperature += random.uniform(0.3, 0.7) * (1 if self._burning else -0.6)
        water = {"temp": round(self._temperature, 1), "mbar": round(900 + 12 * self._temperature)}
        report = {
            "ts": times.now(),
            "water": water,
            "burners": [{"on": self._burning}],
            "setpoint": self._setpoint,
        }
        self.client.publish_nowait(f"{self._topic}/data", orjson.dumps(report), retain=True)


class Thermometers(SimulatedDevice):
    """Now and then one reports -127, as a 1-Wire sensor with a loose wire does."""

    period = 2.0
    _readings = 0

    def tick(self) -> None:
        self._readings += 1
        side = ("north", "south")[self._readings % 2]
        reading = "-127" if self._readings % 8 == 0 else f"{random.gauss(8, 0.3):.1f}"
        self.client.publish_nowait(f"plant/yard/{side}", reading.encode(), retain=True)


async def simulate(stage: Stage) -> None:
    broker = await shared_broker(stage)
    Boiler("boiler1", broker, setpoint=65).start(stage)
    Boiler("boiler2", broker, setpoint=48).start(stage)
    Thermometers("yard", broker).start(stage)

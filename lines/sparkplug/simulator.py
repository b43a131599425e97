"""The demo's edge node: a press whose motor, a template, follows a writable setpoint."""

import random
from typing import Any

from kom import times
from kom.demo.stage import Stage
from lines.mqtt.client import Endpoint, Message, Will
from lines.mqtt.demo_broker import SimulatedDevice, shared_broker
from lines.sparkplug.datatypes import DataType, read_value
from lines.sparkplug.schema import Payload
from lines.sparkplug.topics import BIRTH_DEATH_SEQUENCE, REBIRTH, SourceId

NODE, PRESS = SourceId("Hall", "Edge1"), SourceId("Hall", "Edge1", "Press")


def _metric(name: str, datatype: DataType, **value: Any) -> dict[str, Any]:
    return {"name": name, "datatype": datatype, "timestamp": times.now(), **value}


class Press(SimulatedDevice):
    def __init__(self, broker: Endpoint) -> None:
        super().__init__("press", broker)
        self._setpoint, self._speed, self._strokes = 1450, 1400.0, 0
        self._connections = -1
        self._seq: int | None = None
        self.client.set_subscriptions({NODE.topic("CMD"): 1, PRESS.topic("CMD"): 1})

    def make_will(self, endpoint: Endpoint) -> Will:
        self._connections, self._seq = self._connections + 1, None
        return Will(NODE.topic("DEATH"), Payload(metrics=[self._bd_seq()]).SerializeToString(), 1)

    def on_ready(self) -> None:
        self._seq = 0
        rebirth = _metric(REBIRTH, DataType.BOOLEAN, boolean_value=False)
        self._send(
            NODE, "BIRTH", self._bd_seq(), rebirth, self._motor("MotorType", is_definition=True)
        )
        self._send(PRESS, "BIRTH", *self._readings(), self._setpoint_metric())

    def on_messages(self, messages: list[Message]) -> None:
        for metric in (
            each for _, data, _, _ in messages for each in Payload.FromString(data).metrics
        ):
            if metric.name == REBIRTH:
                self.on_ready()
            elif metric.name == "Setpoint":
                self._setpoint = read_value(DataType.INT16, metric)
                self._send(PRESS, "DATA", self._setpoint_metric())

    def tick(self) -> None:
        self._speed += (self._setpoint - self._speed) / 3 + random.gauss(0, 2)
        self._strokes += 1
        self._send(PRESS, "DATA", *self._readings())

    def _bd_seq(self) -> dict[str, Any]:
        return _metric(BIRTH_DEATH_SEQUENCE, DataType.INT64, long_value=self._connections % 256)

    def _setpoint_metric(self) -> dict[str, Any]:
        return _metric("Setpoint", DataType.INT16, int_value=self._setpoint & 0xFFFFFFFF)

    def _readings(self) -> tuple[dict[str, Any], ...]:
        motor = self._motor("Motor", is_definition=False, template_ref="MotorType")
        return motor, _metric("Strokes", DataType.INT64, long_value=self._strokes)

    def _motor(self, name: str, **role: Any) -> dict[str, Any]:
        members = [
            _metric("Speed", DataType.FLOAT, float_value=round(self._speed, 1)),
            _metric("Current", DataType.FLOAT, float_value=round(abs(self._speed) / 120, 1)),
        ]
        return _metric(name, DataType.TEMPLATE, template_value={"metrics": members, **role})

    def _send(self, source: SourceId, verb: str, *metrics: dict[str, Any]) -> None:
        if self._seq is not None:
            payload = Payload(timestamp=times.now(), seq=self._seq, metrics=metrics)
            self._seq = (self._seq + 1) % 256
            self.client.publish_nowait(source.topic(verb), payload.SerializeToString())


async def simulate(stage: Stage) -> None:
    Press(await shared_broker(stage)).start(stage)

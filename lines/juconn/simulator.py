"""The demo's portal: it rolls a gateway out, accepts its init, and asks for its state."""

from itertools import count

from kom.demo.stage import Stage
from lines.juconn.documents import DECLARATION, leaf, read, to_tixml, value_of
from lines.mqtt.client import Endpoint, Message
from lines.mqtt.demo_broker import SimulatedDevice, shared_broker

_GATEWAY = "demo/fp/gateway1"


class Portal(SimulatedDevice):
    period = 10.0

    def __init__(self, broker: Endpoint) -> None:
        super().__init__("portal", broker)
        self._serial_number: str | None = None
        self._requests = count(1)
        self.client.set_subscriptions({"fp/gatewayRollout": 1, f"{_GATEWAY}/gatewayInit": 1})

    def on_messages(self, messages: list[Message]) -> None:
        for topic, payload, *_ in messages:
            request = read(payload)
            result = {"error_code": 0, "response_id": value_of(request, "request_id")}
            if topic.endswith("Init"):
                self._send(f"{topic}Result", **result, portal_version="simulated")
            else:
                self._serial_number = value_of(request, "serial_number")
                ids = {"gateway_id": "gateway1", "customer_id": "demo"}
                self._send(f"{topic}Result/{self._serial_number}", **result, **ids)

    def tick(self) -> None:
        if self._serial_number is not None:
            self._send(
                f"{_GATEWAY}/state",
                request_id=next(self._requests),
                serial_number=self._serial_number,
                path="/Process/CloudConn/",
            )

    def _send(self, topic: str, **fields: object) -> None:
        body = to_tixml(leaf(key, value) for key, value in fields.items())
        self.client.publish_nowait(topic, f"{{{DECLARATION}{body}}}".encode(), qos=1)


async def simulate(stage: Stage) -> None:
    Portal(await shared_broker(stage)).start(stage)

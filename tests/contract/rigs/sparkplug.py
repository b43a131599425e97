from contextlib import asynccontextmanager

from lines.sparkplug.schema import Payload
from tests.contract.rigs.mqtt import MqttRig
from tests.lines.sparkplug.edge import double, encode
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing


class SparkplugRig(MqttRig):
    def __init__(self, broker, observer):
        super().__init__(broker, observer)
        self.yaml = f"""
            lines:
              l:
                protocol: mqtt
                host: 127.0.0.1:{broker.port}
                max_reconnect_delay: 50ms
                payload_type: sparkplug
                stations:
                  s:
                    address: G/N
                    points:
                      reading: {{type: Ai, address: SA=reading}}
                      command: {{type: Co, address: "ST=Int16;SA=command"}}
            """

    async def report(self, number):
        self._observer.client.publish(
            "spBv1.0/G/NBIRTH/N", encode(double("reading", number), seq=0)
        )

    def commands(self):
        metrics = (Payload.FromString(data).metrics[0] for _, data in self._observer.messages)
        return [metric.int_value for metric in metrics if metric.name == "command"]


@asynccontextmanager
async def rig(tmp_path):
    with Mosquitto(tmp_path) as broker, observing(broker.plain_port, "+/G/NCMD/N") as observer:
        yield SparkplugRig(broker, observer)

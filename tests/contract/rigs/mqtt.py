from contextlib import asynccontextmanager

from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.waiting import until


class MqttRig:
    def __init__(self, broker, observer):
        self._broker, self._observer = broker, observer
        self.yaml = f"""
            lines:
              l:
                protocol: mqtt
                host: 127.0.0.1:{broker.port}
                max_reconnect_delay: 50ms
                publish_qos: 1
                stations:
                  s:
                    address: reading
                    points:
                      reading: {{type: Ai, address: IN_DATA}}
                      command: {{type: Co, topic: command}}
            """

    async def report(self, number):
        self._observer.client.publish("reading", str(number))

    def commands(self):
        return [int(payload) for _, payload in self._observer.messages]

    async def vanish(self):
        self._broker.kill()
        await until(lambda: not self._observer.subscribed.is_set())

    async def reappear(self):
        self._broker.start()
        await until(lambda: self._observer.subscribed.is_set())


@asynccontextmanager
async def rig(tmp_path):
    with Mosquitto(tmp_path) as broker, observing(broker.plain_port, "command") as observer:
        yield MqttRig(broker, observer)

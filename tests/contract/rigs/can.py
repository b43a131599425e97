from contextlib import asynccontextmanager

from tests.support.slcan import SlcanAdapter


class CanRig:
    def __init__(self, adapter):
        self._adapter = adapter
        self.yaml = f"""
            lines:
              l:
                protocol: can
                interface: slcan
                channel: {adapter.path}
                max_reconnect_delay: 50ms
                stations:
                  s:
                    address: 0x100
                    points:
                      reading: {{type: Ai, address: "0|16@1+"}}
                      command: {{type: Co, address: "16|8@1+"}}
            """

    async def report(self, number):
        self._adapter.send(0x100, number.to_bytes(3, "little"))

    def commands(self):
        return [data[2] for data in self._adapter.payloads()]

    async def vanish(self):
        self._adapter.pull()

    async def reappear(self):
        self._adapter.plug()


@asynccontextmanager
async def rig(tmp_path):
    with SlcanAdapter(tmp_path) as adapter:
        yield CanRig(adapter)

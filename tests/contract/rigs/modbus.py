import json
from contextlib import asynccontextmanager

from tests.support.modbus_bus import Bus


class ModbusRig:
    def __init__(self, bus):
        self._bus = bus
        points = {
            "reading": {"type": "Ai", "address": "input:0"},
            "command": {"type": "Co", "address": "holding:1"},
        }
        line = {"protocol": "modbus", **bus.settings, "poll": "20ms", "quiet_period": "20ms"}
        line |= {"max_reconnect_delay": "50ms", "stations": {"s": {"address": 1, "points": points}}}
        self.yaml = json.dumps({"lines": {"l": line}})

    async def report(self, number):
        self._bus.unit.put(0, number)

    def commands(self):
        return [seen.count for seen in self._bus.seen if seen.function == 6]

    async def vanish(self):
        self._bus.unplug()

    async def reappear(self):
        self._bus.plug()


@asynccontextmanager
async def rig(tmp_path, transport="tcp"):
    bus = Bus(transport, tmp_path)
    try:
        yield ModbusRig(bus)
    finally:
        bus.unplug()

"""The same device with JSON, in which it states the time of its values."""

import json

from tests.contract.trust.devices.base import Device, WrongClock
from tests.contract.trust.devices.mqtt import TextDevice


class JsonDevice(WrongClock, TextDevice):
    mishaps = (*TextDevice.mishaps, "report_old", "step_clock_back", "stamp_far_ahead")
    inputs = Device.inputs
    is_dated = True
    measure = Device.measure

    def line(self):
        return super().line() | {"payload_type": "json", "time_field_name": "time"}

    def points(self):
        return {
            "reading": {"type": "Ci", "address": "JA=reading"},
            "second": {"type": "Ci", "address": "JA=second"},
            "output": {"type": "Co", "address": "JA=output", "topic": "device/command"},
        }

    def encode(self, statement):
        return json.dumps(statement.values | {"time": self.stamp_of(statement)}).encode()

    def follow_output(self):
        self.measure()

    async def report_old(self):
        if self.is_alive:
            await self.send(self.old_statement(), is_doubtful=False)


DEVICE = JsonDevice

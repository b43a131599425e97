"""The plant around the driver. None of it uses the driver's own protocol code."""

import asyncio
import json
import re
import struct
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NoReturn

from paho.mqtt import client as paho

from lines.sparkplug.schema import Payload
from tools.rigs import ModbusBus, SlcanAdapter
from tools.soak.ledger import Ledger

_INT32, _NODE = 3, "spBv1.0/Plant/N%s/Node"


class BrokerSide:
    """A JSON device, a Sparkplug node, the Juconn portal and a subscriber to the plain uplink."""

    def __init__(self, port: int, ledger: Ledger) -> None:
        self._ledger, self._seq, self._ticks = ledger, -1, 0
        call = asyncio.get_running_loop().call_soon_threadsafe
        client = self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(1, 1)
        client.max_queued_messages_set(200)
        client.on_connect = lambda *_: call(self._on_connect)
        client.on_message = lambda _, __, got: call(self._on_message, got.topic, got.payload)
        client.connect("127.0.0.1", port)
        client.loop_start()

    def _on_connect(self) -> None:
        topics = "command/s", _NODE % "CMD", "c/fp/g/gatewayInit", "kom/+/s/reading"
        self.client.subscribe([(topic, 2) for topic in topics])
        self._seq = -1

    def _on_message(self, topic: str, payload: bytes) -> None:
        if topic == "command/s":
            self._ledger.hear("json", int(payload))
        elif topic.endswith("Init"):
            request_id = re.findall(rb'request_id _="(\w+)"', payload)[0].decode()
            result = {"error_code": 0, "response_id": request_id}
            self.client.publish(f"{topic}Result", json.dumps(result), qos=1)
        elif topic.startswith("kom/"):
            if (sample := json.loads(payload))["valid"]:
                self._ledger.check_reading(topic.split("/")[1], sample["value"], "the uplink")
        else:
            for metric in Payload.FromString(payload).metrics:
                if metric.name == "command":
                    self._ledger.hear("spb", metric.int_value)
                else:
                    self._seq = -1

    def command_twice(self, number: int) -> None:
        """As a broker would redeliver it."""
        statement = {"Set": {"-_": "/Process/tcp/s/command", "-value": number}}
        request = {"request_id": f"r{number}", "serial_number": "01234567", "cmd": statement}
        for _ in range(2):
            self.client.publish("c/fp/g/cmd", json.dumps(request))

    def tick(self, silent: set[str]) -> None:
        if not self.client.is_connected():
            return
        self._ticks += 1
        for number in range(10):  # load for the event readers
            fields = {f"f{each}": self._ticks + each / 10 for each in range(10)}
            self.client.publish(f"plant/load{number}", json.dumps(fields))
        if "json" not in silent:
            self.client.publish("plant/s", json.dumps({"n": self._ledger.next_reading("json")}), 1)
        if "spb" not in silent:
            verb, self._seq = "BIRTH" if self._seq < 0 else "DATA", (self._seq + 1) % 256
            metrics = [
                {"name": "n", "datatype": _INT32, "int_value": self._ledger.next_reading("spb")}
            ]
            metrics += [{"name": "command", "datatype": _INT32, "int_value": 0}] * (verb == "BIRTH")
            payload = Payload(timestamp=int(datetime.now(UTC).timestamp() * 1000), metrics=metrics)
            payload.seq = self._seq
            self.client.publish(_NODE % verb, payload.SerializeToString())


class Plant:
    def __init__(self, folder: Path, broker: int, goco: int, ledger: Ledger) -> None:
        self._ledger, self._goco = ledger, goco
        self.silent: set[str] = set()
        self.mqtt = BrokerSide(broker, ledger)
        self.buses = {name: ModbusBus(name, folder) for name in ("tcp", "rtu")}
        for name, bus in self.buses.items():
            bus.script = self._script_for(name)
            bus.unit.put(0, *divmod(ledger.next_reading(name), 65536))
        self.can = SlcanAdapter(folder)
        self.can.plug()
        self._can_rows = 0

    def _script_for(self, name: str) -> Any:
        def script(seen: Any, frame: bytes) -> None:
            bus = self.buses[name]
            bus.seen.clear()
            if seen.function == 16:
                self._ledger.hear(name, int.from_bytes(seen.pdu[6:]))
            if name not in self.silent:
                bus.send(frame)

        return script

    async def run(self) -> NoReturn:
        while True:
            await asyncio.sleep(0.05)
            self.mqtt.tick(self.silent)
            for name, bus in self.buses.items():
                bus.unit.put(0, *divmod(self._ledger.next_reading(name), 65536))
            if self.can.path.exists() and "can" not in self.silent:
                with suppress(BlockingIOError, AssertionError):  # nobody reads the pty
                    self.can.send(0x100, struct.pack("<I", self._ledger.next_reading("can")))
            payloads = self.can.payloads()
            for payload in payloads[self._can_rows :]:
                self._ledger.hear("can", int.from_bytes(payload, "little"))
            self._can_rows = len(payloads)

    async def transmit(self) -> NoReturn:
        while True:
            await asyncio.sleep(0.2)
            if "goco" not in self.silent:
                with suppress(OSError):
                    for number in re.findall(rb";123;([0-9]+)", await self._post()):
                        self._ledger.hear("goco", int(number))

    async def _post(self) -> bytes:
        body = "ident=1234&device=002&address=00001&key=soak&action=002&"
        body += f"{datetime.now(UTC):date=%Y-%m-%d&time=%H:%M:%S}"
        body += f"&mc1={self._ledger.next_reading('goco')}" + ":0" * 7
        reader, writer = await asyncio.open_connection("127.0.0.1", self._goco)
        try:
            writer.write(f"POST / HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
            return await reader.read()
        finally:
            writer.close()

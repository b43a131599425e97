"""The demo's Modbus TCP gateway: a meter as unit 1, and the relay of its pump as unit 3."""

import asyncio
import random
import struct
import time
from contextlib import closing, suppress

from kom.demo.stage import Stage
from lines.modbus.addresses import Table
from lines.modbus.formats import Format, Order, codec_for
from lines.modbus.pdu import EXCEPTION_FLAG, ILLEGAL_ADDRESS, NO_GATEWAY_TARGET

METER, RELAYS = 1, 3
_WRITE_COIL = 5


class Plant:
    def __init__(self) -> None:
        self._pump = False
        self._watt_hours = 1_204_500.0
        self._read_at = time.monotonic()
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = asyncio.create_task(self._serve(reader, writer))

    async def hang_up(self) -> None:
        for writer in self._clients:
            writer.close()
        await asyncio.gather(*self._clients.values())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(asyncio.IncompleteReadError, OSError, struct.error):
            while True:
                transaction, length, unit = struct.unpack(">H2xHB", await reader.readexactly(7))
                reply = self._answer(unit, await reader.readexactly(max(length - 1, 0)))
                writer.write(struct.pack(">H2xHB", transaction, len(reply) + 1, unit) + reply)
                await writer.drain()
        del self._clients[writer]

    def _answer(self, unit: int, request: bytes) -> bytes:
        function, start, count = struct.unpack_from(">BHH", request)
        if (unit, function) == (METER, Table.INPUT):
            data = self._measure()[2 * start : 2 * (start + count)]
            if len(data) == 2 * count:
                return bytes((function, len(data))) + data
        elif (unit, function, start, count) == (RELAYS, Table.COIL, 0, 1):
            return bytes((function, 1, self._pump))
        elif (unit, function, start) == (RELAYS, _WRITE_COIL, 0):
            self._pump = bool(count)
            return request
        code = ILLEGAL_ADDRESS if unit in (METER, RELAYS) else NO_GATEWAY_TARGET
        return bytes((function | EXCEPTION_FLAG, code))

    def _measure(self) -> bytes:
        voltage = round(random.gauss(228 if self._pump else 231, 0.4), 1)
        current = round(random.gauss(6.5 if self._pump else 0.4, 0.02), 2)
        before, self._read_at = self._read_at, time.monotonic()
        self._watt_hours += voltage * current * (self._read_at - before) / 3600
        values = (
            (Format.F32, voltage),
            (Format.F32, current),
            (Format.U32, self._watt_hours),
            (Format.U16, random.gauss(5000, 2)),
        )
        return b"".join(
            codec_for(form, Order.CDAB, form.registers, None, ()).encode(value, may_round=True)
            for form, value in values
        )


async def simulate(stage: Stage) -> None:
    plant = Plant()
    port = stage.claim_port("KOM_MODBUS_PORT")
    server = await asyncio.start_server(plant.accept, "127.0.0.1", port)
    stage.push_async_callback(plant.hang_up)
    stage.callback(server.close)

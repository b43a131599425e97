"""pymodbus's async client, reading floats into a dictionary. SIGUSR1 prints the replies so far."""

import asyncio
import signal
import sys

from pymodbus.client import AsyncModbusTcpClient


async def poll(port: int, reads: int, floats: int) -> None:
    replies = 0
    asyncio.get_running_loop().add_signal_handler(
        signal.SIGUSR1, lambda: print(replies, flush=True)
    )
    client = AsyncModbusTcpClient("127.0.0.1", port=port)
    await client.connect()
    print("ready", flush=True)
    values: dict[int, object] = {}
    while True:
        for start in range(0, reads * floats * 2, floats * 2):
            reply = await client.read_holding_registers(start, count=floats * 2)
            values[start] = client.convert_from_registers(reply.registers, client.DATATYPE.FLOAT32)
            replies += 1


if __name__ == "__main__":
    asyncio.run(poll(*map(int, sys.argv[1:4])))

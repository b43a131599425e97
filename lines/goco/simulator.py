"""The demo's transmitter: a well whose pump is on relay 1."""

import asyncio
import random
from contextlib import suppress
from datetime import UTC, datetime
from typing import NoReturn

from kom.demo.stage import Stage

_WHO = "ident=1234&device=002&address=00001&key=demo"


class Well:
    def __init__(self, port: int) -> None:
        self._port = port
        self._interval = 0.0
        self._level, self._litres = 600.0, 18_000
        self._relays = "0:0:0:0"

    async def run(self) -> NoReturn:
        has_time = False
        while True:
            with suppress(OSError):
                self._obey(await self._post(self._record() if has_time else "action=001"))
                if not has_time:
                    has_time = True
                    continue
            await asyncio.sleep(self._interval or 0.2)

    def _record(self) -> str:
        is_pumping = self._relays.startswith("1")
        self._level += ((200 if is_pumping else 800) - self._level) / 20 + random.gauss(0, 1)
        self._litres += 25 * is_pumping
        return (
            f"action=002&{datetime.now(UTC):date=%Y-%m-%d&time=%H:%M:%S}"
            f"&ai1={self._level:.0f}:0:0:0&ap1={random.randint(88, 92)}:0:0:0"
            f"&mc1={self._litres}:0:0:0:0:0:0:0&do1={self._relays}"
        )

    def _obey(self, answer: str) -> None:
        code, *parts = answer.removeprefix("BOF").split("....")
        if code.startswith("1"):
            self._relays = parts[1]
        for part in parts:
            if part.startswith("i;"):
                self._interval = int(part.split(";")[1])

    async def _post(self, fields: str) -> str:
        body = f"{_WHO}&{fields}"
        reader, writer = await asyncio.open_connection("127.0.0.1", self._port)
        try:
            head = f"POST /goco HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}"
            writer.write(f"{head}\r\n\r\n{body}".encode())
            return (await reader.read()).decode().partition("\r\n\r\n")[2]
        finally:
            writer.close()


async def simulate(stage: Stage) -> None:
    stage.spawn(Well(stage.claim_port("KOM_GOCO_PORT")).run())

import json
import re
from contextlib import asynccontextmanager

from tests.lines.goco.site import WHO, post
from tests.support.waiting import free_port


class GocoRig:
    """Relays take no numbers, so the command is an SMS."""

    calls_in = True

    def __init__(self):
        self._port, self._commands = free_port(), []
        points = {
            "reading": {"type": "Ai", "address": "ai1.1"},
            "command": {"type": "TxtO", "address": "sms:123"},
        }
        station = {"address": "1234/002/00001", "key": "1234567", "timeout": 2, "points": points}
        line = {"protocol": "goco", "listen": self._port, "stations": {"s": station}}
        self.yaml = json.dumps({"lines": {"l": line}})

    async def report(self, number):
        answer = await post(self._port, f"{WHO}&action=002&ai1={number}:0:0:0")
        if texts := re.findall(r";123;(\d+)", answer):
            self._commands += map(int, texts)
            await post(self._port, f"{WHO}&action=002&ai1={number}:1:0:0")  # which confirms them

    def commands(self):
        return self._commands

    async def vanish(self):
        """Not calling is enough."""

    async def reappear(self):
        """So is calling."""


@asynccontextmanager
async def rig(tmp_path):
    yield GocoRig()

"""A vendor's register list, as CSV, through `kom run` against libmodbus and pymodbus."""

import asyncio
import subprocess
import sys
from contextlib import asynccontextmanager

import aiohttp
import pytest
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.interop.test_modbus_libmodbus import server  # noqa: F401
from tests.support import libmodbus
from tests.support.waiting import free_port

CSV = """name;type;address;format;length;bits;scale_from;status_address
amps;Ao;1;INT16;;;sf;
sf;Ci;5;S16;;;;
mode;Co;6;WORD;;4-7;;
energy;Co;7;mod10k32;;;;
total;Co;9;INT48;;;;
half;Ao;0x0C;FLOAT16;;;;
tag;TxtO;13;chars;2;;;
far;Ao;401;UINT32;;;sf;
limit;Co;15;U16;;;;0010h
"""
SITE = """
api: {{listen: {api}}}
lines:
  l:
    protocol: modbus
    host: 127.0.0.1
    port: {port}
    poll: 50ms
    stations:
      s: {{address: 1, addressing: holding-from-1, points_csv: map.csv}}
"""
BEFORE = [33, 0, 0, 0, 0xFFFF, 0xA5C3, 12, 3456, 0xFFFF, 0xFFFF, 0xFFFE, 0x3E00, 65, 66, 0, 80]
READ = {"amps": 3.3, "mode": 12, "energy": 123456, "total": -2, "half": 1.5, "tag": "AB"}
WRITTEN = {"amps": -0.7, "mode": 1, "energy": 10002, "total": 2**32, "half": -2, "tag": "Z"}
AFTER = [0xFFF9, 0, 0, 0, 0xFFFF, 0xA513, 1, 2, 1, 0, 0, 0xC000, 90, 0, 55, 80]


@asynccontextmanager
async def device(peer, port, request):
    if peer == "libmodbus":
        with libmodbus.serving(request.getfixturevalue("server"), "tcp", port):
            yield
        return
    registers = SimData(0, count=500, values=0, datatype=DataType.REGISTERS)
    served = ModbusTcpServer(SimDevice(1, [registers]), address=("127.0.0.1", port))
    await served.serve_forever(background=True)
    try:
        yield
    finally:
        await served.shutdown()


async def shows(http, values):
    async with asyncio.timeout(30):
        for name, value in values.items():
            shown = {}
            while (shown.get("value"), shown.get("origin")) != (value, "live"):
                try:
                    shown = await (await http.get(f"/api/points/l.s.{name}")).json()
                except aiohttp.ClientConnectionError:
                    await asyncio.sleep(0.05)
            assert shown["valid"]


@pytest.mark.parametrize("peer", ["libmodbus", "pymodbus"])
async def test_a_vendors_list_is_read_and_written(peer, tmp_path, request):
    port, api = free_port(), free_port()
    (tmp_path / "map.csv").write_text(CSV)
    (tmp_path / "stations.yaml").write_text(SITE.format(api=api, port=port))
    async with device(peer, port, request):
        async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:
            await client.write_registers(0, BEFORE)
            await client.write_registers(400, [1, 1])
        with subprocess.Popen([sys.executable, "-m", "kom", "run"], cwd=tmp_path) as kom:
            try:
                async with aiohttp.ClientSession(f"http://127.0.0.1:{api}") as http:
                    await shows(http, READ | {"far": 6553.7, "limit": 80})
                    for name, value in (WRITTEN | {"far": 0.9, "limit": 55}).items():
                        reply = await http.put(f"/api/points/l.s.{name}", json={"value": value})
                        assert reply.status == 200, await reply.text()
                    await shows(http, WRITTEN | {"far": 0.9, "limit": 80})
            finally:
                kom.terminate()
        async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:
            assert (await client.read_holding_registers(0, count=16)).registers == AFTER
            assert (await client.read_holding_registers(400, count=2)).registers == [0, 9]

"""`kom run` against libmodbus and pymodbus servers that close connections, die or share a write."""

import asyncio
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager

import pytest
from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from kom.errors import KomError
from tests.interop import test_modbus_libmodbus
from tests.lines.modbus.site import point, site_text
from tests.support import libmodbus
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until

server = test_modbus_libmodbus.server
POINTS = {"a": point("Co", 0), "b": point("Co", 10), "bit": point("Do", 20, bit=2)}
BROADCAST = {
    "all": {"address": 0, "points": {"a": point("Co", 0, write_only=True)}},
    "s": {"address": 1, "points": POINTS},
}


@asynccontextmanager
async def kom_run(folder, points=None, **line):
    kom = await asyncio.to_thread(KomProcess(site_text(points, **line), folder).start)
    try:
        await shows(kom, "b", 0)
        yield kom
    finally:
        await asyncio.to_thread(kom.stop)


@asynccontextmanager
async def pymodbus_server(value, **options):
    device = SimDevice(1, SimData(0, count=30, values=value, datatype=DataType.REGISTERS))
    port = free_port()
    peer = ModbusTcpServer(device, address=("127.0.0.1", port), **options)
    await peer.serve_forever(background=True)
    try:
        yield port
    finally:
        await peer.shutdown()


async def shows(kom, name, value):
    wanted = {"valid": True, "value": value, "origin": "live"}
    await until(lambda: wanted.items() <= kom.point(f"l.s.{name}").items())


async def broadcast(kom):
    with pytest.raises(KomError, match=r"broadcast.*may have taken effect"):
        await asyncio.to_thread(kom.client.write, "l.all.a", 7)
    await shows(kom, "a", 7)


@pytest.mark.parametrize("habit", [("once",), ("idle", 100)])
async def test_libmodbus_closes_and_then_dies_and_pymodbus_stands_in(server, tmp_path, habit):
    port = free_port()
    async with AsyncExitStack() as stack:
        first = stack.enter_context(ExitStack())
        log = first.enter_context(libmodbus.serving(server, "tcp", port, *habit))
        hosts = f"127.0.0.1:{port},127.0.0.1:{await stack.enter_async_context(pymodbus_server(9))}"
        kom = await stack.enter_async_context(kom_run(tmp_path, POINTS, host=hosts, poll="250ms"))
        await until(lambda: kom.lines()[0]["counters"]["connects"] >= 3)
        kom.client.write("l.s.a", 5)
        kom.client.write("l.s.bit", True)
        await shows(kom, "a", 5)
        assert libmodbus.writes(log) == [(6, 0, 5), (6, 20, 4)]
        assert "WARNING" not in kom.log()
        first.close()
        await shows(kom, "a", 9)


async def test_libmodbus_obeys_a_broadcast(server, tmp_path):
    with libmodbus.serving_on_pty(server) as (device, log):
        async with kom_run(tmp_path, stations=BROADCAST, device=device, poll="50ms") as kom:
            await broadcast(kom)
        assert libmodbus.writes(log) == [(6, 0, 7)]


async def test_pymodbus_obeys_one_through_a_converter(tmp_path):
    async with pymodbus_server(0, framer=FramerType.RTU, broadcast_enable=True) as port:
        line = {"transport": "rtu-over-tcp", "host": f"127.0.0.1:{port}", "poll": "50ms"}
        async with kom_run(tmp_path, stations=BROADCAST, **line) as kom:
            await broadcast(kom)

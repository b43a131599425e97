"""Write groups, pulses and function 22 through `kom run`, against libmodbus and pymodbus."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.lines.modbus.site import point, site_text
from tests.support import libmodbus
from tests.support.programs import missing, require
from tests.support.running import KomProcess
from tests.support.waiting import free_port

POINTS = {
    "power": point("Co", 0, format="i32", write_group="limit", write_only=True),
    "duration": point("Co", 2, write_group="limit", write_only=True),
    "enable": point("Co", 3, write_group="limit"),
    "flag": point("Do", 4, bit=3),
    "kick": point("Do", 4, bit=0, pulse="1s"),
    "open": point("Do", "coil:0", pulse="1s"),
    "left": point("Do", "coil:1", write_group="lamps"),
    "right": point("Do", "coil:2", write_group="lamps"),
}


@asynccontextmanager
async def libmodbus_server(port, folder):
    require("gcc", "gcc")
    if not libmodbus.HEADER.exists():
        missing("needs the package libmodbus-dev")
    with libmodbus.serving(libmodbus.build(folder), "tcp", port) as log:
        yield lambda: [row[0] for row in libmodbus.writes(log)]


@asynccontextmanager
async def pymodbus_server(port, _):
    functions = []

    def trace(is_sending, pdu):
        if not is_sending and pdu.function_code > 4:
            functions.append(pdu.function_code)
        return pdu

    bits = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
    words = [[SimData(0, count=8, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
    device = SimDevice(1, simdata=(*bits, *words))
    server = ModbusTcpServer(device, address=("127.0.0.1", port), trace_pdu=trace)
    await server.serve_forever(background=True)
    try:
        yield lambda: functions
    finally:
        await server.shutdown()


def operate(port, folder):
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        client.write_registers(3, [1, 0x0100])
    with KomProcess(site_text(POINTS, host="127.0.0.1", port=port, mask_write=True), folder) as kom:
        while not kom.point("l.s.enable")["valid"]:
            assert kom.process.poll() is None
        with ThreadPoolExecutor() as pool:
            list(pool.map(kom.client.write, ["l.s.power", "l.s.duration"], [-2, 30]))
        for name in ("duration", "flag", "left", "right", "kick", "open"):
            kom.client.write(f"l.s.{name}", 60 if name == "duration" else True)
    assert kom.log().count("by KOM via pulse: done") == 2
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        registers = client.read_holding_registers(0, count=5).registers
        return registers, client.read_coils(0, count=3).bits[:3]


@pytest.mark.parametrize("server", [libmodbus_server, pymodbus_server])
async def test_the_device_ends_up_as_asked_though_kom_stops_in_mid_pulse(server, tmp_path):
    port = free_port()
    async with server(port, tmp_path) as functions:
        registers, coils = await asyncio.to_thread(operate, port, tmp_path)
        assert (registers, coils) == ([0xFFFF, 0xFFFE, 60, 1, 0x0108], [False, True, True])
        *in_order, one_end, other_end = functions()[1:]
        assert in_order == [16, 16, 22, 15, 15, 22, 5]
        assert {one_end, other_end} == {22, 5}

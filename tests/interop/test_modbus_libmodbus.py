"""KOM between libmodbus as the server and mbpoll as a second client."""

import re
import subprocess
from contextlib import ExitStack

import pytest

from tests.lines.modbus.site import Site, point
from tests.support import libmodbus
from tests.support.programs import missing, require
from tests.support.waiting import free_port

POINTS = {
    "given": point("Ai", "40101", format="f32", order="CDAB"),
    "input": point("Ci", "input:1234"),
    "contact": point("Di", "10004"),
    "absent": point("Ci", "input:10000"),
    "last": point("Ci", "input:9999"),
    "coil": point("Do", "00003"),
    "short": point("Ao", 0, format="i16", scale=0.1),
    "flag": point("Do", 1, bit=3),
    "long": point("Co", 2, format="i32", order="CDAB"),
    "float": point("Ao", 4, format="f32"),
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    require("gcc", "gcc")
    if not libmodbus.HEADER.exists():
        missing("needs the package libmodbus-dev")
    return libmodbus.build(tmp_path_factory.mktemp("libmodbus"))


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("transport", ["tcp", "rtu"])
async def test_reads_and_writes_agree_with_mbpoll(server, tmp_path, transport, forced):
    program = require("mbpoll", "mbpoll")

    def mbpoll(kind, start, *values, options=()):
        command = [program, "-1", "-0", "-t", kind, "-r", str(start), *options, *target, *values]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE)

    with ExitStack() as stack:
        if transport == "tcp":
            port = free_port()
            log = stack.enter_context(libmodbus.serving(server, "tcp", port))
            line, target = {"host": "127.0.0.1", "port": port}, ["-p", str(port), "127.0.0.1"]
        else:
            device, log = stack.enter_context(libmodbus.serving_on_pty(server))
            line, target = {"device": device}, ["-m", "rtu", "-P", "none", device]
        mbpoll("4:float", 100, "230.1")
        mbpoll("4", 1, "257")
        async with Site(tmp_path, POINTS, force_multiple_write=forced, **line) as site:
            await site.shows(given=230.1, input=1234, contact=True, last=9999)
            await site.fails("absent", "illegal data address")
            written = {"coil": True, "short": -1.0, "flag": True, "long": -70000, "float": 12.5}
            for name, value in written.items():
                await site.write(name, value)
        assert mbpoll("0", 1, options=["-c", "3"]) == ["0", "1", "0"]
        assert mbpoll("4:hex", 0, options=["-c", "2"]) == ["0xFFF6", "0x0109"]
        assert mbpoll("4:int", 2) == ["-70000"]
        assert mbpoll("4:float", 4, options=["-B"]) == ["12.5"]
        functions = [row[0] for row in libmodbus.writes(log)[2:]]
        assert functions == ([15, 16, 16, 16, 16] if forced else [5, 6, 6, 16, 16])

import asyncio
import socket
from contextlib import asynccontextmanager
from pathlib import Path
from textwrap import dedent, indent

from kom import times
from kom.config.loader import load_site
from kom.driver import Driver
from kom.store.history import Query, read_history
from tests.support.relay import drop_packets
from tests.support.running import write_site
from tests.support.waiting import free_port, until

WHO = "ident=1234&device=002&address=00001&key=1234567"
SITE = """
lines:
  field:
    protocol: goco
    listen: {port}
{line}
    stations:
      well:
        address: 1234/002/00001
        key: 1234567
{station}
        points:
          door:  {{type: Di, address: di2.3}}
          level: {{type: Ci, address: ai1.3, archive: true}}
          water: {{type: Ai, address: ap1.3}}
          count: {{type: Ci, address: mc1.6}}
          pump:  {{type: Do, address: do1.1, archive: true}}
          valve: {{type: Do, address: do2.2}}
          sms:   {{type: TxtO, address: sms}}
"""


def site_text(port, station="", line=""):
    return SITE.format(
        port=port, station=indent(dedent(station), " " * 8), line=indent(dedent(line), " " * 4)
    )


def dated(stamp):
    return f"{times.to_datetime(stamp):date=%Y-%m-%d&time=%H:%M:%S}"


def skip_timers(monkeypatch, seconds):
    """A short timer would race with the disk, so the loop's clock jumps past a long one."""
    loop = asyncio.get_running_loop()
    real_time = loop.time
    monkeypatch.setattr(loop, "time", lambda: real_time() + seconds)


def bytes_waiting_at(port):
    rows = [row.split() for row in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    ours = [row for row in rows if row[1].endswith(f":{port:04X}") and row[3] != "0A"]
    return sum(int(row[4].partition(":")[0], 16) for row in ours)


async def post(port, body):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(f"POST /x HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
    try:
        return (await reader.read()).decode().partition("\r\n\r\n")[2]
    finally:
        writer.close()


class Field:
    def __init__(self, driver, port):
        self.driver, self.port, self.line = driver, port, driver.lines["field"]
        self.station = self.line.stations["well"]

    def __getattr__(self, name):
        return self.driver.table.get(f"field.well.{name}")

    async def ask(self, body):
        """The answer without its frame, date and time."""
        return (await post(self.port, body)).removeprefix("BOF")[:-25]

    async def record(self, second, data="ai1=0:0:1:0"):
        return await self.ask(f"{WHO}&action=002&date=2011-08-30&time=13:37:{second:02}&{data}")

    async def record_at(self, stamp, data="ai1=0:0:1:0"):
        return await self.ask(f"{WHO}&action=002&{dated(stamp)}&{data}")

    def call_on_a_dead_link(self, fields):
        body = f"{WHO}&action=002&{fields}"
        device = socket.create_connection(("127.0.0.1", self.port))
        device.sendall(f"POST / HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        drop_packets(device)
        return device

    async def write(self, name, value, priority=None):
        return await self.driver.writer.write(getattr(self, name), value, priority)

    def archived(self, name):
        query = Query(f"field.well.{name}".__eq__, (0, 0), 2**50, 100)
        samples = read_history(self.driver.store.folder, query)["samples"]
        return [(each["time"][17:19], each["value"]) for each in samples if each["valid"]]


@asynccontextmanager
async def field(tmp_path, station="", line=""):
    port = free_port()
    async with Driver(load_site(write_site(site_text(port, station, line), tmp_path))) as driver:
        await until(lambda: driver.lines["field"].connected)
        yield Field(driver, port)

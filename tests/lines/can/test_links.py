import asyncio
import errno
import threading
import time

import can
import pytest
from can.interfaces.virtual import VirtualBus

from kom.demo.stage import Stage
from kom.errors import WriteFailed
from lines.can import simulator
from lines.can.frames import EXTENDED
from lines.can.links.base import Outgoing
from lines.can.links.slcan import format_frame
from tests.support.slcan import SlcanAdapter
from tests.support.waiting import until

STATIONS = """
stations:
  s: {address: 0x100, points: {p: {type: Ci, address: "0|8@1+"}}}
  echo: {address: 0x200, points: {p: {type: Ci, address: "0|8@1+"}}}
  out: {address: 0x200, length: 1, points: {p: {type: Co, address: "0|8@1+"}}}
"""
VIRTUAL = (
    "interface: virtual\nchannel: test\nmax_queued_frames: 10\nwrite_timeout: 300ms" + STATIONS
)


@pytest.fixture
def peer():
    with can.Bus("test", "virtual", ignore_config=True) as bus:
        yield bus


def reading(number, can_id=0x100, **flags):
    return can.Message(arbitration_id=can_id, is_extended_id=False, data=[number], **flags)


async def test_a_malformed_slcan_line_invalidates_and_reading_goes_on(start, tmp_path):
    with SlcanAdapter(tmp_path) as adapter:
        site = await start(f"interface: slcan\nchannel: {adapter.path}{STATIONS}")
        seen = []
        site["s.p"].taps = (lambda point: seen.append(point.value if point.valid else None),)
        bad = [b"t1002ff", b"t1001zz", b"\xff\xfe", b"t", b"t1009" + b"11" * 12, b"t" * 900]
        adapter.write(b"t100101\r" + b"\r".join(bad) + b"\rz\r\ar1001\rt100102ABCD\rt10")
        await until(lambda: seen == [1, None, 2])
        adapter.write(b"0103\rd1009" + b"04" * 12 + b"\r")
        await until(lambda: seen == [1, None, 2, 3, 4])
        assert (site.line.counters["malformed"], site.line.counters["connects"]) == (len(bad), 1)


@pytest.mark.parametrize("can_id", [0x12, EXTENDED | 0x1ABCDE])
@pytest.mark.parametrize(("size", "is_fd", "switch"), [(8, 0, 0), (3, 1, 0), (48, 1, 1)])
def test_slcan_rows_are_those_of_python_can(can_id, size, is_fd, switch):
    data, flags = bytes(range(200, 200 + size)), {"is_fd": is_fd, "bitrate_switch": switch}
    message = can.Message(0, can_id & ~EXTENDED, can_id >= EXTENDED, data=data, **flags)
    with can.Bus("loop://", "slcan", ignore_config=True, sleep_after_open=0) as bus:
        rows = []
        bus._write = rows.append
        bus.send(message)
    assert format_frame(Outgoing(can_id, data, **flags)) == f"{rows[0]}\r".encode()


async def test_a_pulled_adapter_causes_no_busy_loop(start, tmp_path):
    with SlcanAdapter(tmp_path) as adapter:
        site = await start(f"interface: slcan\nchannel: {adapter.path}{STATIONS}")
        adapter.send(0x100, b"\1")
        await until(lambda: site["s.p"].valid)
        wakeups = []
        site.line._link.sink = site.line._link.sink._replace(on_frames=wakeups.append)
        adapter.pull()
        await until(lambda: "cannot open" in (site.line.error or ""))
        assert not site["s.p"].valid
        assert len(wakeups) <= 3
        adapter.plug()
        await until(lambda: site.line.connected)


async def test_an_unknown_interface(start):
    site = await start("interface: sockcan", connects=False)
    assert "did you mean socketcan" in site.line.error


async def test_bus_off_reopens_an_adapter(start, peer):
    site = await start(VIRTUAL)
    peer.send(reading(1))
    await until(lambda: site["s.p"].valid)
    peer.send(reading(0, 0x40, is_error_frame=True))
    await until(lambda: site.line.counters["connects"] == 2)
    assert (site["s.p"].valid, site.line.counters["bus_off"]) == (False, 1)
    peer.send(reading(2))
    await until(lambda: site.values("s") == {"p": 2})


async def test_a_full_queue_drops_the_oldest_and_counts_them(start, peer):
    site = await start(VIRTUAL)
    peer.send(reading(1, 0x200))
    await until(lambda: site["echo.p"].valid)
    for number in range(100):
        peer.send(reading(number))
    while not site.line._link.bus.queue.empty():
        time.sleep(0.001)  # the loop stands still
    await until(lambda: site["s.p"].value == 99)
    assert site.line.counters["dropped"] == 101 - site.line.counters["received"] >= 89
    assert "may have been lost" in site["echo.p"].reason


@pytest.mark.parametrize("is_marked", [True, False])
async def test_echoes_are_no_readings(start, peer, is_marked):
    site = await start(VIRTUAL if is_marked else "echo: true\n" + VIRTUAL)
    site.line._link.bus.receive_own_messages = is_marked
    await site.write("out.p", 5)
    if not is_marked:
        peer.send(peer.recv(5))
    peer.send(reading(1))
    await until(lambda: site["s.p"].valid)
    assert not site["echo.p"].valid


async def test_python_cans_enobufs_is_retried(start, peer, monkeypatch):
    site = await start(VIRTUAL)
    send, errors = VirtualBus.send, [can.CanOperationError("Failed", errno.ENOBUFS)] * 3

    def congested(*arguments):
        if errors:
            raise errors.pop()
        send(*arguments)

    monkeypatch.setattr(VirtualBus, "send", congested)
    await site.write("out.p", 5)
    assert (peer.recv(0).data, peer.recv(0), errors) == (b"\5", None, [])


async def test_a_write_behind_a_stuck_adapter_is_not_sent_after_its_deadline(start, peer):
    site = await start(VIRTUAL)
    stuck = threading.Event()
    site.line._link._worker.submit(stuck.wait, 10)
    with pytest.raises(WriteFailed):
        await site.write("out.p", 5)
    stuck.set()
    await site.write("out.p", 6)
    assert (peer.recv(0).data, peer.recv(0)) == (b"\6", None)


async def test_the_end_of_socketcand_is_noticed(start):
    async def greet_and_leave(reader, writer):
        for answer in (b"< hi >", b"< ok >"):
            writer.write(answer)
            await reader.readuntil(b">")
        writer.write(b"< ok >")
        writer.close()
        server.close()

    server = await asyncio.start_server(greet_and_leave, "127.0.0.1", 0)
    options = f"{{host: 127.0.0.1, port: {server.sockets[0].getsockname()[1]}}}"
    site = await start(f"interface: socketcand\noptions: {options}\nreconnect_delay: 1h")
    await until(lambda: "closed the connection" in (site.line.error or ""))


async def test_the_simulated_engine_follows_its_setpoint(start, monkeypatch):
    monkeypatch.setattr(simulator, "_PERIOD", 0.01)
    async with Stage() as stage:
        await simulator.simulate(stage)
        site = await start("""
            interface: virtual
            channel: demo
            stations:
              ecu: {address: 0x100, points: {rpm: {type: Ai, address: "0|16@1+", scale: 0.125}}}
              set: {address: 0x200, points: {rpm: {type: Ao, address: "0|16@1+", scale: 0.125}}}
              et1: {address: "pgn:65262", points: {t: {type: Ai, address: "0|8@1+", offset: -40}}}
            """)
        await site.write("set.rpm", 3000)
        await until(lambda: (site["ecu.rpm"].value or 0) > 2950 and site["et1.t"].valid)
        assert 60 <= site["et1.t"].value <= 101

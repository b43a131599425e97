"""What becomes of a frame that cannot leave."""

import asyncio
import errno
import termios
import threading
import time
from itertools import repeat

import can
import pytest
from can.interfaces.virtual import VirtualBus

from kom.errors import WriteFailed, WriteTimeout
from lines.can.links import backlog
from tests.support.relay import Relay
from tests.support.slcan import SlcanAdapter
from tests.support.waiting import until

OUTPUTS = """
write_timeout: 200ms
stations:
  s:
    address: 0x200
    length: 2
    points:
      a: {type: Co, address: "0|8@1+"}
      b: {type: Co, address: "8|8@1+"}
  t: {address: 0x300, length: 1, points: {p: {type: Co, address: "0|8@1+"}}}
"""
PATIENT = OUTPUTS.replace("200ms", "10s")
VIRTUAL = "interface: virtual\nchannel: deadlines"


class HeldPort:
    """A pty has no output buffer, so this plays that of a port whose adapter takes nothing."""

    def __init__(self, monkeypatch, adapter, can_flush=True):
        self.is_held, self.flushes = True, 0
        self._adapter, self._can_flush = adapter, can_flush
        monkeypatch.setattr(backlog, "unsent_bytes", self._unsent)
        monkeypatch.setattr(backlog.termios, "tcflush", self._flush)

    def _unsent(self, descriptor):
        return self.is_held and len(self._adapter.payloads())

    def _flush(self, descriptor, queue):
        if queue == termios.TCOFLUSH:
            self.flushes += 1
            self.is_held = not self._can_flush


@pytest.fixture
def adapter(tmp_path):
    with SlcanAdapter(tmp_path) as adapter:
        yield adapter


def slcan(adapter, body=OUTPUTS):
    return f"interface: slcan\nchannel: {adapter.path}{body}"


async def test_a_port_that_takes_nothing_leaves_the_write_not_done(start, adapter):
    site = await start(slcan(adapter))
    await site.write("s.a", 1)
    with adapter.blocked(), pytest.raises(WriteFailed):
        await site.write("s.a", 2)
    assert site.values("s") == {"a": 1}
    await site.write("s.b", 3)
    await until(lambda: adapter.payloads() == [b"\1\0", b"\1\3"])


async def test_a_write_is_done_only_once_the_port_is_empty(start, adapter, monkeypatch):
    site = await start(slcan(adapter, PATIENT))
    port = HeldPort(monkeypatch, adapter)
    writes = [asyncio.create_task(site.write(name, 1)) for name in ("s.a", "t.p")]
    await until(adapter.payloads)
    assert (any(each.done() for each in writes), len(adapter.payloads())) == (False, 1)
    port.is_held = False
    await asyncio.gather(*writes)


@pytest.mark.parametrize("can_flush", [True, False])
async def test_a_frame_in_the_ports_buffer_is_withdrawn(start, adapter, monkeypatch, can_flush):
    site = await start(slcan(adapter))
    port = HeldPort(monkeypatch, adapter, can_flush)
    with pytest.raises(WriteTimeout):
        await site.write("s.a", 1)
    assert port.flushes == 1
    if can_flush:
        await until(lambda: set(adapter.rows()[-1]) == {"?"})
        assert site.line.counters["connects"] == 1
    else:
        await until(lambda: site.line.counters["connects"] == 2)


async def test_the_kernel_gets_one_frame_at_a_time(start):
    site = await start(OUTPUTS)
    site.kernel.is_stuck = True
    with pytest.raises(WriteTimeout, match="may have taken effect"):
        await site.write("s.a", 1)
    with pytest.raises(WriteFailed):
        await site.write("t.p", 2)
    assert site.kernel.payloads() == ["0100"]


async def test_a_signal_in_doubt_is_not_sent_along(start):
    site = await start(OUTPUTS)
    site.kernel.is_stuck = True
    with pytest.raises(WriteTimeout):
        await site.write("s.a", 1)
    site.kernel.is_stuck = False
    site.kernel.sent()
    with pytest.raises(WriteFailed, match="write it first"):
        await site.write("s.b", 2)
    await site.write("s.a", 3)
    await site.write("s.b", 4)
    assert site.kernel.payloads() == ["0100", "0300", "0304"]


async def test_bus_off_does_not_confirm_a_queued_frame(start):
    site = await start(PATIENT)
    site.kernel.is_stuck = True
    write = asyncio.create_task(site.write("s.a", 1))
    await until(lambda: site.line.counters["sent"])
    site.kernel.send(0x20000040, "00")
    with pytest.raises(WriteTimeout, match="bus-off"):
        await write


async def test_a_cycle_ends_when_its_frames_stay_in_the_queue(start):
    site = await start(OUTPUTS.replace("length: 2", "length: 2\n    cycle: 10ms"))
    await site.write("s.a", 1)
    site.kernel.is_stuck = True
    await until(lambda: not site["s.a"].valid)
    assert len(site.kernel.sent()) == 2


@pytest.mark.parametrize("interface", ["slcan", "socketcand"])
async def test_a_frame_does_not_outlive_a_dead_tcp_link(start, interface):
    heard = bytearray()

    async def adapter(reader, writer):
        if interface == "socketcand":
            for answer in (b"< hi >", b"< ok >"):
                writer.write(answer)
                await reader.readuntil(b">")
            writer.write(b"< ok >")
        try:
            while data := await reader.read(100):
                heard.extend(data)
        finally:
            writer.close()

    async with await asyncio.start_server(adapter, "127.0.0.1", 0) as server:
        with Relay(server.sockets[0].getsockname()[1]) as relay:
            address = f"options: {{host: 127.0.0.1, port: {relay.port}}}"
            if interface == "slcan":
                address = f"channel: socket://127.0.0.1:{relay.port}"
            body = OUTPUTS.replace("200ms", "500ms")
            site = await start(f"interface: {interface}\n{address}{body}")
            await site.write("t.p", 0xAA)
            await until(lambda: b"AA" in heard.upper())
            relay.go_dead()
            with pytest.raises(WriteTimeout):
                await site.write("t.p", 0xBB)
            relay.revive()
            await until(lambda: site.line.counters["connects"] == 2)
            await site.write("t.p", 0xCC)
            await until(lambda: b"CC" in heard.upper())
    assert b"BB" not in heard.upper()


async def test_a_driver_that_waits_for_room_in_vain_has_sent_nothing(start, monkeypatch):
    site = await start(VIRTUAL + OUTPUTS.replace("200ms", "500ms"))
    await site.write("s.a", 1)

    def full(bus, message, timeout):
        time.sleep(timeout)
        raise can.CanOperationError("Transmit buffer full")

    monkeypatch.setattr(VirtualBus, "send", full)
    with pytest.raises(WriteFailed):
        await site.write("s.a", 2)
    assert site.values("s") == {"a": 1}


async def test_a_driver_that_hangs_with_the_frame_may_have_sent_it(start, monkeypatch):
    site = await start(VIRTUAL + OUTPUTS)
    released = threading.Event()
    monkeypatch.setattr(VirtualBus, "send", lambda *_: released.wait(10))
    with pytest.raises(WriteTimeout):
        await site.write("s.a", 1)
    released.set()


@pytest.mark.parametrize(
    ("old", "new", "frame"),
    [("0x200", "0x201", (0x201, "0500")), ('"0|8@1+"', '"4|4@1+"', (0x200, "5000"))],
)
async def test_a_waiting_write_follows_a_reload(start, old, new, frame):
    site = await start(PATIENT)
    site.kernel.send_errors = repeat(errno.ENOBUFS)
    write = asyncio.create_task(site.write("s.a", 5))
    await until(lambda: site.line.counters["send_queue_full"])
    await site.reload(old, new)
    site.kernel.send_errors = iter(())
    await write
    assert site.kernel.sent() == [frame]

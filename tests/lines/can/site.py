"""A CAN line under test. A socket pair stands in for the kernel's CAN socket."""

import socket
import struct
from contextlib import suppress
from textwrap import dedent, indent

from kom.config.loader import load_site
from tests.support.running import write_site
from tests.support.waiting import until

EXTENDED, REMOTE, ERROR = 0x80000000, 0x40000000, 0x20000000

DBC = """VERSION ""
BU_: Ecu
BO_ 256 Status: 8 Ecu
 SG_ Speed : 0|16@1+ (0.01,0) [0|300] "km/h" Ecu
 SG_ Temp : 16|8@1+ (1,-40) [-40|215] "°C" Ecu
 SG_ Gear : 24|3@1+ (1,0) [0|5] "" Ecu
 SG_ Lamp : 27|1@1+ (1,0) [0|1] "" Ecu
BO_ 512 Paged: 4 Ecu
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Ecu
 SG_ A m1 : 8|8@1+ (1,0) [0|0] "" Ecu
 SG_ B m1 : 16|8@1+ (1,0) [0|0] "" Ecu
 SG_ C m2 : 8|16@1+ (1,0) [0|0] "" Ecu
 SG_ Common : 24|8@1+ (1,0) [0|0] "" Ecu
BO_ 2364540158 EEC1: 8 Ecu
 SG_ Rpm : 24|16@1+ (0.125,0) [0|8031.875] "rpm" Ecu
BO_ 2566834942 Long: 20 Ecu
 SG_ First : 0|8@1+ (1,0) [0|0] "" Ecu
BA_DEF_ SG_ "GenSigStartValue" INT 0 65535;
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_ "ProtocolType" STRING;
BA_ "ProtocolType" "J1939";
BA_ "GenMsgCycleTime" BO_ 256 2000;
BA_ "GenSigStartValue" SG_ 256 Temp 60;
VAL_ 256 Gear 0 "Park" 1 "Reverse" 2 "Drive" ;
"""


def load(tmp_path, body, dbc=DBC):
    (tmp_path / "bus.dbc").write_text(dbc, encoding="cp1252")
    head = "lines:\n  l:\n    protocol: can\n"
    if "reconnect_delay" not in body:
        head += "    max_reconnect_delay: 20ms\n"
    channel = "" if "channel:" in body else "    channel: can0\n"
    return load_site(write_site(head + channel + indent(dedent(body), "    "), tmp_path))


class KernelSocket(socket.socket):
    """Keeps its filters for the test to see, and fails as the test tells it to."""

    def setsockopt(self, level, option, value):
        if level == socket.SOL_CAN_RAW:
            assert option == socket.CAN_RAW_FILTER
            self.kernel.filters = list(struct.iter_unpack("=II", value))
        else:
            super().setsockopt(level, option, value)

    def send(self, data):
        if code := next(self.kernel.send_errors, None):
            raise OSError(code, "refused by the test")
        size = super().send(data)
        if not self.kernel.is_stuck:
            self.kernel.sent()
        return size

    def getsockopt(self, level, option, size):
        """Only SO_MEMINFO is asked for. Its ninth number counts dropped frames."""
        return super().getsockopt(level, option, size)[:32] + struct.pack("=I", self.kernel.drops)

    def recv(self, size):
        if code := next(self.kernel.receive_errors, None):
            raise OSError(code, "Network is down")
        return super().recv(size)


class Kernel:
    def __init__(self):
        self.send_errors = self.receive_errors = iter(())
        self.raw_frames = []
        self.peer = None
        self.drops = 0
        self.is_stuck = False
        """Frames then stay in the socket's queue until `sent` is called."""

    def open(self, config):
        if self.peer:
            self.sent()
            self.peer.close()
        ours, self.peer = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self.peer.setblocking(False)
        self.socket = KernelSocket(fileno=ours.detach())
        self.socket.kernel = self
        self.fileno, self.shutdown = self.socket.fileno, self.socket.close
        return self

    def send(self, can_id, text):
        data = bytes.fromhex(text)
        padded = data.ljust(8 if len(data) <= 8 else 64, b"\0")
        self.peer.send(struct.pack("=IB3x", can_id, len(data)) + padded)

    def sent(self):
        with suppress(BlockingIOError, ConnectionError):
            while raw := self.peer.recv(100):
                self.raw_frames.append(raw)
        return [(struct.unpack_from("=I", r)[0], r[8 : 8 + r[4]].hex()) for r in self.raw_frames]

    def payloads(self):
        return [data for _, data in self.sent()]


class Site:
    def __init__(self, driver, kernel):
        self.driver, self.kernel, self.line = driver, kernel, driver.lines["l"]

    def __getitem__(self, name):
        return self.driver.table.get(f"l.{name}")

    def values(self, station):
        points = self.line.stations[station].points
        return {point.short_name: point.value for point in points if point.valid}

    async def receive(self, can_id, text):
        def handled():
            names = ("received", "unrouted", "remote_frames", "error_frames")
            return sum(self.line.counters[name] for name in names)

        before = handled()
        self.kernel.send(can_id, text)
        await until(lambda: handled() > before)

    async def reload(self, old, new):
        path = self.driver.site.path
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        await self.driver.reload()

    async def write(self, name, value):
        return await self.driver.writer.write(self[name], value)

"""Scripted Modbus devices on any transport, sharing no code with the driver."""

import asyncio
import os
import socket
import struct
import time
import tty
from collections import defaultdict, namedtuple

from tests.support.waiting import free_port

Seen = namedtuple("Seen", "unit function start count pdu time")


def with_crc(message):
    crc = 0xFFFF
    for byte in message:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return message + crc.to_bytes(2, "little")


class Unit:
    def __init__(self):
        self.registers = defaultdict(int)
        self.bits = defaultdict(int)
        self.illegal = set()
        self.has_mask_write = True

    def put(self, start, *words):
        self.registers.update(enumerate(words, start))

    def answer(self, pdu):
        function, start, count = struct.unpack_from(">BHH", pdu)
        addresses = range(start, start + (1 if function in (5, 6, 22) else count))
        if self.illegal.intersection(addresses):
            return bytes((function | 0x80, 2))
        if function in (1, 2):
            bits = sum(self.bits[at] << n for n, at in enumerate(addresses))
            data = bits.to_bytes((count + 7) // 8, "little")
        elif function in (3, 4):
            data = b"".join(self.registers[at].to_bytes(2) for at in addresses)
        elif function == 22:
            if not self.has_mask_write:
                return b"\x96\x01"
            self.put(start, self.registers[start] & count | int.from_bytes(pdu[5:]) & ~count)
            return pdu
        else:
            if function == 5:
                self.bits[start] = count == 0xFF00
            elif function == 15:
                states = int.from_bytes(pdu[6:], "little")
                self.bits.update((at, states >> n & 1) for n, at in enumerate(addresses))
            else:
                self.put(
                    start, *([count] if function == 6 else struct.unpack(f">{count}H", pdu[6:]))
                )
            return pdu[:5]
        return bytes((function, len(data))) + data


class Bus:
    """`script(seen, frame)` sends in place of the unit, whose reply is `frame`; see `send`."""

    def __init__(self, transport, folder, units=(1,)):
        self.transport = transport
        self.units = {number: Unit() for number in units}
        self.unit = self.units.get(1)
        self.seen = []
        self.script = None
        self.echo = False
        self.connections = []
        self.deaf = set()
        """Connections that are open, and that nobody reads."""
        self._loop = asyncio.get_running_loop()
        self._open = []
        self._is_serial = transport in ("rtu", "ascii")
        self._link, self._port = folder / "ttyBUS", free_port()
        where = {"device": str(self._link)}
        if not self._is_serial:
            where = {"host": "127.0.0.1", "port": self._port}
        self.settings = {"transport": transport, **where}
        self.plug()

    def plug(self):
        if self._is_serial:
            master, slave = (os.fdopen(each, "r+b", 0) for each in os.openpty())
            tty.setraw(slave)
            self._link.symlink_to(os.ttyname(slave.fileno()))
            self._open.append(slave)
            self._watch(master, self._on_data)
        elif self.transport == "udp":
            link = socket.socket(type=socket.SOCK_DGRAM)
            link.bind(("127.0.0.1", self._port))
            self._watch(link, self._on_data)
        else:
            self._watch(socket.create_server(("127.0.0.1", self._port)), self._accept)

    def unplug(self):
        self._link.unlink(missing_ok=True)
        while self._open:
            self._close(self._open[0])

    def frame(self, unit, pdu):
        message = bytes((unit,)) + pdu
        if self.transport in ("tcp", "udp"):
            return self._transaction + struct.pack(">HH", 0, len(message)) + message
        if self.transport.startswith("ascii"):
            return f":{message.hex()}{-sum(message) & 0xFF:02x}\r\n".upper().encode()
        return with_crc(message)

    def send(self, data, after=0):
        if after:
            self._loop.call_later(after, self.send, data)
        elif self._peer in self._open and self.transport == "udp":
            self._peer.sendto(data, self._sender)
        elif self._peer in self._open:
            os.write(self._peer.fileno(), data)

    def writes(self):
        return [seen.pdu.hex(" ") for seen in self.seen if seen.function > 4]

    def reads(self, unit=1):
        return [(s.start, s.count) for s in self.seen if s.function <= 4 and s.unit == unit]

    def _watch(self, link, callback):
        self._open.append(link)
        self._loop.add_reader(link, callback, link)

    def _close(self, link):
        self._loop.remove_reader(link)
        self._open.remove(link)
        link.close()

    def _accept(self, listener):
        self.connections.append(listener.accept()[0])
        self.connections[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._watch(self.connections[-1], self._on_data)

    def _on_data(self, link):
        try:
            data, self._sender = (link.read(600), None) if self._is_serial else link.recvfrom(600)
        except ConnectionError:
            data = b""
        if not data:
            self._close(link)
        elif link not in self.deaf:
            self._peer = link
            if self.echo:
                self.send(data)
            self._on_message(self._unwrap(data))

    def _unwrap(self, data):
        if self.transport in ("tcp", "udp"):
            self._transaction = data[:2]
            return data[6:]
        if self.transport.startswith("ascii"):
            message = bytes.fromhex(data[1:-2].decode())
            return message[:-1] if sum(message) % 256 == 0 else b""
        return data[:-2] if with_crc(data[:-2]) == data else b""

    def _on_message(self, message):
        if len(message) < 6:  # a connection was cut in the middle of it
            return
        seen = Seen(*struct.unpack_from(">BBHH", message), message[1:], time.monotonic())
        self.seen.append(seen)
        if seen.unit in self.units:
            frame = self.frame(seen.unit, self.units[seen.unit].answer(seen.pdu))
            if self.script:
                self.script(seen, frame)
            else:
                self.send(frame)

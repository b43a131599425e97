"""Each fault is a generator: it strikes, yields for as long as the fault lasts, and heals."""

import os
import random
import signal
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tools.soak.devices import Plant
from tools.soak.ledger import SOURCES
from tools.soak.proxy import Proxy

Fault = Callable[[], Iterator[None]]
_YEAR = 365 * 86400


@dataclass
class Faults:
    folder: Path
    kom: Any
    broker: Any
    plant: Plant
    proxies: list[Proxy]
    chance: random.Random

    def groups(self, *, has_own_disk: bool) -> list[list[Fault]]:
        """Two of one group cannot strike together."""
        return [
            [self.kill_broker, self.freeze_broker],
            [self.cut_in_mid_packet, self.leave_half_open],
            [self.pull_ptys],
            [self.silence_devices],
            [self.stall_readers],
            [self.reload],
            [self.step_clock],
            *([[self.fill_disk]] if has_own_disk else []),
        ]

    def kill_broker(self) -> Iterator[None]:
        self.broker.kill()
        yield
        self.broker.start()

    def freeze_broker(self) -> Iterator[None]:
        self.broker.signal(signal.SIGSTOP)
        yield
        self.broker.signal(signal.SIGCONT)

    def cut_in_mid_packet(self) -> Iterator[None]:
        for proxy in self.proxies:
            proxy.cut()
        yield

    def leave_half_open(self) -> Iterator[None]:
        for proxy in self.proxies:
            proxy.leave_half_open()
        yield

    def pull_ptys(self) -> Iterator[None]:
        self.plant.buses["rtu"].unplug()
        self.plant.can.pull()
        yield
        self.plant.can.plug()
        self.plant.buses["rtu"].plug()

    def silence_devices(self) -> Iterator[None]:
        self.plant.silent.update(self.chance.sample(SOURCES, 3))
        yield
        self.plant.silent.clear()

    def stall_readers(self) -> Iterator[None]:
        with ExitStack() as stack:
            for path in ("events", "events", "events?interval=10ms", "lines/json/trace"):
                link = stack.enter_context(socket.socket())
                link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
                link.connect(("127.0.0.1", urlsplit(self.kom.url).port))
                link.sendall(f"GET /api/{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            yield

    def reload(self) -> Iterator[None]:
        """A new point and new connections for most lines; then the old file again."""
        text = self.kom.path.read_text()
        changed = text.replace("# spare", "spare: {type: Ci, address: JA=n}")
        self.kom.path.write_text(changed.replace("connect_timeout: 2s", "connect_timeout: 3s"))
        self.kom.signal(signal.SIGHUP)
        yield
        self.kom.path.write_text(text)
        self.kom.signal(signal.SIGHUP)

    def step_clock(self) -> Iterator[None]:
        to_1970 = 60 - int(time.time())
        step = self.chance.choice((to_1970, to_1970 + 71 * _YEAR, -3600, 86400))
        with (self.folder / "clock").open("r+b", buffering=0) as clock:
            os.pwrite(clock.fileno(), struct.pack("q", step), 0)
            yield
            os.pwrite(clock.fileno(), bytes(8), 0)

    def fill_disk(self) -> Iterator[None]:
        ballast = self.folder / "state/ballast"
        with suppress(OSError), ballast.open("wb", buffering=0) as file:
            while file.write(bytes(4096)):
                pass
        yield
        ballast.unlink()

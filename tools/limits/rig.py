"""The real `kom` under a memory cap, and a stopwatch from the offence to the refusal."""

import http.client
import json
import os
import re
import resource
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tools.bench.feeder import Feeder, publish_packets
from tools.bench.harness import free_port, wait_for
from tools.rigs import KomProcess

MEMORY_CAP = 256 * 2**20
MIB = 2**20

Trial = Callable[["Rig"], None]
TRIALS: dict[str, Trial] = {}
"""By the first cell of the limit's row in docs/limits.md."""


def trial(name: str) -> Callable[[Trial], Trial]:
    return lambda attempt: TRIALS.setdefault(name, attempt)


def _cap(process: int = 0) -> None:
    resource.prlimit(process, resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))


class _Broker(Feeder):
    def __init__(self) -> None:
        super().__init__()
        self.heard: list[bytes] = []

    def on_publish(self, body: bytes) -> None:
        self.heard.append(body)


class Rig(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder, self.port = folder, free_port()
        self.broker = self.enter_context(_Broker())
        self.began = self.took = 0.0
        self.answer = ""

    def refuses(
        self, files: Mapping[str, str], expected: str, *command: str, env: Mapping[str, str] = {}
    ) -> None:
        """`kom check`, or another command, on the first of these files."""
        for name, text in files.items():
            (self.folder / name).write_text(text)
        self.began = time.monotonic()
        done = subprocess.run(
            [sys.executable, "-m", "kom", *(command or ["check"]), next(iter(files))],
            cwd=self.folder,
            env={**os.environ, **env},
            capture_output=True,
            text=True,
            preexec_fn=_cap,
            timeout=120,
        )
        if done.returncode != 2 or "Traceback" in done.stderr:
            raise AssertionError(f"status {done.returncode}: {done.stderr[-300:]}")
        self.expect(expected, lambda: done.stderr, patience=0)

    def run(self, top: Mapping[str, Any] = {}, **lines: Mapping[str, Any]) -> None:
        """A line with no `protocol` is MQTT on our broker."""
        link = {"protocol": "mqtt", "host": "127.0.0.1", "port": self.broker.port}
        full = {
            name: line if "protocol" in line else link | dict(line) for name, line in lines.items()
        }
        site = "".join(
            f"{key}: {json.dumps(each)}\n" for key, each in {**top, "lines": full}.items()
        )
        self.kom = self.enter_context(KomProcess(site, self.folder))
        _cap(self.kom.process.pid)
        if any(line.get("port") == self.broker.port for line in full.values()):
            self.broker.accept()
        if full:
            wait_for(lambda: self.kom.lines()[0]["connected"], timeout=20)
        self.began = time.monotonic()

    def publish(self, messages: Iterable[tuple[str, bytes]]) -> None:
        packets = publish_packets(list(messages), qos=0)
        self.began = time.monotonic()
        self.broker.send(packets)

    def request(self, path: str, body: object = None, method: str = "", port: int = 0) -> str:
        link = http.client.HTTPConnection(
            "127.0.0.1", port or urlsplit(self.kom.url).port, timeout=60
        )
        self.callback(link.close)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        link.request(method or ("GET" if body is None else "PUT"), path, data)
        answer = link.getresponse()
        is_stream = answer.getheader("Content-Type") == "text/event-stream"
        return f"{answer.status} {'' if is_stream else answer.read().decode()}"

    def connect(self, first_words: str = "", port: int = 0) -> socket.socket:
        link = self.enter_context(socket.socket())
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        link.settimeout(120)
        link.connect(("127.0.0.1", port or urlsplit(self.kom.url).port))
        link.sendall(first_words.encode())
        return link

    def expect(self, expected: str, source: Callable[[], str], patience: float = 20) -> None:
        deadline = time.monotonic() + patience
        while not (found := re.search(expected, text := source())):
            if time.monotonic() > deadline:
                raise AssertionError(f"no {expected!r} in: {text[-400:]}")
            time.sleep(0.02)
        self.took, self.answer = time.monotonic() - self.began, found[0]

    def answers(self, expected: str, path: str, body: object = None, method: str = "") -> None:
        self.expect(expected, lambda: self.request(path, body, method), patience=0)

    def logs(self, expected: str, patience: float = 20) -> None:
        self.expect(expected, self.kom.log, patience)

    def shows(self, expected: str, path: str = "/api/points?limit=5") -> None:
        self.expect(expected, lambda: self.request(path))

    def counts(self, metric: str, number: str = "[1-9]", patience: float = 20) -> None:
        self.expect(
            rf"(?m)^kom_{metric}_total\S* {number}\S*", lambda: self.request("/metrics"), patience
        )

    def check_survival(self) -> None:
        if hasattr(self, "kom") and ("Traceback" in self.kom.log() or not self.request("/healthz")):
            raise AssertionError(f"the driver has suffered: {self.kom.log()[-600:]}")

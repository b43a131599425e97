"""What the benchmarks share: running a receiver, reading its CPU time, and the report."""

import json
import os
import platform
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
        return port


def cpu_seconds(pid: int) -> float:
    """User and system time of all the process's threads, from its POSIX CPU clock."""
    return time.clock_gettime(~pid << 3 | 2)


def resident_megabytes(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def wait_for(condition: Callable[[], object], timeout: float = 120, pause: float = 0.02) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing happened for {timeout} s")
        time.sleep(pause)


@contextmanager
def started(
    command: Sequence[str | Path], cwd: Path = ROOT, **options: Any
) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(command, cwd=cwd, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@dataclass
class Kom:
    """The real `kom run`, seen through its API."""

    process: "subprocess.Popen[bytes]"
    url: str
    folder: Path
    started_at: float

    def get(self, path: str) -> Any:
        with _DIRECT.open(self.url + path, timeout=60) as response:
            return json.load(response)

    def answers(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"kom run has ended:\n{(self.folder / 'log').read_text()}")
        try:
            self.get("/healthz")
        except OSError:
            return False
        return True


def _as_yaml(section: Mapping[str, Any], indent: str = "") -> str:
    """As a person would write it: one point a row, and no anchors."""
    return "".join(
        f"{indent}{key}:\n{_as_yaml(value, indent + '  ')}"
        if isinstance(value, dict) and any(isinstance(each, dict) for each in value.values())
        else f"{indent}{key}: {json.dumps(value)}\n"
        for key, value in section.items()
    )


@contextmanager
def running_kom(site: Mapping[str, Any], checkout: Path = ROOT) -> Iterator[Kom]:
    port = free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = folder / "stations.yaml"
        path.write_text(_as_yaml({"api": {"listen": f"127.0.0.1:{port}"}, **site}))
        command, began = [sys.executable, "-m", "kom", "run", str(path)], time.perf_counter()
        with (folder / "log").open("w") as log, started(command, checkout, stderr=log) as process:
            kom = Kom(process, f"http://127.0.0.1:{port}", folder, began)
            wait_for(kom.answers)
            yield kom


def compare(
    title: str, contenders: Mapping[str, Callable[[], float]], runs: int
) -> dict[str, float]:
    """Run the contenders in turns, so that a change in the machine's load hits them all alike."""
    results: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(runs):
        for name, measure in contenders.items():
            results[name].append(measure())
    medians = {name: statistics.median(values) for name, values in results.items()}
    first = next(iter(medians))
    print(f"\n{title}, median of {runs} runs")
    for name, values in results.items():
        spread = f"({min(values):,.0f} to {max(values):,.0f})"
        ratio = (
            "" if name == first else f"{first} is {medians[first] / medians[name]:.2f} times this"
        )
        print(f"  {name:<24}{medians[name]:>12,.0f}  {spread:<28}{ratio}", flush=True)
    return medians


def describe_machine() -> str:
    rows = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((row.split(": ")[1] for row in rows if row.startswith("model name")), "unknown")
    return (
        f"{model}, {os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    )

"""A saturated 1 Mbit/s CAN bus through the real `kom run`: python -m tools.bench.can_bus

Frames of 8 scaled signals, all changing, are written one by one to an slcan pty at the bus's pace.
As with a real adapter, a frame that finds the buffer full is lost.
"""

import argparse
import os
import random
import subprocess
import sys
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tools.bench.harness import cpu_seconds, describe_machine, running_kom, started, wait_for

IDS = range(0x100, 0x140)
SIGNALS = [
    "0|12@1+",
    "12|4@1+",
    "16|8@1-",
    "24|8@1+",
    "39|12@0-",
    "43|4@0+",
    "55|8@0+",
    "56|8@1+",
]
SCALE = 0.1


@contextmanager
def pty() -> Iterator[tuple[int, str]]:
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    try:
        yield master, os.ttyname(slave)
    finally:
        os.close(master)
        os.close(slave)


def feed(master: int, rate: int, count: int) -> bytes:
    """Returns the data of the last frame."""
    rng = random.Random(1)
    payloads = [rng.randbytes(8) for _ in range(count)]
    rows = [f"t{IDS[n % len(IDS)]:03X}8{data.hex()}\r".encode() for n, data in enumerate(payloads)]
    start = time.monotonic()
    for number, row in enumerate(rows):
        if (early := start + number / rate - time.monotonic()) > 0:
            time.sleep(early)
        with suppress(BlockingIOError):
            os.write(master, row)
    return payloads[-1]


def measure(pid: int, master: int, rate: int, count: int) -> tuple[float, bytes]:
    """The process's share of a core, over the time that the frames take on the bus."""
    before = cpu_seconds(pid)
    last = feed(master, rate, count)
    time.sleep(0.3)
    return (cpu_seconds(pid) - before) / (count / rate), last


def run_kom(rate: int, count: int, *, decodes: bool) -> tuple[float, int]:
    points = {
        f"s{n}": {"type": "Ai", "address": bits, "scale": SCALE} for n, bits in enumerate(SIGNALS)
    }
    stations = {f"m{each}": {"address": each, "timeout": 5, "points": points} for each in IDS}
    with pty() as (master, path):
        line = {"protocol": "can", "interface": "slcan", "channel": path}
        with running_kom(
            {"lines": {"bus": {**line, "stations": stations if decodes else {}}}}
        ) as kom:

            def state() -> Any:
                return kom.get("/api/lines")["lines"][0]

            wait_for(lambda: state()["connected"])
            share, last = measure(kom.process.pid, master, rate, count)
            handled = state()["counters"].get("received" if decodes else "unrouted", 0)
            if decodes and handled == count:
                value = kom.get(f"/api/points/bus.m{IDS[(count - 1) % len(IDS)]}.s7")["value"]
                if value != last[7] / 10:
                    raise RuntimeError(f"the last value is {value}, not {last[7] / 10}")
            return share, count - handled


def run_peer(rate: int, count: int) -> tuple[float, int]:
    with pty() as (master, path):
        command = [sys.executable, "-m", "tools.bench.can_peer", path]
        with started(command, stdout=subprocess.PIPE) as peer:
            assert peer.stdout is not None
            peer.stdout.readline()
            share, _ = measure(peer.pid, master, rate, count)
            return share, count - int(peer.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=8800, help="frames a second")
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    rate, count = options.rate, options.rate * options.seconds
    contenders: dict[str, Callable[[], tuple[float, int]]] = {
        "kom run": lambda: run_kom(rate, count, decodes=True),
        "kom run, the adapter alone": lambda: run_kom(rate, count, decodes=False),
        "python-can and cantools": lambda: run_peer(rate, count),
    }
    print(f"{describe_machine()}\n{rate:,} frames/s of 8 signals; target: none lost, under 20%")
    for _ in range(options.runs):
        for name, run in contenders.items():
            share, lost = run()
            print(f"  {name:<28}{share:>7.1%} of a core, {lost:,} of {count:,} lost", flush=True)


if __name__ == "__main__":
    main()

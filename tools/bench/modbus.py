"""Modbus through the real `kom run`, against libmodbus: python -m tools.bench.modbus [tcp|rtu]

Every float changes at every read. The peer only converts them; KOM also keeps each as a point.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from tests.support import libmodbus
from tools.bench.harness import (
    Kom,
    compare,
    cpu_seconds,
    describe_machine,
    free_port,
    running_kom,
    started,
    wait_for,
)

READS, FLOATS_PER_READ = 16, 62
WIRES = [(9600, 62), (9600, 1), (19200, 10), (115200, 62), (115200, 10), (115200, 1)]
"""Baud rates, and the floats in a read."""


def site(floats: int, **line: object) -> dict[str, Any]:
    points = {
        f"p{n}": {"type": "Ai", "address": f"holding:{2 * n}", "format": "f32"}
        for n in range(floats)
    }
    stations = {"meter": {"address": 1, "poll": 0, "points": points}}
    return {"lines": {"bus": {"protocol": "modbus", **line, "stations": stations}}}


def replies_of(kom: Kom) -> int:
    return int(kom.get("/api/lines")["lines"][0]["counters"]["received"])


def rate(count: Callable[[], int], clock: Callable[[], float], seconds: float) -> float:
    wait_for(lambda: count() > 1)
    first, began = count(), clock()
    time.sleep(seconds)
    return (count() - first) / (clock() - began)


def check_values(kom: Kom) -> None:
    if not all(p["valid"] and 200 <= p["value"] <= 250 for p in kom.get("/api/points")["points"]):
        raise RuntimeError("KOM does not hold the server's values")


def tcp_kom(port: int, seconds: float) -> float:
    with running_kom(site(READS * FLOATS_PER_READ, host="127.0.0.1", port=port)) as kom:
        replies = rate(partial(replies_of, kom), partial(cpu_seconds, kom.process.pid), seconds)
        check_values(kom)
        return replies * FLOATS_PER_READ


def tcp_pymodbus(port: int, seconds: float) -> float:
    arguments = map(str, (port, READS, FLOATS_PER_READ))
    command = [sys.executable, "-m", "tools.bench.modbus_peer", *arguments]
    with started(command, stdout=subprocess.PIPE) as peer:
        assert peer.stdout is not None
        next_row = peer.stdout.readline
        next_row()

        def count() -> int:
            peer.send_signal(signal.SIGUSR1)
            return int(next_row())

        return rate(count, partial(cpu_seconds, peer.pid), seconds) * FLOATS_PER_READ


def tcp(server: Path, seconds: float, runs: int) -> dict[str, float]:
    port = free_port()
    with libmodbus.serving(server, "tcp", port, "changing"):
        contenders = {
            "kom": partial(tcp_kom, port, seconds),
            "pymodbus": partial(tcp_pymodbus, port, seconds),
        }
        return compare("Modbus TCP, float points per CPU-second", contenders, runs)


def rtu(server: Path, seconds: float) -> None:
    print("\nModbus RTU on a pty paced to 8N1; the limit is both frames and two silences")
    for baudrate, floats in WIRES:
        character = 10 / baudrate
        cycle = (13 + 4 * floats) * character + 2 * max(3.5 * character, 0.00175)
        with (
            libmodbus.serving_on_pty(server, baudrate) as (device, _),
            running_kom(site(floats, device=device, baudrate=baudrate)) as kom,
        ):
            wait_for(partial(replies_of, kom))
            share = cycle / cycle_time(kom, seconds)
            check_values(kom)
        print(f"  {baudrate:>7} bit/s, {floats:>2} floats a read: {share:.1%} of the limit")


def cycle_time(kom: Kom, seconds: float) -> float:
    """From the stamps of two readings, so that no part of a cycle is counted."""

    def latest() -> tuple[int, float]:
        while True:
            count, stamp = replies_of(kom), kom.get("/api/points/bus.meter.p0")["time"]
            if count == replies_of(kom):
                return count, datetime.fromisoformat(stamp).timestamp()

    first, began = latest()
    time.sleep(seconds)
    last, ended = latest()
    return (ended - began) / (last - first)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=("tcp", "rtu"))
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        server = libmodbus.build(Path(folder))
        if options.only != "rtu":
            tcp(server, options.seconds, options.runs)
        if options.only != "tcp":
            rtu(server, options.seconds)


if __name__ == "__main__":
    main()

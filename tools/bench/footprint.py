"""Memory, time to start and idle CPU of the real `kom run`, and how they grow with the site."""

import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from tests.support import libmodbus
from tools.bench.feeder import Feeder, publish_packets
from tools.bench.harness import (
    cpu_seconds,
    describe_machine,
    free_port,
    resident_megabytes,
    running_kom,
    wait_for,
)

FIELDS, REGISTERS = 10, 100
"""Points of an MQTT station, and of a Modbus station."""


class Footprint(NamedTuple):
    ready: float
    """Seconds from the start of the process until the API answers and the lines are connected."""
    megabytes: float
    """Resident, once every point has a value."""
    idle_share: float


def _site(points: int, broker: int, device: int, *, distinct: bool) -> dict[str, Any]:
    """Half MQTT and half Modbus, with every point written out. Distinct ones share no settings."""

    def point(station: int, number: int, address: str, **more: str) -> dict[str, Any]:
        own = {"description": f"No. {station}-{number}"} if distinct else {}
        return {"type": "Ai", "address": address, "unit": "V", **more, **own}

    devices = {
        f"device{n}": {
            "address": f"plant/device{n}",
            "points": {f"field{f}": point(n, f, f"JA=field{f}") for f in range(FIELDS)},
        }
        for n in range(points // 2 // FIELDS)
    }
    mqtt = {"protocol": "mqtt", "host": f"127.0.0.1:{broker}", "payload_type": "json"}
    lines: dict[str, Any] = {"plant": mqtt | {"stations": devices}}
    for n in range(points // 2 // REGISTERS):
        bus = {"protocol": "modbus", "host": "127.0.0.1", "port": device, "poll": "1h"}
        meters = lines.setdefault("bus", bus | {"stations": {}})["stations"]
        floats = {f"p{r}": point(n, r, f"holding:{2 * r}", format="f32") for r in range(REGISTERS)}
        meters[f"meter{n}"] = {"address": n % 247 + 1, "points": floats}
    return {"lines": lines}


def measure(points: int, device: int, *, distinct: bool, idle: float = 0) -> Footprint:
    with (
        Feeder() as feeder,
        running_kom(_site(points, feeder.port, device, distinct=distinct)) as kom,
    ):
        feeder.accept()
        wait_for(lambda: all(line["connected"] for line in kom.get("/api/lines")["lines"]))
        ready, pid = time.perf_counter() - kom.started_at, kom.process.pid
        payload = json.dumps({f"field{f}": f + 0.5 for f in range(FIELDS)}).encode()
        topics = [f"plant/device{n}" for n in range(points // 2 // FIELDS)]
        feeder.send(publish_packets([(topic, payload) for topic in topics], qos=0))
        wait_for(lambda: all(each["valid"] for each in kom.get("/api/points")["points"]), pause=1)
        before = cpu_seconds(pid)
        time.sleep(idle)
        return Footprint(ready, resident_megabytes(pid), (cpu_seconds(pid) - before) / (idle or 1))


def measure_all(runs: int = 3) -> dict[str, float]:
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        server, port = libmodbus.build(Path(folder)), free_port()
        with libmodbus.serving(server, "tcp", port, "changing"):
            for kind, distinct in (("alike", False), ("distinct", True)):
                print(f"\nHalf MQTT and half Modbus, {kind} points, median of {runs} runs")
                for points in (1000, 10_000, 100_000):
                    found = [measure(points, port, distinct=distinct) for _ in range(runs)]
                    ready, megabytes, _ = map(statistics.median, zip(*found, strict=True))
                    figures[f"{kind} {points} ready"] = ready
                    figures[f"{kind} {points} MB"] = megabytes
                    print(f"  {points:>7,} points: ready in {ready:.2f} s, {megabytes:.1f} MB")
                further = (megabytes - figures[f"{kind} 10000 MB"]) * 1e6 / 90_000
                figures[f"{kind} bytes"] = further
                print(f"  {further:.0f} bytes for each further point", flush=True)
            figures["idle"] = measure(10_000, port, distinct=True, idle=15).idle_share
    print(f"Idle with 10,000 points: {figures['idle']:.3%} of a core")
    return figures


if __name__ == "__main__":
    print(describe_machine())
    measure_all()

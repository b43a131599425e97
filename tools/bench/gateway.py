"""The gateway's job: python -m tools.bench.gateway [polling] [mqtt-publish] [sparkplug-edge]

`kom run` polls 10,000 floats from libmodbus each second. All have changed, and an uplink sends them
to Mosquitto. What mosquitto_sub got there is counted afterwards, by the readings' own time stamps.
"""

import argparse
import json
import math
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from lines.sparkplug.schema import Payload
from tests.support import libmodbus
from tools.bench.harness import (
    ROOT,
    Kom,
    cpu_seconds,
    describe_machine,
    free_port,
    resident_megabytes,
    running_kom,
    started,
    wait_for,
)
from tools.bench.modbus import FLOATS_PER_READ

STATIONS, FLOATS = 10, 1000
POLLING, PUBLISH, EDGE = CONTENDERS = ("polling", "mqtt-publish", "sparkplug-edge")
_READS = math.ceil(FLOATS / FLOATS_PER_READ)
_WARM_UP = 3
"""Polls before the measurement, which leave the births and the first states behind."""
_GRACE = 3.0
"""Seconds that the last changes have to arrive."""


class Figures(NamedTuple):
    cpu_percent: float
    megabytes: float
    changes_per_second: float
    received_percent: float
    backlog: float
    written_kilobytes_per_second: float


class _Moment(NamedTuple):
    time: float
    replies: int
    cpu: float
    written: int


def site(contender: str, modbus_port: int, broker_port: int) -> dict[str, Any]:
    points = {
        f"p{n}": {"type": "Ai", "address": f"holding:{2 * n}", "format": "f32"}
        for n in range(FLOATS)
    }
    stations = {f"m{n}": {"address": n + 1, "poll": 1, "points": points} for n in range(STATIONS)}
    bus = {"protocol": "modbus", "host": "127.0.0.1", "port": modbus_port, "stations": stations}
    uplink = {"protocol": contender, "host": "127.0.0.1", "port": broker_port, "publish": "bus.*"}
    if contender == EDGE:
        uplink |= {"group_id": "Site", "edge_node_id": "Gateway"}
    return {"lines": {"bus": bus} | ({} if contender == POLLING else {"up": uplink})}


def _replies(kom: Kom) -> int:
    lines = kom.get("/api/lines")["lines"]
    return next(int(each["counters"].get("received", 0)) for each in lines if each["name"] == "bus")


def _moment(kom: Kom) -> _Moment:
    """Between two replies, so that each reading lies clearly before or after it."""
    pid = kom.process.pid
    while True:
        replies = _replies(kom)
        time.sleep(0.002)
        now = time.time()
        time.sleep(0.002)
        if replies == _replies(kom):
            break
    io = dict(row.split(": ") for row in Path(f"/proc/{pid}/io").read_text().splitlines())
    return _Moment(now, replies, cpu_seconds(pid), int(io["write_bytes"]))


def _json_samples(topic: str, payload: bytes) -> Iterator[tuple[str, float]]:
    if topic != "kom/status" and (sample := json.loads(payload))["valid"]:
        yield topic, datetime.fromisoformat(sample["time"]).timestamp()


def _sparkplug_samples(topic: str, payload: bytes) -> Iterator[tuple[str, float]]:
    if "/DDATA/" in topic:
        for metric in Payload.FromString(payload).metrics:
            if not metric.is_null:
                yield f"{topic}/{metric.name}", metric.timestamp / 1000


def _count_received(rows: Path, contender: str, began: float, ended: float) -> int:
    """Copies count once."""
    samples_of: Callable[[str, bytes], Iterator[tuple[str, float]]]
    samples_of = _sparkplug_samples if contender == EDGE else _json_samples
    seen: set[tuple[str, float]] = set()
    with rows.open() as file:
        for row in file:
            if row.endswith("\n"):
                topic, _, digits = row.partition(" ")
                samples = samples_of(topic, bytes.fromhex(digits))
                seen.update(each for each in samples if began < each[1] <= ended)
    return len(seen)


def _backlog(kom: Kom) -> int:
    """The least of one poll's time: what is merely on its way does not count."""
    sizes = []
    for _ in range(5):
        sizes.append(sum(kom.get("/api/store")["outboxes"].values()))
        time.sleep(0.2)
    return int(min(sizes))


def measure(contender: str, server: Path, seconds: float) -> Figures:
    modbus_port, broker_port = free_port(), free_port()
    settings, rows = server.with_name("mosquitto.conf"), server.with_name("received")
    settings.write_text(
        f"listener {broker_port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n"
    )
    subscriber = f"mosquitto_sub -h 127.0.0.1 -p {broker_port} -t # -F".split()
    log = server.with_name("mosquitto.log")
    with (
        libmodbus.serving(server, "tcp", modbus_port, "changing"),
        log.open("w") as errors,
        rows.open("w") as output,
        started(
            [shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", settings], stderr=errors
        ),
    ):
        wait_for(lambda: "running" in log.read_text(), 15)
        with (
            started([*subscriber, "%t %x"], stdout=output),
            running_kom(site(contender, modbus_port, broker_port)) as kom,
        ):
            wait_for(lambda: _replies(kom) >= _WARM_UP * STATIONS * _READS, pause=0.2)
            first = _moment(kom)
            time.sleep(seconds)
            last = _moment(kom)
            megabytes, backlog = resident_megabytes(kom.process.pid), _backlog(kom)
            time.sleep(_GRACE * (contender != POLLING))
    elapsed, changes = last.time - first.time, (last.replies - first.replies) * FLOATS / _READS
    return Figures(
        cpu_percent=100 * (last.cpu - first.cpu) / elapsed,
        megabytes=megabytes,
        changes_per_second=changes / elapsed,
        received_percent=100 * _count_received(rows, contender, first.time, last.time) / changes,
        backlog=backlog,
        written_kilobytes_per_second=(last.written - first.written) / elapsed / 1000,
    )


def side_by_side(
    server: Path, seconds: float, runs: int, contenders: Sequence[str] = CONTENDERS
) -> dict[str, Figures]:
    """In turns, so that a change in the machine's load hits them all alike."""
    rounds = [[measure(each, server, seconds) for each in contenders] for _ in range(runs)]
    medians = {
        name: Figures(*map(statistics.median, zip(*results, strict=True)))
        for name, results in zip(contenders, zip(*rounds, strict=True), strict=True)
    }
    print(f"\nThe gateway's job, median of {runs} runs of {seconds:g} s")
    titles = ("% of core", "x polling", "MB", "changes/s", "% received", "backlog", "kB/s to disk")
    print(" " * 18 + "".join(f"{title:>13}" for title in titles))
    for name, each in medians.items():
        cells = (
            f"{each.cpu_percent:.1f}",
            f"{each.cpu_percent / medians[POLLING].cpu_percent:.1f}" if POLLING in medians else "",
            f"{each.megabytes:.1f}",
            f"{each.changes_per_second:,.0f}",
            "" if name == POLLING else f"{each.received_percent:.1f}",
            f"{each.backlog:,.0f}",
            f"{each.written_kilobytes_per_second:,.1f}",
        )
        print(f"  {name:<16}" + "".join(f"{cell:>13}" for cell in cells), flush=True)
    return medians


def beside(checkout: Path, server: Path, seconds: float, runs: int) -> None:
    """Both poll at the same time, so that the machine's load hits them alike."""
    with ExitStack() as stack:
        koms = []
        for root in (ROOT, checkout):
            port = free_port()
            stack.enter_context(libmodbus.serving(server, "tcp", port, "changing"))
            koms.append(stack.enter_context(running_kom(site(POLLING, port, 0), root)))
        wait_for(lambda: min(map(_replies, koms)) >= _WARM_UP * STATIONS * _READS, pause=0.2)
        ratios = []
        for _ in range(runs):
            first = list(map(_moment, koms))
            time.sleep(seconds)
            ours, theirs = (
                (last.cpu - began.cpu) / (last.replies - began.replies)
                for began, last in zip(first, map(_moment, koms), strict=True)
            )
            ratios.append(ours / theirs)
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"Polling takes {statistics.median(ratios):.2f} times the CPU of {checkout} ({spread})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help="default: all")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--beside", type=Path, help="compare polling with another checkout")
    options = parser.parse_args()
    if unknown := set(options.contenders) - set(CONTENDERS):
        parser.error(f"{min(unknown)} is not one of {', '.join(CONTENDERS)}")
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        server = libmodbus.build(Path(folder))
        if options.beside:
            beside(options.beside, server, options.seconds, options.runs)
        else:
            side_by_side(server, options.seconds, options.runs, options.contenders or CONTENDERS)


if __name__ == "__main__":
    main()

"""JSON messages per CPU-second of the receiver: `kom run` beside paho-mqtt and gmqtt."""

import argparse
import json
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from tools.bench.feeder import Feeder, publish_packets
from tools.bench.harness import (
    ROOT,
    Kom,
    compare,
    cpu_seconds,
    describe_machine,
    running_kom,
    started,
    wait_for,
)

FIELDS = [f"field{number}" for number in range(10)]


class Feed(Protocol):
    topics: int
    count: int
    warm_up: list[bytes]
    measured: list[bytes]
    last_station: str
    last_values: dict[str, float]


class Workload:
    """A warm-up round over all the topics, then `count` messages. Every value changes each time."""

    def __init__(self, topics: int, count: int, qos: int) -> None:
        self.topics, self.count, self.qos = topics, count, qos
        messages = [
            (f"plant/device{number % topics}/data", json.dumps(self._values(number)).encode())
            for number in range(topics + count)
        ]
        packets = publish_packets(messages, qos)
        self.warm_up, self.measured = packets[:topics], packets[topics:]
        self.last_station = f"device{(topics + count - 1) % topics}"
        self.last_values = self._values(topics + count - 1)

    @staticmethod
    def _values(number: int) -> dict[str, float]:
        return {name: round(number % 9973 / 10 + index, 2) for index, name in enumerate(FIELDS)}

    def site(
        self, port: int, point: Mapping[str, Any] = {}, suffix: str = "data"
    ) -> dict[str, Any]:
        points = {name: {"type": "Ai", "address": f"JA={name}", **point} for name in FIELDS}
        stations = {
            f"device{number}": {"address": f"plant/device{number}/{suffix}", "template": "device"}
            for number in range(self.topics)
        }
        line = {"protocol": "mqtt", "host": "127.0.0.1", "port": port, "payload_type": "json"}
        return {
            "templates": {"device": {"points": points}},
            "lines": {"plant": {**line, "subscribe_qos": self.qos, "stations": stations}},
        }


def feed_kom(kom: Kom, feeder: Feeder, work: Feed) -> float:
    feeder.accept()
    return take_turn(kom, feeder, work)


def take_turn(kom: Kom, feeder: Feeder, work: Feed) -> float:
    def applied(values: Mapping[str, float], station: str) -> bool:
        # One point: asking for the counters of all the stations would cost the driver more.
        point = kom.get(f"/api/points/plant.{station}.{FIELDS[-1]}")
        return bool(point["valid"] and point["value"] == values[FIELDS[-1]])

    def received() -> int:
        return int(kom.get("/api/lines")["lines"][0]["counters"]["received"])

    warmed_up = received() + len(work.warm_up)
    feeder.send(work.warm_up)
    wait_for(lambda: received() == warmed_up)
    before = cpu_seconds(kom.process.pid)
    feeder.send(work.measured)
    wait_for(lambda: applied(work.last_values, work.last_station))
    spent = cpu_seconds(kom.process.pid) - before
    if received() != warmed_up + work.count:
        raise RuntimeError("the driver did not apply every message")
    return work.count / spent


def measure_kom(work: Workload, checkout: Path = ROOT, **site_options: Any) -> float:
    with Feeder() as feeder, running_kom(work.site(feeder.port, **site_options), checkout) as kom:
        return feed_kom(kom, feeder, work)


def feed_peer(command: list[str], feeder: Feeder, work: Feed) -> float:
    marks = len(work.warm_up), len(work.warm_up) + work.count
    with started([*command, *map(str, marks)], stdout=subprocess.PIPE) as peer:
        assert peer.stdout is not None
        feeder.accept()
        feeder.send(work.warm_up)
        peer.stdout.readline()
        before = cpu_seconds(peer.pid)
        feeder.send(work.measured)
        if int(peer.stdout.readline()) != work.topics * len(FIELDS):
            raise RuntimeError(f"{command} did not fill its table")
        return work.count / (cpu_seconds(peer.pid) - before)


def measure_peer(work: Workload, library: str, parser: str) -> float:
    with Feeder() as feeder:
        command = [sys.executable, "-m", "tools.bench.mqtt_peer", library, parser]
        return feed_peer([*command, str(feeder.port), str(work.qos)], feeder, work)


def against_peers(count: int, runs: int, qos: int) -> dict[str, float]:
    work = Workload(1000, count, qos)
    contenders = {
        "kom": partial(measure_kom, work),
        "gmqtt + json": partial(measure_peer, work, "gmqtt", "json"),
        "gmqtt + orjson": partial(measure_peer, work, "gmqtt", "orjson"),
        "paho + json": partial(measure_peer, work, "paho", "json"),
    }
    return compare(f"Messages per CPU-second, 1,000 topics, QoS {qos}", contenders, runs)


def over_station_counts(count: int, runs: int, sizes: Sequence[int] = (10, 100, 10_000)) -> None:
    contenders = {}
    for size in sizes:
        work = Workload(size, count, qos=0)
        contenders[f"{size:,} topics"] = partial(measure_kom, work)
        contenders[f"{size:,} expressions"] = partial(measure_kom, work, suffix="(data|state)")
    compare("Messages per CPU-second of kom, by the number of stations", contenders, runs)


def beside_checkout(count: int, runs: int, other: Path) -> None:
    """Both drivers stay up and take short turns, as a machine's speed drifts within seconds."""
    for qos in (0, 1):
        work = Workload(1000, count, qos)
        with ExitStack() as stack:
            contenders = {}
            for name, checkout in (("kom", ROOT), (other.name, other)):
                feeder = stack.enter_context(Feeder())
                kom = stack.enter_context(running_kom(work.site(feeder.port), checkout))
                feeder.accept()
                contenders[name] = partial(take_turn, kom, feeder, work)
            compare(f"Messages per CPU-second, 1,000 topics, QoS {qos}", contenders, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=200_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scaling", action="store_true", help="vary the number of stations")
    parser.add_argument("--beside", type=Path, help="compare with another checkout of KOM")
    options = parser.parse_args()
    print(describe_machine())
    if options.beside:
        beside_checkout(options.messages, options.runs, options.beside)
    elif options.scaling:
        over_station_counts(options.messages, options.runs)
    else:
        for qos in (0, 1):
            against_peers(options.messages, options.runs, qos)


if __name__ == "__main__":
    main()

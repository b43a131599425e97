"""Sparkplug messages per CPU-second of the receiver: `kom run` beside paho with pysparkplug."""

import argparse
import os
import random
import subprocess
import sys
from functools import partial
from itertools import count as numbers
from pathlib import Path
from typing import Any

from lines.sparkplug.datatypes import DataType, write_value
from lines.sparkplug.schema import Payload
from lines.sparkplug.topics import SourceId
from tools.bench.feeder import Feeder, publish_packets
from tools.bench.harness import ROOT, compare, describe_machine, running_kom
from tools.bench.mqtt_json import FIELDS, feed_kom, feed_peer

DEVICES, DEVICES_PER_NODE = 1000, 100
_TROUBLES = ("seq_gaps", "unknown_metrics", "bad_payloads", "duplicates", "not_tracked")
_TYPES = [DataType.INT32] * 2 + [DataType.DOUBLE] * 2 + [DataType.FLOAT] * 6


class Workload:
    """Births, then `count` messages of 10 stamped metrics, whose values all change each time."""

    def __init__(self, count: int, *, by_alias: bool, shuffled: bool = False) -> None:
        self._shuffle = random.Random(1).shuffle if shuffled else lambda _: None
        self.count, self.topics, self._by_alias = count, DEVICES, by_alias
        nodes = {self._source(device).of_node for device in range(DEVICES)}
        self._seq = {node: numbers() for node in nodes}
        births = [self._message(node, "BIRTH", Payload()) for node in sorted(nodes)]
        births += [self._report(number, "BIRTH") for number in range(DEVICES)]
        data = [self._report(DEVICES + number, "DATA") for number in range(count)]
        self.warm_up, self.measured = publish_packets(births, 0), publish_packets(data, 0)
        last = DEVICES + count - 1
        self.last_station = f"device{last % DEVICES}"
        self.last_values = {FIELDS[-1]: self._value(last, len(FIELDS) - 1)}

    @staticmethod
    def _source(device: int) -> SourceId:
        return SourceId("Plant", f"node{device // DEVICES_PER_NODE}", f"device{device}")

    @staticmethod
    def _value(number: int, index: int) -> float:
        whole = number % 9973 + index
        return whole if _TYPES[index] is DataType.INT32 else whole / 10

    def _report(self, number: int, verb: str) -> tuple[str, bytes]:
        payload, device = Payload(), number % DEVICES
        order = list(enumerate(FIELDS))
        self._shuffle(order)
        for index, name in order:
            metric = payload.metrics.add(timestamp=1_700_000_000_000 + number)
            if verb == "BIRTH":
                metric.datatype = _TYPES[index]
            if verb == "BIRTH" or not self._by_alias:
                metric.name = name
            if self._by_alias:
                metric.alias = device * len(FIELDS) + index + 1
            write_value(metric, _TYPES[index], self._value(number, index))
        return self._message(self._source(device), verb, payload)

    def _message(self, source: SourceId, verb: str, payload: Any) -> tuple[str, bytes]:
        payload.timestamp, payload.seq = 1_700_000_000_000, next(self._seq[source.of_node]) % 256
        return source.topic(verb), payload.SerializeToString()

    def final_values(self) -> dict[str, float]:
        return {
            f"plant.device{number % DEVICES}.{name}": self._value(number, index)
            for number in range(self.count, DEVICES + self.count)
            for index, name in enumerate(FIELDS)
        }

    def site(self, port: int) -> dict[str, Any]:
        points = {
            name: {"type": "Ci" if kind is DataType.INT32 else "Ai", "address": f"SA={name}"}
            for name, kind in zip(FIELDS, _TYPES, strict=True)
        }
        stations = {
            f"device{device}": {"address": str(self._source(device)), "template": "device"}
            for device in range(DEVICES)
        }
        line = {"protocol": "mqtt", "host": f"127.0.0.1:{port}", "payload_type": "sparkplug"}
        return {
            "templates": {"device": {"points": points}},
            "lines": {"plant": {**line, "stations": stations}},
        }


def measure_kom(work: Workload) -> float:
    with Feeder() as feeder, running_kom(work.site(feeder.port)) as kom:
        rate = feed_kom(kom, feeder, work)
        if kom.get("/api/lines/plant")["last_error"]:
            raise RuntimeError(f"the driver complained:\n{(kom.folder / 'log').read_text()}")
        counters = kom.get("/api/lines")["lines"][0]["counters"]
        if troubles := {name: counters[name] for name in _TROUBLES if counters.get(name)}:
            raise RuntimeError(f"the driver did not take the messages as sent: {troubles}")
        shown = {
            point["name"]: point["value"]
            for point in kom.get(f"/api/points?limit={DEVICES * len(FIELDS)}")["points"]
            if point["valid"]
        }
        if shown != work.final_values():
            raise RuntimeError("the driver's points do not hold the last values sent")
        return rate


def peer_python() -> Path:
    """pysparkplug pins paho-mqtt below 2, so it gets an environment of its own."""
    python = ROOT / ".venv-pysparkplug" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", "pysparkplug==0.6.1"], check=True
        )
    return python


def measure_peer(work: Workload) -> float:
    with Feeder() as feeder:
        command = [str(peer_python()), "-m", "tools.bench.sparkplug_peer", str(feeder.port)]
        return feed_peer(command, feeder, work)


def against_peer(count: int, runs: int, *, by_alias: bool, shuffled: bool) -> dict[str, float]:
    work = Workload(count, by_alias=by_alias, shuffled=shuffled)
    contenders = {
        "kom": partial(measure_kom, work),
        "paho + pysparkplug": partial(measure_peer, work),
    }
    kind = f"by {'alias' if by_alias else 'name'}{', shuffled' * shuffled}"
    return compare(f"Sparkplug messages per CPU-second, {kind}", contenders, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--shuffled", action="store_true", help="no two messages alike in shape")
    parser.add_argument("--pure", action="store_true", help="protobuf in Python, as on 32-bit ARM")
    options = parser.parse_args()
    if options.pure:
        os.environ["PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION"] = "python"  # for both receivers
    print(describe_machine())
    for by_alias in (False, True):
        against_peer(options.messages, options.runs, by_alias=by_alias, shuffled=options.shuffled)


if __name__ == "__main__":
    main()

"""Bytes written a day for ten QoS 1 messages a second through Mosquitto, from /proc/PID/io."""

import argparse
import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tools.bench.harness import describe_machine, running_kom, wait_for

CASES = ("archived", "uplink", "archived and uplink")
_FIELDS = [f"field{number}" for number in range(10)]


def bytes_written(pid: int) -> int:
    rows = Path(f"/proc/{pid}/io").read_text().splitlines()
    return int(dict(row.split(": ") for row in rows)["write_bytes"])


def site(case: str, port: int, fields: list[str]) -> dict[str, Any]:
    broker = {"host": "127.0.0.1", "port": port}
    point = {"type": "Ai", "archive": "archived" in case}
    points = {name: {**point, "address": f"JA={name}"} for name in fields}
    stations = {"device": {"address": "data", "timeout": 60, "points": points}}
    plant = {"protocol": "mqtt", "payload_type": "json", "topic_filter": "data"}
    lines: dict[str, Any] = {"plant": {**plant, **broker, "stations": stations}}
    if "uplink" in case:
        lines["office"] = {"protocol": "mqtt-publish", **broker, "publish": ["plant.*"]}
    return {"lines": lines}


def measure(case: str, fields: list[str], options: argparse.Namespace) -> str:
    settings = [f"max_inflight_messages {options.window}"]
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder), settings=settings) as broker,
        observing(broker.plain_port, "unused") as device,
        running_kom(site(case, broker.port, fields)) as kom,
    ):
        wait_for(lambda: all(line["connected"] for line in kom.get("/api/lines")["lines"]))
        warm_up, count = 3 * options.rate, options.seconds * options.rate
        began, before, lags = time.monotonic(), 0, []
        for number in range(warm_up + count):
            if number == warm_up:
                before = bytes_written(kom.process.pid)
            device.client.publish("data", json.dumps(dict.fromkeys(fields, number)), 1)
            time.sleep(max(began + (number + 1) / options.rate - time.monotonic(), 0))
            shown = kom.get(f"/api/points/plant.device.{fields[0]}")["value"] or 0
            lags.append(number - shown)
        a_day = (bytes_written(kom.process.pid) - before) * 86400 / options.seconds
        own = kom.get("/api/store")["bytes_written_a_day"]
    return (
        f"  {case:<22}{len(fields):>3} fields {a_day / 1e9:>7.2f} GB (kom status: {own / 1e9:.2f})"
        f"   live value behind by {statistics.mean(lags):.1f} messages, at most {max(lags):.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300, help="long enough for checkpoints")
    parser.add_argument("--rate", type=int, default=10, help="messages a second")
    parser.add_argument("--window", type=int, default=20, help="the broker's messages in flight")
    options = parser.parse_args()
    print(f"{describe_machine()}\nWritten a day, over {options.seconds} s")
    with ThreadPoolExecutor(2 * len(CASES)) as pool:
        runs = [
            pool.submit(measure, case, fields, options)
            for case in CASES
            for fields in (_FIELDS[:1], _FIELDS)
        ]
        print(*(run.result() for run in runs), sep="\n")


if __name__ == "__main__":
    main()

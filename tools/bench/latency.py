"""From a publication to its event at an API client, and from a write to its PUBLISH in a flood."""

import http.client
import json
import multiprocessing
import socket
import statistics
import threading
import time
from multiprocessing.connection import Connection
from urllib.parse import urlsplit

from tools.bench.feeder import Feeder, publish_packets
from tools.bench.harness import describe_machine, running_kom, wait_for
from tools.bench.mqtt_json import FIELDS, Workload

RATE, TOPICS, WRITES = 5000, 1000, 200


def _read_events(url: str, glob: str, count: int, results: Connection) -> None:
    """In a process of its own. The last field's value is the number of its message."""
    address = urlsplit(url)
    with socket.create_connection((address.hostname, address.port)) as link:
        link.sendall(f"GET /api/events?match={glob} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode())
        snapshot = b""
        while not snapshot.endswith(b"]}\n\n"):
            snapshot += link.recv(2**20)
        results.send(None)
        mark, rest = f'{FIELDS[-1]}","type":"Ai","value":'.encode(), b""
        arrivals: dict[int, float] = {}
        while len(arrivals) < count:
            whole, _, rest = (rest + link.recv(2**20)).rpartition(b"\n\n")
            now = time.perf_counter()
            for piece in whole.split(mark)[1:]:
                arrivals[int(piece[: piece.index(b".")])] = now
    results.send(arrivals)


def event_delays(glob: str, seconds: int = 10) -> list[float]:
    count = RATE * seconds
    messages = [
        (f"plant/device{n % TOPICS}/data", json.dumps(dict.fromkeys(FIELDS, n + 0.5)).encode())
        for n in range(count)
    ]
    packets, sent = publish_packets(messages, qos=0), list[float]()
    with Feeder() as feeder, running_kom(Workload(TOPICS, 1, 0).site(feeder.port)) as kom:
        feeder.accept()
        wait_for(lambda: kom.get("/api/lines")["lines"][0]["connected"])
        ours, theirs = multiprocessing.Pipe()
        reader = multiprocessing.Process(target=_read_events, args=(kom.url, glob, count, theirs))
        reader.daemon = True
        reader.start()
        ours.recv()
        began = time.perf_counter()
        while len(sent) < count:
            time.sleep(0.0001)
            now = time.perf_counter()
            if due := packets[len(sent) : int((now - began) * RATE)]:
                sent += [now] * len(due)
                feeder.send(due)
        if not ours.poll(30):
            raise RuntimeError("the reader did not get an event for every message")
        arrivals = ours.recv()
    return [arrivals[number] - moment for number, moment in enumerate(sent)]


class _Stopwatch(Feeder):
    heard_at = 0.0

    def on_publish(self, body: bytes) -> None:
        self.heard_at = time.perf_counter()


def write_delays() -> list[float]:
    """The flood is as fast as the driver takes it."""
    work, is_over, delays = Workload(TOPICS, 20_000, 0), threading.Event(), []

    def flood() -> None:
        while not is_over.is_set():
            feeder.send(work.measured)

    with _Stopwatch() as feeder:
        site = work.site(feeder.port)
        site["lines"]["plant"]["publish_qos"] = 0
        site["lines"]["plant"]["stations"]["valve"] = {
            "points": {"p": {"type": "Co", "topic": "v"}}
        }
        with running_kom(site) as kom:
            feeder.accept()
            feeder.send(work.warm_up)
            wait_for(lambda: kom.get("/api/lines")["lines"][0]["connected"])
            flooding = threading.Thread(target=flood)
            flooding.start()
            try:
                for number in range(WRITES):
                    time.sleep(0.02)
                    api = http.client.HTTPConnection(urlsplit(kom.url).netloc)
                    began = time.perf_counter()
                    api.request("PUT", "/api/points/plant.valve.p", json.dumps({"value": number}))
                    if api.getresponse().status != 200:
                        raise RuntimeError("a write has failed")
                    api.close()
                    wait_for(lambda since=began: feeder.heard_at > since, pause=0.001)  # type: ignore[misc]
                    delays.append(feeder.heard_at - began)
            finally:
                is_over.set()
                flooding.join()
    return delays


def measure_all() -> dict[str, float]:
    figures = {}
    print("\nMilliseconds: median, 99th percentile, longest")
    for name, delays in (
        ("event, all 50,000 changes a second", event_delays("*")),
        ("event, one field in ten", event_delays(f"*.{FIELDS[-1]}")),
        ("write in a flood", write_delays()),
    ):
        steps = statistics.quantiles(delays, n=100, method="inclusive")
        figures[name] = (max(delays) if name.startswith("write") else steps[98]) * 1000
        print(
            f"  {name:<36}"
            + "".join(f"{1000 * n:8.2f}" for n in (steps[49], steps[98], max(delays)))
        )
    return figures


if __name__ == "__main__":
    print(describe_machine())
    measure_all()

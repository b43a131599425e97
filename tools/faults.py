"""Kill drivers and brokers while numbered values flow, then look for each in the archive.

    python -m tools.faults archive [--messages 100000] [--kills 50]
    python -m tools.faults uplink [--faults 20]

Everything runs on loopback and ends by itself. It needs Mosquitto.
"""

import argparse
import random
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from tools.bench.harness import wait_for
from tools.rigs import KomProcess, Mosquitto, counting_modbus_device, observing

_ROOMY = ("max_queued_messages 0", "max_inflight_messages 200")


class Tally(NamedTuple):
    expected: int
    missing: int
    twice: int


def archived(folder: Path) -> list[Any]:
    with closing(sqlite3.connect(folder / "state/kom.db")) as sql:
        return [row[0] for row in sql.execute("SELECT value FROM samples WHERE reason IS NULL")]


def _tally(expected: set[Any], found: list[Any]) -> Tally:
    counts = Counter(found)
    return Tally(len(expected), len(expected - counts.keys()), len(found) - len(counts))


def _counter(kom: Any, key: str) -> int:
    return int(kom.lines()[0]["counters"].get(key, 0))


def _await_received(kom: Any, goal: int) -> None:
    wait_for(lambda: _counter(kom, "received") >= goal, pause=0.001)


def archive_run(folder: Path, messages: int, kills: int) -> Tally:
    """QoS 1 messages without time stamps, so that only their receipts can tell a copy."""
    chance = random.Random(1)
    with Mosquitto(folder, settings=_ROOMY) as broker, observing(broker.port, "none") as sender:
        site = f"""
            lines:
              l:
                protocol: mqtt
                host: 127.0.0.1:{broker.port}
                topic_filter: n
                stations:
                  s: {{address: n, points: {{n: {{type: Ci, address: IN_DATA, archive: true}}}}}}
            """
        with KomProcess(site, folder) as kom:
            wait_for(lambda: kom.lines()[0]["connected"])
            kom.stop()
            share = -(-messages // kills)
            for first in range(0, messages, share):
                for number in range(first, min(first + share, messages)):
                    receipt = sender.client.publish("n", str(number), qos=1)
                receipt.wait_for_publish(60)
                kom.start()
                _await_received(kom, chance.randint(1, share))
                kom.stop(signal.SIGKILL)
            sender.client.publish("n", str(messages), qos=1)
            kom.start()
            wait_for(lambda: kom.point("l.s.n")["value"] == messages)
    return _tally(set(range(messages + 1)), archived(folder))


def uplink_run(folder: Path, faults: int) -> Tally:
    """Modbus, through the edge uplink, into a second driver's archive.

    The gateway archives too, in the same commits as its outbox: that is what it has committed.
    """
    chance, (near, far) = random.Random(1), (folder / "gateway", folder / "centre")
    near.mkdir()
    far.mkdir()
    with Mosquitto(folder) as broker, counting_modbus_device() as port:
        link = f"host: '127.0.0.1:{broker.port}', max_reconnect_delay: 200ms"
        count = "{type: Ci, address: '%s', archive: true%s}"
        gateway_site = f"""
            store: {{commit_interval: 100ms}}
            lines:
              bus:
                protocol: modbus
                host: 127.0.0.1
                port: {port}
                poll: 5ms
                stations:
                  m: {{address: 1, points: {{n: {count % ("holding:0", ", format: u32")}}}}}
              up: {{protocol: sparkplug-edge, {link}, group_id: G, edge_node_id: N,
                   publish: bus.*, primary_host_id: c}}
            """
        centre_site = f"""
            lines:
              spb: {{protocol: mqtt, {link}, payload_type: sparkplug, sparkplug_host_id: c,
                    stations: {{m: {{address: G/N/bus.m, points: {{n: {count % ("SA=n", "")}}}}}}}}}
            """
        with KomProcess(centre_site, far) as centre, KomProcess(gateway_site, near) as gateway:

            def flow_for(samples: int) -> None:
                _await_received(gateway, _counter(gateway, "received") + samples)

            for number in range(faults):
                wait_for(lambda: centre.point("spb.m.n")["valid"])
                flow_for(chance.randint(1, 100))
                if number % 2 == 0:
                    broker.stop()
                    flow_for(chance.randint(50, 200))
                if number % 4 != 0:
                    gateway.stop(signal.SIGKILL)
                    gateway.start()
                if number % 2 == 0:
                    broker.start()
            wait_for(lambda: centre.point("spb.m.n")["valid"])
            gateway.client.set_mode("bus", "m", "off")
            wait_for(lambda: gateway.client.request("GET", "/api/store")["outboxes"]["up"] == 0)
            wait_for(lambda: not centre.point("spb.m.n")["valid"])
    return _tally(set(archived(near)), archived(far))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=["archive", "uplink"])
    parser.add_argument("--messages", type=int, default=100_000)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--faults", type=int, default=20)
    options, began = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        if options.run == "archive":
            tally = archive_run(Path(folder), options.messages, options.kills)
        else:
            tally = uplink_run(Path(folder), options.faults)
    print(f"{tally}, in {time.monotonic() - began:.0f} s")
    sys.exit(bool(tally.missing or tally.twice))


if __name__ == "__main__":
    main()

"""Every speed and size target in one run, beside the peers. It rewrites docs/performance.svg.

python -m tools.bench [--runs 5] [--messages 100000]
"""

import argparse
import tempfile
import threading
from functools import partial
from pathlib import Path

from tests.support import libmodbus
from tools.bench import footprint, gateway, latency, modbus, mqtt_json, sparkplug
from tools.bench.chart import chart
from tools.bench.feeder import Feeder
from tools.bench.harness import ROOT, compare, describe_machine, running_kom
from tools.bench.mqtt_json import Workload
from tools.bench.tui import browser_on_a_pty


def _with_browser(work: Workload) -> float:
    with (
        Feeder() as feeder,
        running_kom(work.site(feeder.port)) as kom,
        browser_on_a_pty(kom.url) as terminal,
    ):
        terminal.milliseconds_until("10,000 of 10,000")
        threading.Thread(target=terminal.drain, daemon=True).start()
        return mqtt_json.feed_kom(kom, feeder, work)


def _variants(count: int, runs: int) -> dict[str, float]:
    usual = Workload(1000, count, qos=0)
    contenders = {
        "10,000 points": partial(mqtt_json.measure_kom, usual),
        "with the archive": partial(
            mqtt_json.measure_kom, Workload(1000, count, 1), point={"archive": True}
        ),
        "with a TUI": partial(_with_browser, usual),
        "1,000 points": partial(mqtt_json.measure_kom, Workload(100, count, qos=0)),
        "100,000 points": partial(mqtt_json.measure_kom, Workload(10_000, count, qos=0)),
    }
    return compare("JSON messages per CPU-second of kom", contenders, runs)


def _judge(name: str, figure: float, *, least: float = 0, most: float = float("inf")) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(
        f"  {name:<48}{figure:>9.2f}  {target:<14}{'met' if least <= figure <= most else 'MISSED'}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    count, runs = options.messages, options.runs
    print(describe_machine())
    qos0, qos1 = (mqtt_json.against_peers(count, runs, qos) for qos in (0, 1))
    by_name, by_alias = (
        sparkplug.against_peer(count, runs, by_alias=each, shuffled=False) for each in (False, True)
    )
    with tempfile.TemporaryDirectory() as folder:
        server = libmodbus.build(Path(folder))
        floats = modbus.tcp(server, seconds=2, runs=runs)
        job = gateway.side_by_side(server, seconds=10, runs=min(runs, 3))
    variants, delays, sizes = _variants(count, runs), latency.measure_all(), footprint.measure_all()

    print("\nTargets")
    for name, rates, peer, least in (
        ("JSON, QoS 0", qos0, "gmqtt + json", 2),
        ("JSON, QoS 0", qos0, "gmqtt + orjson", 1),
        ("JSON, QoS 1", qos1, "gmqtt + json", 4),
        ("Sparkplug by name", by_name, "paho + pysparkplug", 6),
        ("Sparkplug by alias", by_alias, "paho + pysparkplug", 6),
        ("Modbus TCP", floats, "pymodbus", 2),
    ):
        _judge(f"{name}, times {peer}", rates["kom"] / rates[peer], least=least)
    for name, milliseconds in delays.items():
        _judge(f"{name}, ms", milliseconds, most=20 if name.startswith("write") else 5)
    for kind in ("alike", "distinct"):
        _judge(f"10,000 {kind} points, MB", sizes[f"{kind} 10000 MB"], most=60)
        _judge(f"10,000 {kind} points, seconds to ready", sizes[f"{kind} 10000 ready"], most=2)
        _judge(f"bytes for each further {kind} point", sizes[f"{kind} bytes"], most=500)
    _judge("idle, % of a core", sizes["idle"] * 100, most=0.5)
    growth = variants["1,000 points"] / variants["100,000 points"]
    _judge("cost of a message, 100,000 to 1,000 points", growth, most=1.3)
    edge, polling = job[gateway.EDGE], job[gateway.POLLING]
    _judge(
        "Sparkplug edge, times the CPU of polling", edge.cpu_percent / polling.cpu_percent, most=4
    )
    _judge("Sparkplug edge, MB", edge.megabytes, most=64)
    for uplink in (gateway.PUBLISH, gateway.EDGE):
        _judge(f"{uplink}, % of changes received", job[uplink].received_percent, least=99)

    groups = {
        "JSON at QoS 0, messages per CPU-second": qos0,
        "JSON at QoS 1, messages per CPU-second": qos1,
        "Sparkplug by name, messages per CPU-second": by_name,
        "Modbus TCP, floats per CPU-second": floats,
    }
    (ROOT / "docs/performance.svg").write_text(chart(groups))


if __name__ == "__main__":
    main()

"""Run every protocol at once under faults, and check what the driver shows and sends.

    python -m tools.soak [--minutes 30] [--seed 1]

Everything runs on loopback and ptys, and ends by itself. It needs the packages mosquitto and
gcc; and root, to mount the small disk that it fills.
"""

import argparse
import asyncio
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import aiohttp

from tools.bench.harness import free_port
from tools.rigs import KomProcess, Mosquitto
from tools.soak.devices import Plant
from tools.soak.faults import Faults
from tools.soak.ledger import SOURCES, Ledger
from tools.soak.observer import Observer, Resources
from tools.soak.proxy import Proxy

ALLOWED_GROWTH = Resources(megabytes=3, descriptors=4, tasks=6)
"""From the highest of the run's second third to the highest of its last."""


@contextmanager
def small_disk(folder: Path) -> Iterator[bool]:
    folder.mkdir()
    is_mounted = subprocess.call(["mount", "-t", "tmpfs", "-o", "size=24m", "soak", folder]) == 0
    try:
        yield is_mounted
    finally:
        if is_mounted:
            subprocess.run(["umount", folder], check=True)


def steppable_clock(folder: Path) -> dict[str, str]:
    library, source = folder / "clock.so", Path(__file__).with_name("clock.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source], check=True)
    (folder / "clock").write_bytes(bytes(8))
    return {"LD_PRELOAD": str(library), "SOAK_CLOCK": str(folder / "clock")}


async def strike(
    faults: Faults, observer: Observer, ledger: Ledger, seconds: float, *, has_own_disk: bool
) -> list[Resources]:
    """Every fault alone first, then random pairs. Returns the resources after each recovery."""
    chance, groups = faults.chance, faults.groups(has_own_disk=has_own_disk)
    alone = [[fault] for group in groups for fault in group]
    history: list[Resources] = []
    began, slowest = time.monotonic(), await observer.await_recovery()
    while time.monotonic() - began < seconds:
        chosen = alone.pop() if alone else list(map(chance.choice, chance.sample(groups, 2)))
        running = [fault() for fault in chosen]
        for each in running:
            next(each)
        await asyncio.sleep(chance.choice((0.5, 3, 12)) if history else 12)
        for each in running:
            next(each, None)
        took = await observer.await_recovery()
        slowest = max(slowest, took)
        history.append(await observer.resources())
        ledger.counts.update(f"fault {fault.__name__}" for fault in chosen)
        names = " + ".join(fault.__name__ for fault in chosen)
        print(f"{time.monotonic() - began:5.0f} s {names}: well in {took:.1f} s; {history[-1]}")
    print(f"The slowest recovery took {slowest:.1f} s")
    return history


def check_flatness(history: list[Resources], ledger: Ledger) -> None:
    third = len(history) // 3
    for place, name in enumerate(Resources._fields if third else ()):
        parts = history[:third], history[third:-third], history[-third:]
        highest = [max(each[place] for each in part) for part in parts]
        print(f"The most {name} in each third: {', '.join(f'{n:.1f}' for n in highest)}")
        if highest[2] - highest[1] > ALLOWED_GROWTH[place]:
            ledger.breach(f"the {name} keep growing")


async def soak(folder: Path, seconds: float, seed: int) -> Ledger:
    ledger, goco, sedona = Ledger(), free_port(), free_port()
    with ExitStack() as stack:
        has_own_disk = stack.enter_context(small_disk(folder / "state"))
        if not has_own_disk:
            ledger.breach("the disk cannot be filled, as no small one could be mounted")
        broker = stack.enter_context(Mosquitto(folder))
        plant = Plant(folder, broker.port, goco, ledger)
        stack.callback(plant.mqtt.client.loop_stop)
        proxies = [Proxy(broker.port), Proxy(plant.buses["tcp"].settings["port"])]
        places = {"BROKER": await proxies[0].start(), "MODBUS": await proxies[1].start()}
        places |= {"GOCO": goco, "SEDONA": sedona}
        env = {key: str(port) for key, port in places.items()} | {"FOLDER": str(folder)}
        site = Path(__file__).with_name("stations.yaml").read_text()
        kom = stack.enter_context(KomProcess(site, folder, env=env | steppable_clock(folder)))
        faults = Faults(folder, kom, broker, plant, proxies, random.Random(seed))
        limits = aiohttp.ClientTimeout(total=None, sock_read=30)
        closing = aiohttp.TCPConnector(force_close=True)
        async with (
            aiohttp.ClientSession(timeout=limits, connector=closing) as http,
            asyncio.TaskGroup() as group,
        ):
            observer = Observer(http, kom.url, sedona, ledger)
            work = [plant.run(), plant.transmit(), observer.keep_commanding(plant)]
            work += [observer.keep_polling(), *map(observer.keep_writing, SOURCES)]
            tasks = [group.create_task(each) for each in (observer.follow_events(), *work)]
            history = await strike(faults, observer, ledger, seconds, has_own_disk=has_own_disk)
            await observer.check_archive()
            for task in tasks:
                task.cancel()
        check_flatness(history, ledger)
        if "Traceback" in kom.log() or kom.stop() != 0:
            ledger.breach("the driver has logged a traceback, or did not stop cleanly")
    ledger.counts["commands that reached a device"] = len(ledger.heard)
    print(f"The driver's stamps were from the years {', '.join(sorted(observer.years))}")
    return ledger


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="kom-soak-"))
    print(f"The driver's log is {folder / 'kom.log'}, and is kept after a breach.")
    ledger = asyncio.run(soak(folder, options.minutes * 60, options.seed))
    for name, number in sorted(ledger.counts.items()):
        print(f"{number:>10,}  {name}")
    print(f"{len(ledger.breaches):>10,}  breaches")
    if ledger.breaches:
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()

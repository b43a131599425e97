"""Samples a second into the archive, through the real `kom run`, beside bare SQLite."""

import sqlite3
import statistics
import tempfile
import time
from pathlib import Path

from kom.store.database import open_database
from tools.bench.feeder import Feeder
from tools.bench.harness import describe_machine, running_kom, wait_for
from tools.bench.mqtt_json import FIELDS, Workload

MESSAGES, RUNS, ROWS_A_COMMIT = 50_000, 3, 20_000


def measure_kom(work: Workload) -> tuple[float, float]:
    """By the wall clock, at QoS 1: the feeder returns when the last message is committed."""
    with Feeder() as feeder, running_kom(work.site(feeder.port, {"archive": True})) as kom:
        feeder.accept()
        feeder.send(work.warm_up)
        began = time.perf_counter()
        feeder.send(work.measured)
        spent = time.perf_counter() - began
        total = (work.topics + work.count) * len(FIELDS)
        wait_for(lambda: kom.get("/api/store")["counters"]["archived"] == total, timeout=5)
        return work.count * len(FIELDS) / spent, kom.get("/api/store")["bytes"] / total


def measure_sqlite() -> float:
    """The same table, index and durability, with the rows ready in memory."""
    count = MESSAGES * len(FIELDS)
    rows = [(n % 10_000, 1_700_000_000_000 + n // 4000, n / 10) for n in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        sql: sqlite3.Connection = open_database(Path(folder) / "bare.db")
        began = time.perf_counter()
        for start in range(0, count, ROWS_A_COMMIT):
            sql.execute("BEGIN")
            statement = "INSERT INTO samples (point, time, value) VALUES (?, ?, ?)"
            sql.executemany(statement, rows[start : start + ROWS_A_COMMIT])
            sql.execute("COMMIT")
        spent = time.perf_counter() - began
        sql.close()
    return count / spent


def main() -> None:
    work = Workload(1000, MESSAGES, qos=1)
    ours = [measure_kom(work) for _ in range(RUNS)]
    rate, bare = (
        statistics.median(each for each, _ in ours),
        statistics.median(measure_sqlite() for _ in range(RUNS)),
    )
    print(f"{describe_machine()}\nSamples a second, median of {RUNS} runs")
    print(f"  kom run {rate:,.0f}; executemany {bare:,.0f}; ratio {rate / bare:.2f}")
    print(f"  {ours[0][1]:.0f} bytes a sample")


if __name__ == "__main__":
    main()

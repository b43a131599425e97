"""The browser on 100,000 points, in a real pty: time to the first screen, and to answer a key."""

import fcntl
import os
import select
import statistics
import struct
import sys
import termios
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tools.bench.feeder import Feeder
from tools.bench.harness import describe_machine, running_kom, started, wait_for
from tools.bench.mqtt_json import Workload

MESSAGES_A_SECOND = 1000


class Terminal:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def milliseconds_until(self, text: str, after_key: str = "") -> float:
        while after_key and select.select([self._descriptor], [], [], 0)[0]:
            os.read(self._descriptor, 1 << 16)
        start, seen = time.perf_counter(), b""
        os.write(self._descriptor, after_key.encode())
        while text.encode() not in seen:
            if time.perf_counter() - start > 20:
                raise TimeoutError(f"the screen never showed {text!r}")
            if select.select([self._descriptor], [], [], 1)[0]:
                seen = seen[-200:] + os.read(self._descriptor, 1 << 16)
        return (time.perf_counter() - start) * 1000

    def drain(self) -> None:
        """Read until the browser ends."""
        try:
            while os.read(self._descriptor, 1 << 16):
                pass
        except OSError:
            return


@contextmanager
def browser_on_a_pty(url: str) -> Iterator[Terminal]:
    ours, theirs = os.openpty()
    fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", 50, 160, 0, 0))
    command = [sys.executable, "-m", "kom", "tui", "--url", url]
    with started(command, stdin=theirs, stdout=theirs, stderr=theirs):
        os.close(theirs)
        yield Terminal(ours)
    os.close(ours)


def _keep_feeding(feeder: Feeder, work: Workload, done: threading.Event) -> None:
    step = MESSAGES_A_SECOND // 20
    for start in range(0, work.count, step):
        if done.wait(0.05):
            return
        feeder.send(work.measured[start : start + step])


def _report(label: str, spent: list[float]) -> None:
    print(f"  {label:<28} median {statistics.median(spent):6.0f} ms   longest {max(spent):6.0f} ms")


def main() -> None:
    print(describe_machine(), f"\n100,000 points, {MESSAGES_A_SECOND * 10:,} changes a second")
    work, done = Workload(topics=10_000, count=60 * MESSAGES_A_SECOND, qos=0), threading.Event()
    with Feeder() as feeder, running_kom(work.site(feeder.port)) as kom:
        feeder.accept()
        feeder.send(work.warm_up)
        wait_for(lambda: kom.get("/api/points/plant.device9999.field9")["valid"])
        feeding = threading.Thread(target=_keep_feeding, args=(feeder, work, done))
        feeding.start()
        try:
            firsts = []
            for _ in range(3):
                with browser_on_a_pty(kom.url) as terminal:
                    firsts.append(terminal.milliseconds_until("plant.device0.field0 = "))
            _report("first screen with values", firsts)
            with browser_on_a_pty(kom.url) as terminal:
                terminal.milliseconds_until("100,000 of 100,000")
                moves, filters = [], []
                for row in range(1, 150):
                    shown = f"plant.device{row // 10}.field{row % 10} = "
                    moves.append(terminal.milliseconds_until(shown, "\x1b[B"))
                    time.sleep(0.1)
                _report("cursor key", moves)
                terminal.milliseconds_until("such as", "/")
                terminal.milliseconds_until("device", "device")
                time.sleep(0.5)
                for typed in ("7", "77", "777", "7777"):
                    filters.append(
                        terminal.milliseconds_until(f"plant.device{typed}.field0 = ", "7")
                    )
                _report("filter key to filtered rows", filters)
        finally:
            done.set()
            feeding.join()


if __name__ == "__main__":
    main()

"""Logging for an unattended process: one line a record, limited per cause, never blocking."""

import logging
import os
import queue
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TextIO

from kom import times
from kom.text import printable

BURST, WINDOW = 10, 60.0
"""At most BURST records of one cause in WINDOW seconds."""
ON_RECORD = {"is_on_record": True}
"""As `extra`, for what no limit may hide."""
LONGEST_LINE = 2000
_QUEUE_SIZE = 10_000
_MOST_CAUSES = 10_000
_TRACE = "trace."
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}

counters: Counter[str] = Counter(suppressed=0, dropped=0)


class Tracer:
    """A line's traffic, for the log (`full_debug`) and for whoever else listens.

    Check `enabled` before building the text, and never put a secret in it.
    """

    def __init__(self, line_name: str, *, to_log: bool) -> None:
        self._listeners: list[Callable[[str], object]] = []
        self.enabled = False
        self.on_toggled: Callable[[], None] = lambda: None
        self._logger = logging.getLogger(_TRACE + line_name)
        self._logger.setLevel(logging.DEBUG)
        self.log_all(to_log)

    def log_all(self, is_wanted: bool) -> None:
        if is_wanted != (self._log in self._listeners):
            (self.listen if is_wanted else self.unlisten)(self._log)

    def _log(self, text: str) -> None:
        self._logger.debug("%s", text)

    def __call__(self, text: str) -> None:
        for listener in self._listeners:
            listener(text)

    def listen(self, listener: Callable[[str], object]) -> None:
        self._listeners.append(listener)
        self.enabled = True
        self.on_toggled()

    def unlisten(self, listener: Callable[[str], object]) -> None:
        self._listeners.remove(listener)
        self.enabled = bool(self._listeners)
        self.on_toggled()


@dataclass(slots=True)
class _Allowance:
    window_end: float
    used: int = 0


class RateLimit(logging.Filter):
    """A cause is a logger and a message template, so details must be passed as arguments.

    A record with `extra={"subject": ...}` is limited for each subject by itself.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._allowances: dict[tuple[str, str, str], _Allowance] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith(_TRACE) or hasattr(record, "is_on_record"):
            return True
        cause = (record.name, str(record.msg), getattr(record, "subject", ""))
        now = self._clock()
        allowance = self._allowances.get(cause)
        if allowance is None or now >= allowance.window_end:
            if allowance is not None and allowance.used > BURST:
                record.remark = f"{allowance.used - BURST} more like this were not logged"
            if len(self._allowances) >= _MOST_CAUSES:
                self._allowances.clear()
            allowance = self._allowances[cause] = _Allowance(now + WINDOW)
        allowance.used += 1
        if allowance.used == BURST:
            record.remark = f"more like this are not logged for {allowance.window_end - now:.0f} s"
        elif allowance.used > BURST:
            counters["suppressed"] += 1
        return allowance.used <= BURST


class LineFormatter(logging.Formatter):
    """For journald: its priority prefix and no time, which it adds itself."""

    def __init__(self, *, journald: bool) -> None:
        super().__init__()
        self._journald = journald

    def format(self, record: logging.LogRecord) -> str:
        if self._journald:
            prefix = f"<{_SYSLOG_PRIORITIES.get(record.levelno, 2)}>"
        else:
            prefix = f"{times.to_iso(int(record.created * 1000))} {record.levelname:<7} "
        text = f"{record.name}: {record.getMessage()[:LONGEST_LINE]}"
        if remark := getattr(record, "remark", None):
            text += f" ({remark})"
        rows = [text]
        if record.exc_info:
            rows += ["  " + row for row in self.formatException(record.exc_info).split("\n")]
        return "\n".join(prefix + printable(row) for row in rows)


class _BackgroundHandler(logging.Handler):
    """Writes from a thread, so that a stalled journal or pipe cannot stall the lines."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._descriptor = stream.fileno()
        self._rows: queue.Queue[str | None] = queue.Queue(_QUEUE_SIZE)
        self._thread = threading.Thread(target=self._drain, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._rows.put_nowait(self.format(record))
        except queue.Full:
            counters["dropped"] += 1

    def finish(self) -> None:
        with suppress(queue.Full):
            self._rows.put(None, timeout=1)
            self._thread.join(timeout=1)

    def _drain(self) -> None:
        # Not through sys.stderr: a thread stuck there holds a lock that exiting needs.
        while (row := self._rows.get()) is not None:
            data = f"{row}\n".encode()
            try:
                while data:
                    data = data[os.write(self._descriptor, data) :]
            except OSError:
                counters["dropped"] += 1


def _is_journal(stream: TextIO) -> bool:
    status = os.fstat(stream.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


@contextmanager
def logging_to(stream: TextIO | None = None, level: int = logging.INFO) -> Iterator[None]:
    """Send all logging to `stream`, standard error by default."""
    stream = stream or sys.stderr
    handler = _BackgroundHandler(stream)
    handler.setFormatter(LineFormatter(journald=_is_journal(stream)))
    handler.addFilter(RateLimit())
    root = logging.getLogger()
    root.addHandler(handler)
    root.setLevel(level)
    try:
        yield
    finally:
        root.removeHandler(handler)
        handler.finish()

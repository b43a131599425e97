"""One line: its state, its last error and its traffic as it happens."""

import threading
from collections import deque
from contextlib import suppress
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Footer

from kom.client import api_path
from kom.errors import KomError
from kom.tui.base import Page, PlainText
from kom.tui.cells import FAINT, Cell, counters_text
from kom.tui.mirror import Mirror, in_thread
from kom.tui.rows import Rows

ROWS_KEPT = 2000


class Trace(Rows):
    def heading(self, width: int) -> list[Cell]:
        return [Cell("UTC", 12), Cell("TRAFFIC", width - 13)]

    def cells(self, item: tuple[str, str], width: int) -> list[Cell]:
        return [Cell(item[0][11:23], 12, FAINT), Cell(item[1], width - 13)]


class LinePage(Page):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "pause", "pause"),
        Binding("q,escape", "app.pop_screen", "back"),
    ]

    def __init__(self, mirror: Mirror, line: str) -> None:
        super().__init__(mirror)
        self._line = line
        self._summary, self._trace = PlainText(), Trace()
        self._whole_row = PlainText(classes="whole")
        self._heard: deque[tuple[str, str]] = deque(maxlen=ROWS_KEPT)
        self._left = threading.Event()
        self._is_paused = False

    def compose(self) -> ComposeResult:
        self._trace.when_empty = "no traffic yet"
        in_thread(self._listen)
        yield from (
            self.title_bar,
            self._summary,
            self._trace,
            self._whole_row,
            Footer(compact=True),
        )

    def on_unmount(self) -> None:
        self._left.set()

    def action_pause(self) -> None:
        self._is_paused = not self._is_paused

    def redraw(self) -> str:
        if line := self.mirror.line(self._line):
            state = "connected" if line["connected"] else f"DOWN: {line['error']}"
            self._summary.say(
                f" {line['protocol']}, {'unknown' if self.mirror.trouble else state}",
                f" last error: {line['last_error'] or 'none'}",
                f" counters: {counters_text(line)}",
            )
        trace = self._trace
        is_reading_back = self._is_paused or trace.cursor < len(trace.items) - 1
        if not is_reading_back:
            trace.show(list(self._heard))
            trace.action_jump(-1)
        self._whole_row.say(trace.current[1] if trace.current else "")
        return f"line {self._line}" + "  paused: space or end goes on" * is_reading_back

    def _listen(self) -> None:
        while not self._left.is_set():
            with suppress(KomError):  # the title bar tells of a driver that is away
                path = api_path("lines", self._line, "trace")
                for _, batch in self.mirror.client.stream("GET", path):
                    if self._left.is_set():
                        return
                    if batch["skipped"]:
                        self._heard.append(("", f"... {batch['skipped']} rows skipped"))
                    self._heard.extend([(row["time"], row["text"]) for row in batch["rows"]])
            self._left.wait(1)

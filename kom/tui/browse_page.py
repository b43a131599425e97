"""What a line has seen, and turning chosen rows into configuration."""

import asyncio
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import ClassVar
from urllib.parse import urlencode

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import ScrollableContainer
from textual.widgets import Footer, Input

from kom.client import Document, Unreachable, api_path
from kom.errors import KomError
from kom.tui.base import Page, PlainText, off_the_loop
from kom.tui.cells import FAINT, GOOD, PLAIN, STRONG, WARNING, Cell, value_text
from kom.tui.dialogs import Form
from kom.tui.mirror import Mirror
from kom.tui.rows import Rows
from kom.tui.selection import matcher

MOST_ROWS = 5000
"""Fetched at a time. Past that, the filter is applied by the driver."""


class Seen(Rows):
    def __init__(self, mirror: Mirror) -> None:
        super().__init__()
        self._mirror = mirror
        self.by_id: dict[str, Document] = {}
        self.selected: dict[str, None] = {}

    def heading(self, width: int) -> list[Cell]:
        return self._laid_out(width, "", "SOURCE / ADDRESS", "TYPE", "VALUE", "STATION")

    def cells(self, item: str, width: int) -> list[Cell]:
        seen = self.by_id[item]
        is_source = seen["kind"] in ("topic", "frame")
        cells = self._laid_out(
            width,
            "[x]" if item in self.selected else "[ ]",
            seen["source"] if is_source else f"  {seen['address']}",
            seen["datatype"] or seen["type"] or "",
            f"{value_text(seen['value'])} {seen['unit'] or ''}",
            seen["station"] or "-",
        )
        styles = WARNING, STRONG if is_source else PLAIN, FAINT, PLAIN, GOOD
        if self._mirror.trouble:
            styles = FAINT, FAINT, FAINT, FAINT, FAINT
        return [cell._replace(style=style) for cell, style in zip(cells, styles, strict=True)]

    def _laid_out(self, width: int, *texts: str) -> list[Cell]:
        rest = width - 16
        widths = 3, rest * 45 // 100, 8, rest * 35 // 100, rest * 20 // 100
        return [Cell(text, room) for text, room in zip(texts, widths, strict=True)]


class BrowsePage(Page):
    AUTO_FOCUS = "Seen"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("space", "select", "select"),
        Binding("a", "select_all", "all"),
        Binding("y", "yaml", "as configuration"),
        Binding("slash", "filter", "filter"),
        Binding("r", "refresh_list", "refresh"),
        Binding("q,escape", "app.pop_screen", "back"),
    ]

    def __init__(self, mirror: Mirror, line: str, *, read_only: bool) -> None:
        super().__init__(mirror)
        self._line, self._read_only = line, read_only
        self._path = api_path("lines", line, "browse")
        self.seen = Seen(mirror)
        self._filter = Input(placeholder="filter", compact=True)
        self._total = 0

    def compose(self) -> ComposeResult:
        self._filter.display = False
        self._keep_fetching()
        yield from (self.title_bar, self.seen, self._filter, Footer(compact=True))

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return not (self._read_only and action == "refresh_list")  # it sends rebirth commands

    def redraw(self) -> str:
        self.seen.refresh()
        counts = f"{len(self.seen.items):,} of {self._total:,} rows"
        return f"browse {self._line}  {counts}  {len(self.seen.selected):,} selected"

    @work
    async def _keep_fetching(self) -> None:
        while True:
            query = {"limit": MOST_ROWS}
            mask = self._filter.value.strip()
            narrowed = {"match": f"*{mask}*"} if mask and self._total > MOST_ROWS else {}
            path = f"{self._path}?{urlencode(query | narrowed)}"
            try:
                with suppress(Unreachable):
                    answer = await off_the_loop(partial(self.mirror.client.request, "GET", path))
                    self._total = self._total if narrowed else answer["total"]
                    self.seen.by_id = {item["id"]: item for item in answer["items"]}
                    self.seen.when_empty = "nothing seen yet"
            except KomError as error:
                self.seen.by_id, self.seen.when_empty = {}, str(error)
            self._list()
            await asyncio.sleep(0.5 + len(self.seen.by_id) / 2000)

    def _list(self) -> None:
        matches, items = matcher(self._filter.value), self.seen.by_id.values()
        self.seen.show([i["id"] for i in items if matches(f"{i['source']} {i['address'] or ''}")])

    def action_filter(self) -> None:
        self._filter.display = True
        self._filter.focus()

    def on_input_changed(self) -> None:
        self._list()

    def on_input_submitted(self) -> None:
        self.seen.focus()

    def action_select(self) -> None:
        seen = self.seen
        if seen.current in seen.selected:
            del seen.selected[seen.current]
        elif seen.current is not None:
            seen.selected[seen.current] = None
        seen.action_move(1)

    def action_select_all(self) -> None:
        self.seen.selected = {} if self.seen.selected else dict.fromkeys(self.seen.items)

    @work
    async def action_refresh_list(self) -> None:
        if await self.attempt(lambda: self.mirror.client.request("DELETE", self._path)) is not None:
            self.seen.selected = {}
            self.seen.show([])

    @work
    async def action_yaml(self) -> None:
        if ids := list(self.seen.selected) or list(filter(None, [self.seen.current])):
            ask = partial(self.mirror.client.request, "POST", f"{self._path}/yaml", {"ids": ids})
            if answer := await self.attempt(ask):
                self.app.push_screen(YamlPage(self.mirror, self._line, answer["yaml"]))


class YamlPage(Page):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("c", "copy", "copy"),
        Binding("s", "save", "save to a new file"),
        Binding("q,escape", "app.pop_screen", "back"),
    ]

    def __init__(self, mirror: Mirror, line: str, yaml: str) -> None:
        super().__init__(mirror)
        self._line, self._yaml = line, yaml

    def compose(self) -> ComposeResult:
        rows, text = self._yaml.split("\n"), PlainText(classes="yaml")
        text.say(*rows[:500], *["# ... copy or save to get the rest"] * (len(rows) > 500))
        yield from (self.title_bar, ScrollableContainer(text), Footer(compact=True))

    def redraw(self) -> str:
        return f"configuration for line {self._line}"

    def action_copy(self) -> None:
        self.app.copy_to_clipboard(self._yaml)
        self.tell("copied, if this terminal lets programs set the clipboard")

    @work
    async def action_save(self) -> None:
        form = Form(
            "Save on this machine as", "file name", first=f"{Path(self._line).name}-found.yaml"
        )
        if answers := await self.app.push_screen_wait(form):
            try:
                with Path(answers[0]).expanduser().open("x", encoding="utf-8") as file:
                    file.write(self._yaml)
            except (OSError, ValueError, RuntimeError) as error:
                cause = getattr(error, "strerror", None) or error
                self.tell(f"{answers[0]} was not written: {cause}", is_error=True)
            else:
                self.tell(f"saved {answers[0]}: name it under include: and run kom reload")

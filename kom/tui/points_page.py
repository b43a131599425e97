"""The main screen: the tree beside the live table."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.widgets import Footer, Input

from kom.client import Document
from kom.errors import Outcome
from kom.point_text import point_row, unsaved_warning, write_failure
from kom.tui.base import Page, PlainText, off_the_loop
from kom.tui.browse_page import BrowsePage
from kom.tui.cells import value_text
from kom.tui.dialogs import Choice, Form
from kom.tui.line_page import LinePage
from kom.tui.mirror import Mirror
from kom.tui.panes import Detail, PointTable, Tree
from kom.tui.rows import Rows
from kom.tui.selection import SORT_KEYS, Selection

_MODES = {"1": "on", "2": "off", "3": "simulated"}
_PERSISTENT_MODES = {"4": "on", "5": "off", "6": "simulated"}
_MODE_ROWS = (
    "1: start    2: stop    3: simulate    until the driver restarts",
    "4: start    5: stop    6: simulate    also after a restart",
    "esc: cancel",
)
_OUTPUTS = {"Ao", "Co", "Do", "TxtO", "ToA", "ToR"}
_ROOMY_HEIGHT = 36


class PointsPage(Page):
    AUTO_FOCUS = "PointTable"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("slash", "filter", "filter"),
        Binding("escape", "clear_filter", show=False),
        Binding("i", "only_invalid", "invalid"),
        Binding("s", "sort", "sort"),
        Binding("r", "reverse", show=False),
        Binding("enter", "details", show=False),
        Binding("t", "tree", show=False),
        Binding("w", "write", "write"),
        Binding("u", "release", show=False),
        Binding("m", "mode", "mode"),
        Binding("l", "line", "line"),
        Binding("b", "browse", "browse"),
        Binding("q", "app.quit", "quit"),
    ]

    def __init__(self, mirror: Mirror, *, read_only: bool) -> None:
        super().__init__(mirror)
        self._read_only = read_only
        self.stations, self.table, self.detail = Tree(mirror), PointTable(mirror), Detail(mirror)
        self._filter = Input(placeholder="filter, such as meter*volt", compact=True)
        self._status = PlainText(classes="status fixed")
        self.selection = Selection()
        self._listed: tuple[Selection, int, int] | None = None
        self._is_listing = False

    def compose(self) -> ComposeResult:
        self._filter.display = False
        self.detail.display = self.app.size.height >= _ROOMY_HEIGHT
        yield from (self.title_bar, Horizontal(self.stations, self.table), self.detail)
        yield from (self._status, self._filter, Footer(compact=True))

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return not (self._read_only and action in ("write", "release", "mode"))

    def redraw(self) -> str:
        mirror, selection, table = self.mirror, self.selection, self.table
        self.stations.follow()
        self._list_if_due()
        self._follow_cursor()
        table.when_empty = (
            "no point matches" if mirror.points else "no points yet: b browses a line"
        )
        table.refresh()
        parts = [
            f"{len(table.items):,} of {len(mirror.points):,} points",
            f"{len(mirror.invalid):,} invalid" + " (only those)" * selection.only_invalid,
            f"by {selection.order}" + ", reversed" * selection.descending,
            "read-only" if self._read_only else mirror.client.url,
        ]
        return "loading" if mirror.trouble else "  ".join(parts)

    def on_rows_moved(self, event: Rows.Moved) -> None:
        if event.rows is self.stations:
            self._select(prefix=self.stations.current or "")
        self._follow_cursor()

    def _follow_cursor(self) -> None:
        self.mirror.on_screen = list(self.table.shown)
        name = self.detail.point_name = self.table.current
        self.mirror.in_detail = name if self.detail.display else None
        self.detail.refresh()
        point = self.mirror.points.get(name)
        self._status.say(
            point_row(point, with_origin=True)[:500] if point and not self.mirror.trouble else ""
        )

    def _select(self, **changes: Any) -> None:
        self.selection = replace(self.selection, **changes)
        self._list_if_due()

    def _list_if_due(self) -> None:
        """Not for a change of value: rows that keep moving cannot be read or safely chosen."""
        mirror, selection = self.mirror, self.selection
        state = selection, mirror.names_version, mirror.validity_version * selection.only_invalid
        if state != self._listed and not self._is_listing:
            self._listed, self._is_listing = state, True
            self._list(selection)

    @work
    async def _list(self, selection: Selection) -> None:
        names = await off_the_loop(lambda: selection.names(self.mirror.points, self.mirror.invalid))
        self._is_listing = False
        self.table.prefix = selection.prefix
        self.table.show(names)
        if selection != self.selection:
            self._list_if_due()

    def action_filter(self) -> None:
        self._filter.display = True
        self._filter.focus()

    def on_input_changed(self, event: Input.Changed) -> None:
        self._select(mask=event.value)

    def on_input_submitted(self) -> None:
        self._filter.display = bool(self._filter.value)
        self.table.focus()

    def action_clear_filter(self) -> None:
        self._filter.value = ""
        self.on_input_submitted()

    def action_only_invalid(self) -> None:
        self._select(only_invalid=not self.selection.only_invalid)

    def action_sort(self) -> None:
        orders = list(SORT_KEYS)
        self._select(order=orders[(orders.index(self.selection.order) + 1) % len(orders)])

    def action_reverse(self) -> None:
        self._select(descending=not self.selection.descending)

    def action_details(self) -> None:
        if self.stations.has_focus:
            self.table.focus()
        else:
            self.detail.display = not self.detail.display

    def action_tree(self) -> None:
        self.stations.display = not self.stations.display

    def _chosen(self) -> list[str]:
        """The line, and perhaps the station, under the cursor of the pane in focus."""
        in_tree = self.stations.has_focus or self.table.current is None
        name: str = (self.stations.current if in_tree else self.table.current) or ""
        first = [line["name"] for line in self.mirror.lines[:1]]
        return [part for part in name.split(".")[:2] if part] or first

    def action_line(self) -> None:
        if chosen := self._chosen():
            self.app.push_screen(LinePage(self.mirror, chosen[0]))

    def action_browse(self) -> None:
        if chosen := self._chosen():
            self.app.push_screen(BrowsePage(self.mirror, chosen[0], read_only=self._read_only))

    @work
    async def action_write(self) -> None:
        point = self.mirror.points.get(self.table.current)
        if point is None:
            return
        name, station = point["name"], self.mirror.station(point["name"]) or {}
        if point["type"] not in _OUTPUTS and station.get("state") != "StSimul":
            self.tell(f"{name} is an input; simulate its station (m) to set it", is_error=True)
            return
        prompts = f"new value ({point['type']})", "priority 1-16, 0 to clear the hold, or empty"
        query = partial(self.mirror.client.request, "POST", "/api/query", {"names": [name]})
        if (found := await self.attempt(query)) is None:
            return
        choices = next((each.get("choices") for each in found["points"]), None) or ()
        words = [each if isinstance(each, str) else value_text(each) for each in choices]
        answers = await self.app.push_screen_wait(Form(f"Write {name}", *prompts, choices=words))
        if answers is None:
            return
        value, written = answers[0], answers[1].strip()
        if written and written not in map(str, range(17)):
            self.tell("the priority is a whole number from 0 to 16", is_error=True)
            return
        change = f"from {value_text(point['value'])[:60]} to {value} {point['unit'] or ''}"
        if await self._confirm(f"Write {name}", change + f" at priority {written}" * bool(written)):
            priority = int(written) if written else None
            write = partial(self.mirror.client.write, name, value, priority)
            if done := await self.attempt(write, write_failure):
                point, is_queued = done
                outcome = Outcome.QUEUED if is_queued else Outcome.DONE
                self._tell_result(f"{outcome}: {point_row(point)}", point)

    @work
    async def action_release(self) -> None:
        name = self.table.current
        is_confirmed = name and await self._confirm(f"Release the hold on {name}")
        if is_confirmed and (done := await self.attempt(lambda: self.mirror.client.release(name))):
            self._tell_result(f"released {name}", done)

    @work
    async def action_mode(self) -> None:
        chosen = self._chosen()
        if len(chosen) < 2:
            self.tell("choose a station or one of its points first", is_error=True)
            return
        name, modes = ".".join(chosen), _MODES | _PERSISTENT_MODES
        choice = Choice(f"Station {name}", *_MODE_ROWS, keys="".join(modes))
        if key := await self.app.push_screen_wait(choice):
            line, station, persist = chosen[0], chosen[1], key in _PERSISTENT_MODES
            set_mode = partial(self.mirror.client.set_mode, line, station, modes[key], persist)
            if done := await self.attempt(set_mode):
                self._tell_result(
                    f"{name} is {modes[key]}" + ", also after a restart" * persist, done
                )

    def _tell_result(self, text: str, answer: Document) -> None:
        self.tell(text)
        if warning := unsaved_warning(answer):
            self.tell(warning, is_error=True)

    async def _confirm(self, *rows: str) -> bool:
        return bool(await self.app.push_screen_wait(Choice(*rows, "", "y: yes    n: no", keys="y")))

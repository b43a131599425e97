"""A list with a cursor that draws only what is on the screen, however long it is."""

from collections.abc import Sequence
from typing import Any, ClassVar

from rich.segment import Segment
from rich.style import Style
from textual import events
from textual.binding import Binding, BindingType
from textual.message import Message
from textual.strip import Strip
from textual.widget import Widget

from kom.tui.cells import Cell, row

_HEADING = Style(bold=True, color="#87d7ff")
_CURSOR = Style(bgcolor="#1f5f9f", color="#ffffff", dim=False)
_RESTING_CURSOR = Style(bgcolor="#303a46")


class Rows(Widget, can_focus=True):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up,k", "move(-1)", show=False),
        Binding("down,j", "move(1)", show=False),
        Binding("pageup", "page(-1)", show=False),
        Binding("pagedown", "page(1)", show=False),
        Binding("home,g", "jump(0)", show=False),
        Binding("end,G", "jump(-1)", show=False),
    ]

    class Moved(Message):
        def __init__(self, rows: "Rows") -> None:
            super().__init__()
            self.rows = rows

    def __init__(self) -> None:
        super().__init__()
        self.items: Sequence[Any] = ()
        self.cursor = 0
        self.when_empty = ""
        self._top = 0

    def heading(self, width: int) -> list[Cell]:
        raise NotImplementedError

    def cells(self, item: Any, width: int) -> list[Cell]:
        raise NotImplementedError

    @property
    def current(self) -> Any:
        return self.items[self.cursor] if self.items else None

    @property
    def shown(self) -> Sequence[Any]:
        return self.items[self._top : self._top + self._page]

    def show(self, items: Sequence[Any]) -> None:
        """The cursor stays on its item, so that a list that changes never moves it to another."""
        before, self.items = self.current, items
        try:
            cursor = items.index(before)
        except ValueError:
            cursor = 0
        self._top += cursor - self.cursor
        self._place(cursor)
        if self.current != before:
            self.post_message(self.Moved(self))

    def action_move(self, steps: int) -> None:
        self._place(self.cursor + steps)
        self.post_message(self.Moved(self))

    def action_page(self, pages: int) -> None:
        self.action_move(pages * self._page)

    def action_jump(self, end: int) -> None:
        self.action_move(len(self.items) * (1 if end else -1))

    def on_click(self, event: events.Click) -> None:
        if (offset := event.get_content_offset(self)) and offset.y:
            self.action_move(self._top + offset.y - 1 - self.cursor)

    def on_mouse_scroll_down(self) -> None:
        self.action_move(3)

    def on_mouse_scroll_up(self) -> None:
        self.action_move(-3)

    def on_resize(self) -> None:
        self._place(self.cursor)

    def render_line(self, y: int) -> Strip:
        width, index, base = self.size.width, self._top + y - 1, self.rich_style
        mark, over = " ", None
        if y == 0:
            segments, over = row(self.heading(width - 1)), _HEADING
        elif index < len(self.items):
            segments = row(self.cells(self.items[index], width - 1))
            if index == self.cursor:
                mark, over = ">", _CURSOR if self.has_focus else _RESTING_CURSOR
        else:
            segments = row([Cell(self.when_empty, width - 1)]) if y == 1 else []
        padded = Segment.adjust_line_length([Segment(mark), *segments], width)
        return Strip(Segment.apply_style(padded, base, over), width)

    @property
    def _page(self) -> int:
        return max(self.size.height - 1, 1)

    def _place(self, cursor: int) -> None:
        self.cursor = max(min(cursor, len(self.items) - 1), 0)
        top = max(min(self._top, self.cursor), self.cursor - self._page + 1)
        self._top = max(min(top, len(self.items) - self._page), 0)
        self.refresh()

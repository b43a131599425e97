"""The application around the screens."""

import sys
from typing import ClassVar

from textual.app import App
from textual.binding import Binding, BindingType

from kom.client import Client
from kom.tui.dialogs import Help
from kom.tui.mirror import Mirror
from kom.tui.points_page import PointsPage


class Browser(App[None]):
    TITLE = "kom tui"
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("question_mark", "help", "help"),
        Binding("ctrl+c", "quit", show=False, priority=True),
    ]
    CSS = """
    .title { height: 1; background: $primary-darken-2; text-style: bold; }
    .title.lost { background: $error; }
    .status { height: 1; padding-left: 1; background: $surface; }
    .title, .status { text-wrap: nowrap; text-overflow: ellipsis; }
    .whole { height: 3; padding: 0 1; background: $surface; }
    .yaml { width: auto; padding: 0 1; }
    Rows, Horizontal { height: 1fr; }
    Tree { width: 25%; min-width: 22; max-width: 36; border-right: solid $panel-lighten-2; }
    PointTable { width: 1fr; }
    Detail { height: 30%; min-height: 9; padding: 0 1; border-top: solid $panel-lighten-2; }
    ModalScreen { align: center middle; }
    .dialog { width: 70; height: auto; padding: 0 1; border: round $warning; background: $surface; }
    .dialog Input { margin: 1 0; background: $panel; }
    .help { width: 80; max-height: 100%; padding: 0; border: round $primary; }
    """

    def __init__(self, client: Client, *, read_only: bool = False) -> None:
        super().__init__()
        self.mirror = Mirror(client)
        self._read_only = read_only

    def get_default_screen(self) -> PointsPage:
        return PointsPage(self.mirror, read_only=self._read_only)

    def on_load(self) -> None:
        sys.setswitchinterval(0.001)  # a key must not wait behind the threads that parse
        self.mirror.start()

    def on_unmount(self) -> None:
        self.mirror.stopped.set()

    def action_help(self) -> None:
        self.push_screen(Help(read_only=self._read_only))

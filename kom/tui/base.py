"""What every screen of the browser shares."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from rich.text import Text
from textual.screen import Screen
from textual.widgets import Static

from kom.errors import KomError
from kom.text import printable
from kom.tui.mirror import Mirror, in_thread

T = TypeVar("T")

REDRAW_PAUSE = 0.2


async def off_the_loop(call: Callable[[], T]) -> T:
    result: Future[T] = Future()

    def run() -> None:
        result.set_running_or_notify_cancel()
        try:
            result.set_result(call())
        except Exception as error:  # noqa: BLE001 - raised again where it is awaited
            result.set_exception(error)

    in_thread(run)
    return await asyncio.wrap_future(result)


class PlainText(Static):
    """Shows text as it is, and redraws only when it changes."""

    text = ""

    def say(self, *rows: str) -> None:
        text = "\n".join(map(printable, rows))
        if text != self.text:
            is_as_tall = text.count("\n") == self.text.count("\n") and self.has_class("fixed")
            self.text = text
            self.update(Text(text), layout=not is_as_tall)


class Page(Screen[None]):
    """A whole screen under a title bar, which turns into a warning while the driver is away."""

    def __init__(self, mirror: Mirror) -> None:
        super().__init__()
        self.mirror = mirror
        self.title_bar = PlainText(classes="title fixed")

    def on_mount(self) -> None:
        self.set_interval(REDRAW_PAUSE, self._redraw)
        self.call_after_refresh(self._redraw)

    def redraw(self) -> str:
        """Bring the screen up to date, and return its title."""
        raise NotImplementedError

    async def attempt(
        self, call: Callable[[], T], word: Callable[[KomError], str] = str
    ) -> T | None:
        """Ask the driver; a refusal is shown, and gives None."""
        try:
            return await off_the_loop(call)
        except KomError as error:
            self.tell(word(error), is_error=True)
            return None

    def tell(self, text: str, *, is_error: bool = False) -> None:
        if is_error:
            self.notify(printable(text), severity="error", markup=False, timeout=10)
        else:
            self.notify(printable(text), markup=False, timeout=3)

    def _redraw(self) -> None:
        title, trouble = self.redraw(), self.mirror.trouble
        is_lost = trouble not in (None, "loading")
        self.title_bar.set_class(is_lost, "lost")
        self.title_bar.say(f" NOT LIVE, reconnecting: {trouble}" if is_lost else f" KOM  {title}")

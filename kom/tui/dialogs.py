"""Small questions over a screen, and the help."""

from collections.abc import Sequence
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll
from textual.events import Key
from textual.screen import ModalScreen
from textual.widgets import Input

from kom.tui.base import PlainText

_LONGEST_OFFER = 300
HELP = """\
Points      /  filter as you type; * and ? are masks    esc  clear the filter
            i  only the invalid ones                    enter  details, trend
            s  next sort order       r  reverse         t  hide the tree
          tab  tree or table         arrows, page keys, home, end  move
Lines       l  errors, counters and live traffic        b  browse what it saw
Browse  space  select   a  all   y  as configuration    r  refresh   /  filter
{commands}
            !  invalid: its last value is in brackets   ?  the driver is away
            q  back, or quit"""
COMMANDS_HELP = """\
Commands    w  write an output       u  release its hold
            m  stop, start or simulate the station; * marks a kept mode
"""


def _label(*rows: str) -> PlainText:
    label = PlainText()
    label.say(*rows)
    return label


class Choice(ModalScreen[str | None]):
    """Answered by one of the given keys. Enter is none of them, so no habit confirms a write."""

    def __init__(self, *rows: str, keys: str) -> None:
        super().__init__()
        self._rows, self._keys = rows, keys

    def compose(self) -> ComposeResult:
        yield Vertical(_label(*self._rows), classes="dialog")

    def on_key(self, event: Key) -> None:
        event.stop()
        if event.key in tuple(self._keys):
            self.dismiss(event.key)
        elif event.key in ("escape", "n", "q"):
            self.dismiss(None)


class Form(ModalScreen[list[str] | None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss"),
        Binding("down", "choose(1)"),
        Binding("up", "choose(-1)"),
    ]

    def __init__(
        self, title: str, *prompts: str, first: str = "", choices: Sequence[str] = ()
    ) -> None:
        """`choices` are offered for the first field."""
        super().__init__()
        self._title, self._choices = title, list(choices)
        self._inputs = [Input(placeholder=prompt, compact=True) for prompt in prompts]
        self._inputs[0].value = first

    def compose(self) -> ComposeResult:
        hint = _label("enter: go on    tab: next field    esc: cancel")
        offer = [f"up, down: {' | '.join(self._choices)}"[:_LONGEST_OFFER]] if self._choices else []
        yield Vertical(_label(self._title, *offer), *self._inputs, hint, classes="dialog")

    def action_choose(self, step: int) -> None:
        choices, field = self._choices, self._inputs[0]
        if choices:
            at = choices.index(field.value) + step if field.value in choices else min(step, 0)
            field.value = choices[at % len(choices)]

    def on_input_submitted(self) -> None:
        self.dismiss([each.value for each in self._inputs])


class Help(ModalScreen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,q,question_mark", "dismiss")]

    def __init__(self, *, read_only: bool) -> None:
        super().__init__()
        self._text = HELP.format(commands="" if read_only else COMMANDS_HELP)

    def compose(self) -> ComposeResult:
        yield VerticalScroll(_label(*self._text.split("\n")), classes="dialog help")

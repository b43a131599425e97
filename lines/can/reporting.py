"""Where the parts of a line count, complain and trace."""

from collections import Counter
from typing import NamedTuple, Protocol

from kom.log import Tracer


class Complain(Protocol):
    def __call__(self, counter: str, template: str, *details: object) -> None: ...


class Reporter(NamedTuple):
    counters: Counter[str]
    complain: Complain
    tracer: Tracer

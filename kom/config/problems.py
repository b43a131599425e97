"""Mistakes in a configuration, each with its file and line."""

from dataclasses import dataclass
from typing import NamedTuple

from kom.errors import KomError
from kom.text import printable

MAX_PROBLEMS = 200
_LONGEST_MESSAGE = 600


class Place(NamedTuple):
    file: str
    line: int
    column: int = 0
    """Never shown: it tells apart the sections that share a line."""


@dataclass(frozen=True, slots=True)
class Problem:
    file: str
    line: int
    message: str
    hint: str | None = None

    def __str__(self) -> str:
        cause = printable(f"{self.file}:{self.line}: {self.message}")
        return f"{cause}\n  hint: {printable(self.hint)}" if self.hint else cause


class ConfigError(KomError):
    """`total` counts the problems, also those past the end of the list."""

    def __init__(self, problems: list[Problem]) -> None:
        self.problems = _abridged(problems, "and {} more")
        self.total = len(problems)
        super().__init__("\n".join(map(str, self.problems)))

    def __reduce__(self) -> tuple[object, ...]:
        return Exception.__new__, (type(self), *self.args), vars(self)


def refusal(place: Place, message: str, hint: str | None = None) -> ConfigError:
    return ConfigError([Problem(place.file, place.line, message, hint)])


class Report:
    """Collects errors and notes. A mistake in text that many stations share counts once."""

    def __init__(self) -> None:
        self._errors: dict[tuple[Place, str], Problem] = {}
        self._notes: dict[tuple[Place, str], Problem] = {}

    def add(
        self,
        place: Place,
        message: str,
        hint: str | None = None,
        *,
        subject: str = "",
        is_note: bool = False,
    ) -> None:
        found = self._notes if is_note else self._errors
        if (place, message) not in found:
            text = ": ".join(filter(None, ("note" if is_note else "", subject, message)))
            found[place, message] = Problem(
                place.file, place.line, _shortened(text), hint and _shortened(hint)
            )

    def absorb(self, error: ConfigError) -> None:
        for problem in error.problems:
            self.add(Place(problem.file, problem.line), problem.message, problem.hint)

    @property
    def is_flooded(self) -> bool:
        """Whether so much is wrong that a costly hint would hardly be shown."""
        return len(self._errors) > 5 * MAX_PROBLEMS

    @property
    def errors(self) -> list[Problem]:
        return list(self._errors.values())

    @property
    def notes(self) -> list[str]:
        return list(map(str, _abridged(list(self._notes.values()), "note: and {} more")))


def _abridged(problems: list[Problem], remainder: str) -> list[Problem]:
    ordered = sorted(problems, key=lambda problem: (problem.file, problem.line))
    if rest := ordered[MAX_PROBLEMS:]:
        ordered[MAX_PROBLEMS:] = [Problem(rest[0].file, rest[0].line, remainder.format(len(rest)))]
    return ordered


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_MESSAGE else text[:_LONGEST_MESSAGE] + "..."

"""Guessing what a misspelt word was meant to be."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


def folded(word: str) -> str:
    """`Max. Wait Retry`, `maxWaitRetry` and `max_wait_retry` fold to the same."""
    return re.sub(r"[\W_]", "", word[:200]).lower()


def nearest(word: str, choices: Iterable[str]) -> str | None:
    by_folded = {folded(choice): choice for choice in choices}
    wanted = folded(word)
    matches = (
        get_close_matches(wanted, by_folded, 1, 0.74)
        or [choice for choice in by_folded if len(wanted) > 2 and wanted in choice]
        or get_close_matches(wanted, by_folded, 1, 0.65)
        or [choice for choice in by_folded if sorted(choice) == sorted(wanted)]
    )
    return by_folded[matches[0]] if matches else None


def did_you_mean(word: str, choices: Iterable[str]) -> str | None:
    match = nearest(word, choices)
    return None if match is None else f"did you mean {match}?"

"""Keeping passwords, tokens and keys out of error messages."""

import re
from difflib import get_close_matches
from functools import lru_cache

from kom.values import quoted

_SECRET_WORD = re.compile(
    r"pas+w|pas+phr|token|secret|credential|apikey|(?<![a-z])(?:pass|pwd?|psk|pin|key)(?![a-z])",
    re.IGNORECASE,
)
_KEY_BEFORE_COLON = re.compile(r"(?<!\w)\w{4,12}(?=:)")


class Concealed(str):
    """A key that may be the tail of a secret which a comma has cut."""

    __slots__ = ()


@lru_cache(maxsize=1024)
def is_secret(key: str) -> bool:
    """A misspelt `password` counts too: its value is no less secret."""
    if key.lower().endswith("_file"):
        return False
    if _SECRET_WORD.search(key):
        return True
    return key.isalpha() and bool(get_close_matches(key.lower(), ("password", "token"), 1, 0.78))


def mentions_secret(text: str) -> bool:
    return bool(_SECRET_WORD.search(text)) or any(map(is_secret, _KEY_BEFORE_COLON.findall(text)))


def shown_key(key: str) -> str:
    """A key for a message. One like `password=abc` has swallowed its value."""
    if isinstance(key, Concealed):
        return "(not shown, as it may be part of a secret)"
    if (word := _SECRET_WORD.search(key)) and (end := re.search(r"\W", key[word.end() :])):
        return quoted(key[: word.end() + end.start()]) + "..."
    return quoted(key, 60)


def without_secret(message: str, secret: str) -> str:
    message = message.replace(quoted(secret), "the value")
    pieces = {secret[start : start + 4] for start in range(min(len(secret), 200) - 3)} or {secret}
    if secret and any(piece in message for piece in pieces):
        return "the value is not valid (it is secret, so the details are not shown)"
    return message

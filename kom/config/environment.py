"""`${NAME}` and `${NAME:-default}` in values."""

import re
from collections.abc import Mapping

from kom.config.suggestions import did_you_mean

MAX_VALUE_LENGTH = 2**20
UNSET = re.compile(r"the environment variables? [\w, ]+ (is|are) not set$")
"""Finds the message about an unset variable."""

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)(?::-((?:(?!\$\{)[^}])*))?\})?")
_ESCAPE_HINT = "for the characters ${ themselves, write $${"


class Substituted(str):
    """Text that owes something to the environment."""

    variables: tuple[str, ...]


class SubstitutionError(Exception):
    def __init__(self, message: str, hint: str | None = None) -> None:
        self.message = message
        self.hint = hint


def substitute(text: str, environ: Mapping[str, str]) -> str:
    """One pass: what a variable holds is never searched for more variables."""
    used: dict[str, None] = {}
    unset: dict[str, None] = {}
    length = len(text)

    def replacement(reference: re.Match[str]) -> str:
        nonlocal length
        name, default = reference.groups()
        if reference[0] == "$${":
            return "${"
        if name is None:
            message = "a variable is written ${NAME} or ${NAME:-default}, and cannot hold another"
            raise SubstitutionError(message, _ESCAPE_HINT)
        value = environ.get(name)
        if not value and default is not None:
            return str(default)
        if value is None:
            unset[name] = None
            return ""
        if re.search("[\ud800-\udfff]", value):
            raise SubstitutionError(f"the environment variable {name} is not valid UTF-8")
        if (length := length + len(value)) > MAX_VALUE_LENGTH:
            raise SubstitutionError(f"the value grows past {MAX_VALUE_LENGTH:,} characters")
        used[name] = None
        return value

    result = Substituted(_REFERENCE.sub(replacement, text))
    if unset:
        first, *others = unset
        plural = f"variables {', '.join(unset)} are" if others else f"variable {first} is"
        advice = f"set it, or give a default: ${{{first}:-value}}; {_ESCAPE_HINT}"
        same_letters = [name for name in environ if name.lower() == first.lower()]
        raise SubstitutionError(
            f"the environment {plural} not set", did_you_mean(first, same_letters) or advice
        )
    result.variables = tuple(used)
    return result if used else str(result)

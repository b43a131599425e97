"""The environment of a running driver, which a reload may bring anew."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from kom.config.environment import UNSET
from kom.config.problems import ConfigError

_READ_AT_START = re.compile(r"TZ|LANG|PATH|GCONV_PATH|(LC_|LD_|SSL_|OPENSSL_|PYTHON|MALLOC_).*")
"""By the interpreter and its libraries, which no reload reaches."""
_CURE = " in the running driver; a new variable needs a restart, or 'systemctl reload'"


@dataclass(frozen=True, slots=True)
class Variables:
    values: Mapping[str, str] | None
    """None stands for those of the process."""
    file_version: object
    unapplied: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "Variables(...)"  # they hold passwords

    @classmethod
    def at_start(cls, values: Mapping[str, str] | None) -> "Variables":
        return cls(values, _file_version())

    def replaced_by(self, given: Mapping[str, str]) -> "Variables":
        old = os.environ if self.values is None else self.values
        fixed = set(filter(_READ_AT_START.fullmatch, {*old, *given}))
        values = {name: value for name, value in given.items() if name not in fixed}
        values |= {name: old[name] for name in fixed if name in old}
        unapplied = sorted(name for name in fixed if old.get(name) != given.get(name))
        return Variables(values, _file_version(), tuple(unapplied))

    @property
    def needs_restart(self) -> list[str]:
        found = [f"the variable {name}" for name in self.unapplied]
        if _file_version() != self.file_version:
            found.append(f"the changes in {_file()} ('systemctl reload' also applies them)")
        return found


def with_cure_for_unset(error: ConfigError) -> ConfigError:
    """`kom check` sees a variable that was set after the start, and the driver does not."""
    error.problems = [
        replace(each, message=each.message + _CURE) if UNSET.search(each.message) else each
        for each in error.problems
    ]
    error.args = ("\n".join(map(str, error.problems)),)
    return error


def _file() -> str:
    return os.environ.get("KOM_ENVIRONMENT_FILE", "")


def _file_version() -> object:
    """Only root may read the file, but its status shows an edit."""
    if not _file():
        return None
    try:
        status = Path(_file()).stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns

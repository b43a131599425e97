"""Whether the running configuration is the one on disk, as far as the last reload could tell."""

from dataclasses import dataclass, field
from typing import Any

from kom import times


@dataclass(frozen=True, slots=True)
class Standing:
    errors: list[str] = field(default_factory=list)
    """Why the last reload has failed."""
    needs_restart: list[str] = field(default_factory=list)
    time: int | None = None
    """Of the last reload."""

    @property
    def warning(self) -> str | None:
        if self.errors:
            rest = f" (and {len(self.errors) - 1} more)" if self.errors[1:] else ""
            cause = f"the last reload failed: {self.errors[0].splitlines()[0]}{rest}"
        elif self.needs_restart:
            cause = f"not applied until a restart: {', '.join(self.needs_restart)}"
        else:
            return None
        return f"the running configuration is not the file's; {cause}"

    def describe(self) -> dict[str, Any]:
        return {
            "warning": self.warning,
            "errors": self.errors,
            "needs_restart": self.needs_restart,
            "time": None if self.time is None else times.to_iso(self.time),
        }

"""What a salvage has saved and lost, and how far it has come. It outlasts a restart."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import orjson

from kom.store.files import write_whole

_NAMES = {
    "state": ("the session state", "values"),
    "outbox": ("the outboxes", "samples"),
    "receipts": ("the receipts", "batches"),
    "marks": ("the archive's ages", "marks"),
    "samples": ("the archive", "samples"),
}


@dataclass
class Tally:
    """Of one table."""

    saved: int = 0
    pages_read: int = 0
    pages_lost: int = 0
    rows_lost: int = 0
    """On pages that could be read."""

    @property
    def lost(self) -> int:
        """A lost page is taken to have been as full as the others."""
        return self.rows_lost + self.pages_lost * self.saved // max(self.pages_read, 1)


@dataclass
class Losses:
    file: Path
    """The damaged one, where it is kept."""
    tables: dict[str, Tally] = field(default_factory=lambda: {name: Tally() for name in _NAMES})
    spare_rows: int | None = None
    """How many holds and modes the second copy had, if it was needed."""
    archive_pages_left: int = 0

    def save(self) -> None:
        fields = vars(self) | {"file": self.file.name}
        write_whole(_note_of(self.file), orjson.dumps(fields))

    def describe(self) -> dict[str, Any]:
        tables = {
            name: {"saved": tally.saved, "lost": tally.lost, "pages_lost": tally.pages_lost}
            for name, tally in self.tables.items()
        }
        return {"file": str(self.file), "tables": tables, "is_done": not self.archive_pages_left}

    def sentence(self) -> str:
        lost = [_loss(name, tally) for name, tally in self.tables.items()]
        text = ", ".join(filter(None, lost))
        text = f"lost to damage: {text}" if text else "nothing was lost to damage"
        text += " so far" if self.archive_pages_left else ""
        if self.spare_rows:
            text += f"; holds and modes come from their second copy, which has {self.spare_rows}"
        elif self.spare_rows is not None:
            text += "; no second copy names a hold or a mode, so any on those pages are lost"
        return f"{self.file.name}: {text}"


def _loss(table: str, tally: Tally) -> str | None:
    name, unit = _NAMES[table]
    if not tally.pages_lost:
        return f"{tally.lost} {unit} of {name}" if tally.lost else None
    amount = f"about {tally.lost} {unit}" if tally.lost else f"any {unit} there"
    return f"{tally.pages_lost} page{'s' * (tally.pages_lost > 1)} of {name} ({amount})"


def earlier_losses(folder: Path) -> list[Losses]:
    """Of the damaged files that are still there."""
    found = []
    for note in sorted(folder.glob("salvage-*.json")):
        with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
            fields = orjson.loads(note.read_bytes())
            tables = {name: Tally(**fields["tables"][name]) for name in _NAMES}
            losses = Losses(**fields | {"file": folder / fields["file"], "tables": tables})
            if losses.file.exists():
                found.append(losses)
            else:
                note.unlink()
    return found


def _note_of(file: Path) -> Path:
    return file.with_name(f"salvage-{file.name.split('-')[1]}.json")

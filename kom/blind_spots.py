"""Saying where nothing could tell KOM that a source is gone."""

from collections.abc import Iterator, Sequence

from kom.config.fields import Finding

_NAMES_SHOWN = 3


def blind_spot_note(names: Sequence[str], cure: str) -> Iterator[Finding]:
    """For `Line.check`: one note for all such stations of a line, or none if there are none."""
    if names:
        rest = len(names) - _NAMES_SHOWN
        shown = ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
        yield Finding(
            f"nothing would show that a device is gone, and its values would stay valid: {shown}",
            hint=cure,
            is_note=True,
        )

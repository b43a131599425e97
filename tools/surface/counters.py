"""The counters that appear in the API and the metrics only once they have counted something."""

import re
from collections.abc import Iterator

from tools.surface.tree import sources

_COUNTED = re.compile(r"""(?:counters\[|complain\(\s*|_count\(\s*)"([a-z_]+)["]""")


def record() -> list[str]:
    return sorted({name for _, text in sources() for name in _COUNTED.findall(text)})


def losses(recorded: list[str]) -> Iterator[str]:
    """This shows only that the source still has the name, not that it is counted."""
    words = {word for _, text in sources() for word in re.findall(r'"([a-z_]+)"', text)}
    return (f"the counter {name} is gone" for name in recorded if name not in words)

"""All the outboxes: those of the uplinks, and the orphans of uplinks that are gone."""

from collections.abc import Awaitable, Callable, Container, Iterator
from typing import TYPE_CHECKING

from kom.errors import KomError

if TYPE_CHECKING:
    from kom.store.database import OpenFile
    from kom.store.outbox import Outbox

_BATCH = 2000


class Outboxes(dict[str, "Outbox"]):
    def __init__(self, committed: Callable[[], Awaitable[bool]]) -> None:
        self._committed = committed
        self.claimed: set[str] = set()

    def keep_claims_of(self, line_names: Container[str]) -> None:
        self.claimed = {name for name in self.claimed if name.partition(".")[0] in line_names}

    @property
    def orphans(self) -> dict[str, int]:
        """Those that hold samples and have no uplink, with how many."""
        unclaimed = ((name, len(box)) for name, box in self.items() if name not in self.claimed)
        return {name: count for name, count in unclaimed if count}

    async def drop(self, name: str) -> int:
        orphan = self._orphan(name)
        count = len(orphan)
        orphan.confirm(0, orphan.last_id)
        if not await self._committed():
            raise KomError("the store is failing; the outbox will be dropped once it works")
        return count

    async def adopt(self, name: str, line: str) -> int:
        orphan, (_, dot, kind) = self._orphan(name), name.partition(".")
        if line + dot + kind not in self.claimed:
            raise KomError(f"{line!r} is no uplink that can deliver the outbox {name}")
        self.claimed.add(name)  # so that nobody else takes it meanwhile
        try:
            return await _hand_over(orphan, self[line + dot + kind], self._committed)
        finally:
            self.claimed.discard(name)

    def warnings(self) -> Iterator[str]:
        for name, count in self.orphans.items():
            yield (
                f"the outbox {name} has no uplink, and holds {count:,} samples:"
                f" kom outbox adopt {name} LINE, or kom outbox drop {name}"
            )
        for name, outbox in self.items():
            if outbox.refused:
                last = outbox.refused[-1]
                yield f"{name} has set samples aside, the last of {last['name']}: {last['cause']}"

    def _orphan(self, name: str) -> "Outbox":
        if name not in self.orphans:
            known = ", ".join(self.orphans) or "none"
            raise KomError(f"{name!r} is no orphaned outbox (there are: {known})")
        return self[name]


def outbox_names(disk: "OpenFile") -> list[str]:
    """By one look-up each, as reading every row would take long."""
    names = [""]
    query = "SELECT min(uplink) FROM outbox WHERE uplink > ?"
    while (name := disk.sql.execute(query, names[-1:]).fetchone()[0]) is not None:
        names.append(name)
    return names[1:]


async def _hand_over(
    orphan: "Outbox", heir: "Outbox", committed: Callable[[], Awaitable[bool]]
) -> int:
    """As history, since the heir has sent newer values. Each batch moves in one commit."""
    moved = 0
    while (records := await orphan.read(0, _BATCH)) != []:
        if records is not None:
            for each in records:
                heir.add(each.name, each.type, each.time, each.value, each.reason, is_past=True)
            orphan.confirm(records[0].id, records[-1].id)
            moved += len(records)
        if records is None or not await committed():
            raise KomError(f"the store is failing; {moved} samples have been adopted so far")
    return moved

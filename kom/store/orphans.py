"""Outboxes whose uplink has been renamed or removed."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from kom.errors import KomError

if TYPE_CHECKING:
    from kom.store.database import OpenFile
    from kom.store.outbox import Outbox

_BATCH = 2000


def outbox_names(disk: "OpenFile") -> list[str]:
    """By one look-up each, as reading every row would take long."""
    names = [""]
    query = "SELECT min(uplink) FROM outbox WHERE uplink > ?"
    while (name := disk.sql.execute(query, names[-1:]).fetchone()[0]) is not None:
        names.append(name)
    return names[1:]


async def hand_over(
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

"""Choosing a read that is sent only for the shape of its reply. No I/O."""

import time
from collections.abc import Iterator, Sequence

from lines.modbus.addresses import TABLE_SIZE, Table
from lines.modbus.pdu import Request, read

_PROVEN = 3
"""How often in a row a unit may ignore a probe that it is known to answer."""
_SECOND_CHANCE = 600.0


class Probes:
    """Those of one unit, one of each shape. Some devices ignore what they do not support."""

    def __init__(self) -> None:
        self._by_shape: dict[bytes, Request] = {}
        self._tries_left: dict[bytes, int] = {}
        self._unanswered: Request | None = None
        self._renew_at = 0.0

    def learn(self, answered: Request) -> None:
        shape = answered.reply_head
        if self._tries_left.get(shape, 0) < _PROVEN:
            self._by_shape[shape] = answered._replace(is_probe=True)
            self._tries_left[shape] = _PROVEN

    def choose(self, request: Request, owed: Sequence[Request]) -> Request | None:
        """The one that clears most of the way for `request`; None if the unit ignores them all."""
        if time.monotonic() >= self._renew_at:
            self._renew_at = time.monotonic() + _SECOND_CHANCE
            self._tries_left = {shape: max(left, 1) for shape, left in self._tries_left.items()}
        for probe in _near(request):
            self._by_shape.setdefault(probe.reply_head, probe._replace(is_probe=True))
            self._tries_left.setdefault(probe.reply_head, 1)
        shapes = [each.reply_head for each in owed]
        in_the_way = max((at for at, s in enumerate(shapes) if s == request.reply_head), default=-1)

        def merit(probe: Request) -> tuple[int, int, bool]:
            shape = probe.reply_head
            reach = shapes.index(shape) if shape in shapes else len(shapes)
            # With another function even an exception, or a reply of a wrong length, is distinct.
            return min(reach, in_the_way), self._tries_left[shape], shape[0] != request.pdu[0]

        usable = (
            probe
            for shape, probe in self._by_shape.items()
            if self._tries_left[shape] and shape != request.reply_head
        )
        return max(usable, key=merit, default=None)

    def on_answered(self, probe: Request) -> None:
        self._tries_left[probe.reply_head] = _PROVEN
        self._unanswered = None

    def on_unanswered(self, probe: Request) -> None:
        """That counts against it only if the unit turns out to be there."""
        self._unanswered = probe

    def on_sign_of_life(self) -> None:
        if self._unanswered is not None:
            self.on_useless(self._unanswered)
            self._unanswered = None

    def on_useless(self, probe: Request) -> None:
        self._tries_left[probe.reply_head] = max(self._tries_left[probe.reply_head] - 1, 0)


def _near(request: Request) -> Iterator[Request]:
    """Small reads at the request's own address, which is the likeliest to exist."""
    function, start = request.pdu[0], int.from_bytes(request.pdu[1:3])
    if request.is_read:
        table = Table(function)
    else:
        table = Table.COIL if function in (5, 15) else Table.HOLDING
    wider = 9 if table.holds_bits else 2
    yield read(table, start, 1)
    yield read(table, min(start, TABLE_SIZE - wider), wider)
    yield read(Table.INPUT if table is Table.HOLDING else Table.HOLDING, start, 1)
    yield read(Table.DISCRETE if table is Table.COIL else Table.COIL, start, 1)

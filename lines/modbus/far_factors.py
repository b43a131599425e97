"""Reading scale factors that lie outside the read of their values."""

from collections.abc import Awaitable, Callable, Iterable, Mapping

from kom.errors import BadValue
from lines.modbus import pdu
from lines.modbus.plan import Span, covering

Ask = Callable[[pdu.Request], Awaitable[bytes]]
Readings = Mapping[Span, bytes | str]
"""Each factor's registers, or the reason why there are none."""

_TRIES = 3
_UNSTEADY = "it kept changing while the value was read"
_LASTING = pdu.ILLEGAL_FUNCTION, pdu.ILLEGAL_ADDRESS, pdu.ILLEGAL_VALUE


class FarFactors:
    def __init__(self, spans: Iterable[Span], max_registers: int) -> None:
        self._runs: list[list[Span]] = []
        for span in sorted(set(spans)):
            last = covering(self._runs[-1]) if self._runs else None
            is_next = last and last.table is span.table and span.start <= last.end
            if last and is_next and span.end - last.start <= max_registers:
                self._runs[-1].append(span)
            else:
                self._runs.append([span])

    @property
    def reads(self) -> list[Span]:
        return list(map(covering, self._runs))

    async def around(self, request: pdu.Request, ask: Ask) -> tuple[bytes, Readings]:
        """The request's reply, and the factors that were the same just before and just after."""
        after = await self.read(ask)
        for _ in range(_TRIES):
            before, data, after = after, await ask(request), await self.read(ask)
            if before == after:
                break
        return data, {span: it if it == before[span] else _UNSTEADY for span, it in after.items()}

    async def read(self, ask: Ask) -> Readings:
        """Raises pdu.Failure for trouble that may pass."""
        readings: dict[Span, bytes | str] = {}
        for run in self._runs:
            read = covering(run)
            try:
                data = await ask(pdu.read(read.table, read.start, read.size))
            except pdu.Refusal as refusal:
                if refusal.code not in _LASTING:
                    raise
                if len(run) > 1:  # so that one missing factor costs only its own values
                    self._runs.remove(run)
                    self._runs += ([span] for span in run)
                    return await self.read(ask)
                readings[read] = f"reading {read}: {refusal}"
            else:
                readings |= {span: data[read.place_of(span)] for span in run}
        return readings


def registers_in(readings: Readings, span: Span) -> bytes:
    """Raises BadValue."""
    if isinstance(reading := readings[span], str):
        raise BadValue(reading)
    return reading

"""Bringing a stream without transaction ids into step, before a reply on it is trusted."""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable
from enum import Enum, auto

from lines.modbus.ledger import Ledger
from lines.modbus.pdu import Failure, NoReply, OutOfStep, Refusal, Request

Exchange = Callable[[int, Request, float, float | None], Awaitable[bytes]]
"""Takes the unit, the request, its timeout and the quiet period after a failure."""

_REPEATS = 5
"""Enough to find out within one read that a unit ignores every probe."""
_PROBES_IN_A_ROW = 8
_SILENT_TIMEOUTS = 2
_ECHO_TRIES = 3


class Adjourned(Exception):
    """The read has made room for a write, and its proof goes on when it is asked again."""


class _Probing(Enum):
    CLEARED = auto()
    FAILED = auto()
    GARBLED = auto()
    """It failed, though not by silence, so that an echo may have been damaged."""
    IGNORED = auto()
    """The unit has no probe that it answers."""


class Proof:
    def __init__(
        self, ledger: Ledger, exchange: Exchange, quiet_period: float, counters: Counter[str]
    ) -> None:
        self._ledger, self._exchange, self._counters = ledger, exchange, counters
        self._quiet_period = quiet_period
        self._loop = asyncio.get_running_loop()
        self._written_to: set[int] = set()
        self.repeats: Counter[tuple[int, bytes]] = Counter()
        """Those that each adjourned read has had, by unit and PDU."""
        self.should_adjourn: Callable[[], bool] = lambda: False

    async def read_again(
        self, unit: int, request: Request, timeout: float, doubt: OutOfStep
    ) -> bytes:
        """After a doubtful reply. Waiting for one spares a dead unit all probes."""
        account = self._ledger.account(unit)
        for repeat in range(self.repeats.pop((unit, request.pdu), 0), _REPEATS):
            probing = await self._probe(unit, request, timeout)
            if probing is _Probing.CLEARED:
                account.is_new = False
            elif probing is _Probing.IGNORED:
                await self._sit_out(unit, timeout, doubt.is_contested or account.is_new)
            if self.should_adjourn():
                self.repeats[unit, request.pdu] = repeat + 1
                raise Adjourned
            try:
                return await self._exchange(unit, request, timeout, None)
            except OutOfStep as next_doubt:
                doubt = next_doubt
        raise doubt

    async def prepare_write(
        self, unit: int, request: Request, timeout: float, deadline: float, *, echoes: bool
    ) -> None:
        """A write cannot be repeated, so its proof comes first, in half of the time that is left.

        The first one's probe also shows an adapter whose echo would pass for the confirmation.
        """
        account = self._ledger.account(unit)
        is_first = account.is_new and unit not in self._written_to
        if not (is_first or echoes or account.could_mislead(request)):
            return
        until = (self._loop.time() + deadline) / 2
        for _ in range(_ECHO_TRIES if is_first else 1):
            probing = await self._probe(unit, request, timeout, until)
            if probing is not _Probing.GARBLED or self._loop.time() > until:
                break
        self._written_to.add(unit)
        if probing is _Probing.IGNORED:
            is_overdue = not all(debt.is_served for debt in account.owed)
            await self._sit_out(unit, timeout, is_overdue, until)
        elif self._loop.time() >= account.active_at + min(timeout, self._quiet_period):
            account.last = None  # a copy would have come by now

    async def _probe(
        self, unit: int, request: Request, timeout: float, until: float = math.inf
    ) -> _Probing:
        account, probes = self._ledger.account(unit), self._ledger.probes[unit]
        for _ in range(_PROBES_IN_A_ROW):
            probe = probes.choose(request, [debt.request for debt in account.owed])
            if probe is None:
                return _Probing.IGNORED
            self._counters["probes"] += 1
            left = until - self._loop.time()
            quiet_period = min(self._quiet_period, left / 4)
            try:
                await self._exchange(unit, probe, min(timeout, left * 3 / 4), quiet_period)
            except (Refusal, OutOfStep):
                if account.last is not None and request.fits(account.last):
                    probes.on_useless(probe)
            except Failure as failure:
                probes.on_unanswered(probe)
                return _Probing.FAILED if isinstance(failure, NoReply) else _Probing.GARBLED
            if not account.could_mislead(request):
                return _Probing.CLEARED
            if self._loop.time() > until:
                break
        return _Probing.FAILED

    async def _sit_out(
        self, unit: int, timeout: float, is_overdue: bool, until: float = math.inf
    ) -> None:
        """Without a probe only silence can tell that nothing more is coming."""
        account = self._ledger.account(unit)
        silence = _SILENT_TIMEOUTS * timeout if is_overdue else self._quiet_period
        until = min(until, self._loop.time() + 2 * silence)
        while (silent_at := account.active_at + silence) > self._loop.time():
            if silent_at > until:
                return
            await asyncio.sleep(silent_at - self._loop.time())
        account.write_off()

"""Which request a reply answers, where no transaction id says so. No I/O.

A unit answers in order, but any reply may be late, lost or sent twice. So a frame is booked
against the oldest request that it fits: whichever one it answers, nothing older can follow it.
"""

import time
from collections import defaultdict
from dataclasses import dataclass
from enum import Enum, auto

from lines.modbus.pdu import Request
from lines.modbus.probes import Probes
from lines.modbus.settings import ModbusLineConfig, Quirk

_MOST_OWED = 64
_MOST_REMEMBERED = 4096


class Verdict(Enum):
    """What a frame is to the request that is waiting."""

    ANSWER = auto()
    DOUBTFUL = auto()
    """It fits, but may be a copy of the last frame, or stem from before the port was opened."""
    CONTESTED = auto()
    """It fits, and so it does a request whose reply is overdue."""
    LATE = auto()
    COPY = auto()
    UNKNOWN = auto()


@dataclass(slots=True, eq=False)
class Debt:
    unit: int
    request: Request
    is_served: bool = False
    """It has had an answer, which may have been a copy with the real one still to come."""


class Account:
    """The replies that one sender may still bring, oldest first."""

    def __init__(self) -> None:
        self.owed: list[Debt] = []
        self.is_new = True
        """An earlier process may be owed anything, until a read and then its probe are answered."""
        self.last: bytes | None = None
        self._last_was_copy = False
        self.active_at = 0.0

    def book(self, pdu: bytes) -> list[Debt]:
        """Returns the requests that the frame may answer."""
        fitting = [debt for debt in self.owed if debt.request.fits(pdu)]
        # Of three equal frames in a row, one at least is not a copy.
        self._last_was_copy = pdu == self.last and not self._last_was_copy
        self.last = pdu
        if fitting and not self._last_was_copy:
            del self.owed[: self.owed.index(fitting[0]) + 1]
        return fitting

    def could_mislead(self, request: Request) -> bool:
        """Whether something that may still come would pass for the reply to this request."""
        if self.last is not None and request.fits(self.last):
            return True
        return any(debt.request.reply_head == request.reply_head for debt in self.owed)

    def write_off(self) -> None:
        self.owed.clear()
        self.is_new, self.last = False, None


class Ledger:
    """It outlasts connections and reloads, as what a unit owes does."""

    def __init__(self, config: ModbusLineConfig) -> None:
        self._knows_senders = Quirk.UNIT_ID not in config.tolerate
        self._accounts: defaultdict[int, Account] = defaultdict(Account)
        self.probes: defaultdict[int, Probes] = defaultdict(Probes)
        self._answers: dict[tuple[int, bytes], bytes] = {}

    def account(self, unit: int) -> Account:
        return self._accounts[unit if self._knows_senders else 0]

    def on_link_up(self) -> None:
        """Another program may have used the port meanwhile."""
        for account in self._accounts.values():
            account.is_new = True

    def sent(self, unit: int, request: Request) -> Debt:
        account, debt = self.account(unit), Debt(unit, request)
        account.owed.append(debt)
        del account.owed[:-_MOST_OWED]
        account.active_at = time.monotonic()
        return debt

    def forget_answer(self, unit: int, request: Request) -> None:
        """Its next reply must be proved, even if it says the same as the last."""
        self._answers.pop((unit, request.pdu), None)

    def judge(self, sender: int, pdu: bytes, waiting: Debt | None) -> Verdict:
        account = self.account(sender)
        account.active_at = time.monotonic()
        is_repeat = pdu == account.last
        fitting = account.book(pdu)
        if fitting and not is_repeat and all(debt.request.is_probe for debt in fitting):
            self.probes[fitting[0].unit].on_answered(fitting[0].request)
        if waiting is None or waiting not in fitting:
            return Verdict.COPY if is_repeat else Verdict.LATE if fitting else Verdict.UNKNOWN
        if not waiting.request.is_probe:
            self.probes[waiting.unit].on_sign_of_life()
        rivals = fitting[:-1]
        if not all(debt.is_served for debt in rivals):
            return Verdict.CONTESTED
        if account.is_new and waiting.request.is_read and not waiting.request.is_probe:
            return Verdict.DOUBTFUL
        if (rivals or is_repeat) and not self._is_harmless(pdu, waiting, rivals, is_repeat):
            return Verdict.DOUBTFUL
        self._serve(waiting, pdu)
        return Verdict.ANSWER

    def _is_harmless(self, pdu: bytes, waiting: Debt, rivals: list[Debt], is_repeat: bool) -> bool:
        """Equal replies are common, zeros above all, so only news is worth a probe."""
        known = self._answers.get((waiting.unit, waiting.request.pdu))
        if known is None or known == pdu:
            return known is not None
        own = waiting.unit, waiting.request
        return not is_repeat and all((debt.unit, debt.request) == own for debt in rivals)

    def _serve(self, debt: Debt, pdu: bytes) -> None:
        debt.is_served = True
        request = debt.request
        if request.is_read and not request.is_probe:
            if len(self._answers) > _MOST_REMEMBERED:
                self._answers.clear()
            self._answers[debt.unit, request.pdu] = pdu
            if pdu[0] == request.pdu[0]:
                self.probes[debt.unit].learn(request)

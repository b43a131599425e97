"""Finding the reply to the waiting request among the bytes that arrive. No I/O."""

from abc import ABC, abstractmethod
from collections import Counter, deque

from lines.modbus.framing import framing_for
from lines.modbus.ledger import Debt, Ledger, Verdict
from lines.modbus.pdu import BadFrame, Failure, OutOfStep, Request, remedy, without_padding
from lines.modbus.settings import ModbusLineConfig, Quirk, Transport

ECHOES = "the adapter echoes each request: set  local_echo: true"
_LONGEST_BUFFER = 1100


class Derailed(Exception):
    """Nothing tells where the stream's next frame starts."""


class Replies(ABC):
    """One for each connection."""

    def __init__(self, config: ModbusLineConfig, counters: Counter[str]) -> None:
        self._config, self._counters = config, counters
        self._pads = Quirk.PADDING in config.tolerate
        self._checks_unit = Quirk.UNIT_ID not in config.tolerate
        self._is_datagram = config.kind is Transport.UDP
        self._framing = framing_for(config.kind, is_padded=self._pads)
        self._buffer = b""
        self._unit = self.transaction = 0
        self._complaint: Failure | None = None
        self.outcome: bytes | Failure | None = None
        """The reply's PDU, or why there will be none."""
        self.is_waiting = False
        self.echoes = False
        """An unexpected echo was seen, which would pass for the reply to a single write."""
        self.is_catching_up = False
        """The last bytes held an overdue reply, which the awaited one was queued behind."""

    def expect(self, unit: int, request: Request) -> bytes:
        """Returns the frame to send."""
        self._unit, self.is_waiting = unit, True
        self.outcome = self._complaint = None
        self.transaction = self.transaction % 0xFFFF + 1
        return self._framing.encode(request.pdu, unit, self.transaction)

    @abstractmethod
    def feed(self, data: bytes) -> None:
        """Raises Derailed."""

    @abstractmethod
    def give_up(self) -> Failure | None:
        """The time is over. Returns what was wrong with what came, if anything did."""

    def _settle(self, outcome: bytes | Failure) -> None:
        if self.is_waiting:
            self.outcome, self.is_waiting = outcome, False

    def _wrong_unit(self, sender: int) -> BadFrame:
        return BadFrame(f"the reply is from unit {sender}, not {self._unit}{remedy('unit_id')}")

    def _on_bad_header(self, failure: Failure, has_had_frames: bool) -> None:
        self._counters[failure.counter] += 1
        self._buffer = b""
        hint = remedy("padding") if has_had_frames else "; is the transport rtu-over-tcp?"
        if not self._is_datagram:
            raise Derailed(f"{failure}{hint}")
        self._complaint = failure


class NumberedReplies(Replies):
    def __init__(self, config: ModbusLineConfig, counters: Counter[str]) -> None:
        super().__init__(config, counters)
        self._overdue: deque[int] = deque(maxlen=64)
        self._last: int | None = None
        """The transaction whose reply may come a second time."""

    def feed(self, data: bytes) -> None:
        data = self._buffer + data
        try:
            while data and (frame := self._framing.cut(data, self._unit)):
                used, transaction, sender, pdu = frame
                data = data[used:]
                if not self.is_waiting or transaction != self.transaction:
                    self._on_other(transaction)
                    continue
                self._last = transaction
                if sender != self._unit and self._checks_unit:
                    self._settle(self._wrong_unit(sender))
                else:
                    self._settle(without_padding(pdu) if self._pads else pdu)
        except BadFrame as failure:
            self._on_bad_header(failure, self._last is not None)
        self._buffer = b"" if self._is_datagram else data

    def give_up(self) -> Failure | None:
        self.is_waiting = False
        self._overdue.append(self.transaction)
        return self._complaint

    def _on_other(self, transaction: int) -> None:
        self._counters["late_replies"] += 1
        if transaction in self._overdue:
            self._overdue.remove(transaction)
            self._last = transaction
        elif transaction == self._last:
            self._last = -1
        else:
            # Without the number that was sent, the text stays the same and is logged once.
            wrong = "transaction id 0" if transaction == 0 else "a wrong transaction id"
            self._complaint = BadFrame(f"the reply has {wrong}{remedy('transaction_id')}")


class UnnumberedReplies(Replies):
    def __init__(self, config: ModbusLineConfig, counters: Counter[str], ledger: Ledger) -> None:
        super().__init__(config, counters)
        self._ledger = ledger
        self._debt: Debt | None = None
        self._function = 0
        self._echo = self._sent_read = b""
        self._has_had_frames = False

    def expect(self, unit: int, request: Request) -> bytes:
        frame = super().expect(unit, request)
        is_broadcast = self._config.is_broadcast(unit)
        self._debt = None if is_broadcast else self._ledger.sent(unit, request)
        self._function = request.pdu[0]
        if not self._config.has_transaction_ids:
            self._buffer = b""
        if self._config.local_echo:
            self._echo = frame
        else:
            self._sent_read = frame if request.is_read else b""
        return frame

    def feed(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_LONGEST_BUFFER:]
        self.is_catching_up = False
        if not self._skip_echo():
            return
        try:
            while frame := self._framing.find(self._buffer, self._unit, self._function):
                used, _, sender, pdu = frame
                self._buffer, self._has_had_frames = self._buffer[used:], True
                self._on_frame(sender, without_padding(pdu) if self._pads else pdu)
        except Failure as failure:
            self._buffer = b""
            if self._config.has_transaction_ids:
                self._on_bad_header(failure, self._has_had_frames)
            else:
                self._settle(failure)
        if self._is_datagram:
            self._buffer = b""

    def give_up(self) -> Failure | None:
        self.is_waiting, self._echo = False, b""
        if self._complaint is not None:
            return self._complaint
        if not self._buffer:
            self.echoes = self.echoes and not self._sent_read
            return None
        # A reply that is cut short begins like its request too.
        is_nearly_whole = len(self._buffer) >= len(self._sent_read) - 3
        if is_nearly_whole and self._sent_read.startswith(self._buffer):
            self.echoes = True
            return BadFrame(ECHOES)
        try:
            framing_for(self._config.kind).cut(self._buffer, self._unit)
        except Failure as failure:
            return failure
        return BadFrame(f"the reply ends after {len(self._buffer)} bytes")

    def _skip_echo(self) -> bool:
        """False while the rest of it is awaited."""
        echo = self._echo
        if self._sent_read and self._sent_read in self._buffer:
            self._buffer = self._buffer.replace(self._sent_read, b"", 1)
            self.echoes = True
            self._settle(BadFrame(ECHOES))
        elif not echo.startswith(self._buffer[: len(echo)]):
            # The echo may yet follow, and must not be booked as the reply to a write.
            self._buffer = b""
            self._settle(
                BadFrame("the echo differs from the request: a collision, or no local_echo")
            )
        elif len(self._buffer) < len(echo):
            return False
        else:
            self._buffer, self._echo = self._buffer[len(echo) :], b""
        return True

    def _on_frame(self, sender: int, pdu: bytes) -> None:
        debt = self._debt if self.is_waiting else None
        is_own = sender == self._unit or not self._checks_unit
        verdict = self._ledger.judge(sender, pdu, debt if is_own else None)
        if verdict is Verdict.ANSWER:
            self.echoes = self.echoes and not self._sent_read
            self._settle(pdu)
        elif debt is None or verdict in (Verdict.LATE, Verdict.COPY):
            self._counters["late_replies"] += 1
            self.is_catching_up |= is_own and verdict is Verdict.LATE
            if debt is not None and verdict is Verdict.COPY:
                self._suspect_habit(debt, sender, pdu, is_own)
        elif verdict is not Verdict.UNKNOWN:
            self._on_doubt(debt, OutOfStep(pdu, is_contested=verdict is Verdict.CONTESTED))
        elif is_own:
            self._settle(debt.request.fault_of(pdu))
        else:
            self._complaint = self._wrong_unit(sender)

    def _suspect_habit(self, debt: Debt, sender: int, pdu: bytes, is_own: bool) -> None:
        """A device that gets a reply wrong in the same way each time seems to send copies."""
        if is_own:
            self._complaint = self._complaint or debt.request.fault_of(pdu)
        elif debt.request.fits(pdu):
            self._complaint = self._complaint or self._wrong_unit(sender)

    def _on_doubt(self, debt: Debt, doubt: OutOfStep) -> None:
        if debt.request.is_read:
            self.echoes = False
            self._settle(doubt)
        else:  # it cannot be asked again, but a further frame may settle it
            self._complaint = doubt

"""What the outcome of each write admits at the device, and which hold is in force."""

import time
from dataclasses import dataclass, field
from math import inf

from tests.contract.trust.readings import LAG, Permit

WRITE_TIMEOUT, READBACK_TIMEOUT = 2.0, 2.0
WEAKEST = 16


@dataclass(eq=False)
class Write:
    value: int
    priority: int | None
    fate: str
    """What the device does with it."""
    deadline: float
    permit: Permit
    outcome: str | None = None
    was_held: bool = False
    answered: float = inf
    may_be_lost: bool = False
    """Its protocol has no confirmation, and the link was dead."""
    arrivals: list = field(default_factory=list)
    is_judged: bool = False

    @property
    def is_simulated(self):
        return self.permit.origin == "simulated"


class Commands:
    def __init__(self, breach, readings, is_read_back):
        self._breach, self._readings, self._is_read_back = breach, readings, is_read_back
        self.writes = {}
        self._holds = {"real": None}

    @property
    def hold(self):
        return self._holds[self._world]

    @property
    def under_way(self):
        return [write for write in self.writes.values() if not write.is_judged]

    @property
    def _world(self):
        return "simulated" if "simulated" in self._holds else "real"

    def has_written_since(self, moment):
        return any(write.deadline - WRITE_TIMEOUT > moment for write in self.writes.values())

    def release(self):
        self._holds[self._world] = None

    def simulate(self):
        self._holds.setdefault("simulated", self.hold)

    def end_simulation(self):
        self._holds.pop("simulated", None)
        for write in self.writes.values():
            if write.is_simulated:
                write.permit.end(0)

    def begin(self, value, priority, fate, lasts):
        permit = Permit("output", value, "commanded" if self._world == "real" else "simulated")
        self._readings.permits.append(permit)
        write = self.writes[value] = Write(value, priority, fate, time.monotonic() + lasts, permit)
        return write

    def arrive(self, value):
        """The device has taken a command. Returns what it is to do with it."""
        if value not in self.writes:
            self._breach("command", f"the device got {value}, which nobody wrote")
            return "ignored"
        self.writes[value].arrivals.append(time.monotonic())
        return self.writes[value].fate

    def reported(self):
        """A report that follows a command ends the written value's standing in."""
        for write in self.writes.values():
            if write.arrivals and self._is_read_back:
                write.permit.end()

    def answer(self, write, outcome, was_held=False):
        write.outcome, write.was_held, write.answered = outcome, was_held, time.monotonic()
        if outcome != "done":
            write.permit.end(0)
        elif self._is_read_back and not write.is_simulated:
            write.permit.end(READBACK_TIMEOUT + LAG)
        if outcome == "unknown":  # it may have changed the output
            for permit in self._readings.of_point("output"):
                if permit.made is not None and not write.arrivals:
                    permit.due = inf
                elif permit.made is not None and permit.made < write.arrivals[0]:
                    permit.end()
        for each in self.under_way:  # writes take turns, so they are judged in order
            if each.outcome is None:
                break
            self._judge_hold(each)

    def check(self, shown_hold):
        if not self.under_way and shown_hold != self.hold:
            self._breach("hold", f"the hold is {shown_hold}, and should be {self.hold}")
        for write in self.writes.values():
            if fault := _fault_of(write):
                self._breach("command", f"the write of {write.value} ({write.outcome}) {fault}")

    def _judge_hold(self, write):
        write.is_judged = True
        strength = WEAKEST if write.priority is None else write.priority
        is_outranked = self.hold is not None and strength > self.hold
        if is_outranked and write.outcome != "not done":
            self._breach("hold", f"a write at {write.priority} passed the hold at {self.hold}")
        elif write.was_held and not is_outranked:
            self._breach("hold", f"a write at {write.priority} was held, under {self.hold}")
        elif write.outcome == "done" and write.priority is not None:
            self._holds[self._world] = write.priority or None


def _fault_of(write):
    if len(write.arrivals) > 1:
        return f"reached the device {len(write.arrivals)} times"
    if write.arrivals and (write.outcome == "not done" or write.is_simulated):
        return "reached the device"
    latest = min(write.deadline, write.answered if write.outcome == "unknown" else inf)
    if write.arrivals and write.arrivals[0] > latest + LAG:
        return f"reached the device {write.arrivals[0] - latest:.1f} s too late"
    if write.outcome == "done" and not (write.arrivals or write.is_simulated or write.may_be_lost):
        return "never reached the device"
    if write.outcome == "not done" and write.permit.was_shown:
        return "was shown as the point's value"
    if write.outcome is None and time.monotonic() > write.deadline + LAG:
        return "has no outcome by its deadline"
    return None

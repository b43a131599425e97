"""The checks of the long runs must be able to fail."""

from tools.limits.__main__ import documented, load_trials
from tools.limits.rig import TRIALS
from tools.soak.ledger import Ledger


def test_every_documented_limit_has_its_trial():
    load_trials()
    assert sorted(documented()) == sorted(TRIALS)


def test_the_soak_runs_ledger_sees_each_kind_of_breach(monkeypatch):
    ledger = Ledger()
    reading, command = ledger.next_reading("tcp"), ledger.new_command("tcp")
    ledger.check_reading("tcp", reading, "here")
    ledger.check_freshness("tcp", reading)
    ledger.hear("tcp", command)
    assert ledger.breaches == []
    ledger.check_reading("rtu", reading, "here")
    ledger.check_reading("tcp", reading + 7, "here")
    ledger.hear("tcp", command)
    monkeypatch.setattr("tools.soak.ledger.LONGEST_STILL", -1)
    ledger.check_freshness("tcp", reading)
    assert len(ledger.breaches) == 4

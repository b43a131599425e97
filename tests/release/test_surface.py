"""Nothing that the release offered is lost, and the comparison notices when something is."""

import argparse
from abc import abstractmethod

import pytest

import kom.times
from kom.line import Line
from kom.stations import Station
from tools.surface import configuration, contract, counters, entry_points, names, snapshot
from tools.surface.comparing import lost
from tools.surface.signatures import breaks


@pytest.mark.parametrize("part", snapshot.PARTS)
def test_nothing_is_lost(part):
    losses = snapshot.losses(part)
    assert not losses, "\n".join(["programs written for the release would break:", *losses])


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ("(a, b=1, more=2, *, c=None, origin=None)", None),
        ("(a=0, b=1, c=None, **rest)", None),
        ("(a, b=1, *, c=None, origin)", "requires the new parameter origin"),
        ("(a, b, *, c=None)", "requires the parameter b"),
        ("(a, more=2, b=1, *, c=None)", "has moved the parameter b"),
        ("(a, *, b=1, c=None)", "has moved the parameter b"),
        ("(a, /, b=1, *, c=None)", "has moved the parameter a"),
        ("(a, b=1)", "has lost the parameter c"),
        ("(a, b=2, *, c=None)", "has changed the default of b from 1 to 2"),
        ("async (a, b=1, *, c=None)", "has become a coroutine"),
    ],
)
def test_a_signature_may_only_grow(new, fault):
    assert list(breaks("(a, b=1, *, c=None)", new)) == ([fault] if fault else [])


def test_harm_to_the_contract_is_named(monkeypatch):
    class Stricter(Line):
        table = property(lambda self: None)

        @abstractmethod
        def recover(self): ...

    monkeypatch.setattr("kom.line.Line", Stricter)
    monkeypatch.delattr(Station, "mark_up")
    monkeypatch.setattr(kom.times, "to_iso", lambda stamp, zone: "")
    monkeypatch.setattr("kom.errors.WriteHeld", type("WriteHeld", (Exception,), {}))
    monkeypatch.setattr("kom.writes.WEAKEST", 15)
    assert {
        "kom.line.Line.recover has become abstract",
        "kom.line.Line.table can no longer be assigned",
        "kom.stations.Station.mark_up is gone",
        "kom.times.to_iso requires the new parameter zone",
        "kom.errors.WriteHeld.bases: WriteError is gone",
        "kom.writes.WEAKEST was = 16, and is = 15",
    } <= set(snapshot.losses("contract"))


def test_a_lost_flag_is_named(monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def without_priority(parser, *flags, **options):
        return None if "--priority" in flags else add(parser, *flags, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", without_priority)
    assert "kom set --priority is gone" in snapshot.losses("commands")


def test_what_a_snapshot_has_and_the_tree_lacks_is_named():
    assert list(names.losses({"kom.times": ["now", "never"]})) == ["kom.times.never is gone"]
    assert "kom.nowhere cannot be imported" in next(names.losses({"kom.nowhere": ["x"]}))
    assert list(contract.losses({"kom.writes.Delivery": {"members": ["LOST=lost"]}})) == [
        "kom.writes.Delivery.members: LOST=lost is gone"
    ]
    assert next(entry_points.losses({"kom.lines": ["can", "x25"]})) == "kom.lines: x25 is gone"
    assert list(counters.losses(["received", "smiles"])) == ["the counter smiles is gone"]
    keys = {"colour": None, "write_timeout": 4, "payload_type choices": ["json", "morse"]}
    assert {
        "mqtt.line colour is gone",
        "mqtt.line write_timeout was 4, and is 5.0",
        "mqtt.line payload_type choices: morse is gone",
        "mqtt.line protocol is new and required",
    } <= set(configuration.losses({"mqtt.line": keys}))


def test_an_answer_may_gain_keys_and_lose_none():
    old = {"GET /x": {"status": 200, "keys": ["a", "b"]}}
    assert list(lost(old, {"GET /x": {"status": 200, "keys": ["b", "c", "a"]}})) == []
    assert list(lost(old, {"GET /x": {"status": 404, "keys": ["a"]}})) == [
        "GET /x status was 200, and is 404",
        "GET /x keys: b is gone",
    ]

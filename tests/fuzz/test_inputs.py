"""The fuzzer's seeds, and every input with which it has found a fault."""

from pathlib import Path

import pytest

from tools.fuzz.seeds import SEEDS
from tools.fuzz.targets import TARGETS

FINDS = sorted(Path(__file__).with_name("inputs").iterdir())


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_pass_their_targets_checks(name):
    assert [TARGETS[name](seed) for seed in SEEDS[name]]


@pytest.mark.parametrize("path", FINDS, ids=lambda path: path.name)
def test_a_fault_stays_fixed(path):
    assert TARGETS[path.name.partition("-")[0]](path.read_bytes()) is None

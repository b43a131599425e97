import sys

import pytest

from kom.config import apart
from kom.config.loader import load_site
from kom.config.problems import ConfigError
from kom.demo.run import SITE
from tests.support.running import write_site
from tools.fuzz import targets

DBC = """BO_ 256 Engine: 8 ECU
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" ECU
 SG_ Speed m1 : 8|16@1+ (0.125,0) [0|8000] "rpm" ECU
VAL_ 256 Page 1 "first" ;
"""


def test_a_site_arrives_as_it_was_loaded(tmp_path, monkeypatch):
    (tmp_path / "bus.dbc").write_text(DBC)
    with_dbc = write_site("lines: {l: {protocol: can, channel: c, dbc: bus.dbc}}", tmp_path)
    monkeypatch.setattr(apart, "load_here", None)  # no falling back
    for path in (SITE, targets.SITE, with_dbc):
        assert apart.load_in_new_process(path) == load_site(path)


def test_errors_arrive_too(tmp_path):
    with pytest.raises(ConfigError, match="unknown key 'a'") as caught:
        apart.load_in_new_process(write_site("a: 1\nb: 2", tmp_path))
    assert (caught.value.total, caught.value.problems[1].line) == (2, 2)


def test_a_loader_that_dies_is_an_error_and_one_that_cannot_start_is_done_without(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/bin/false")
    with pytest.raises(ConfigError, match="has died"):
        apart.load_in_new_process(SITE)
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    assert apart.load_in_new_process(SITE) == load_site(SITE)

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lines.mqtt import expressions
from lines.mqtt.expressions import ExpressionIndex, compile_expression
from lines.mqtt.routing import Router


def router(*addresses, overruns=None):
    return Router(
        {each: each for each in addresses}, (overruns if overruns is not None else []).append
    )


@pytest.mark.parametrize(
    ("addresses", "topic", "winner"),
    [
        (["a/b", "#", ".*"], "a/b", "#"),
        (["a/.*", "a/b", "a/b|z"], "a/b", "a/b"),
        (["status/batt.*", "status/battery.*", "status/.*"], "status/battery", "status/battery.*"),
        ([".*", "(a|b)"], "a", "(a|b)"),
        ([".*", "a/[0-9]"], "a/12", ".*"),
        (["a/[0-9]"], "x/a/1", None),
        (["a/[0-9]"], "a/1\n", None),
        (["a/(b", ".*"], "a/(b", "a/(b"),
        (["$SYS/uptime"], "$SYS/uptime", "$SYS/uptime"),
        (["(?i)A/B"], "a/b", "(?i)A/B"),
    ],
)
def test_d2000s_order(addresses, topic, winner):
    assert router(*addresses).route(topic) == (winner, True)


PIECES = [
    *"ab/.*+?|()^$",
    "[a/]",
    "[^/]",
    "[]a]",
    r"\.",
    r"\/",
    r"\w",
    r"\x61",
    "{2}",
    "{0,1}",
    "(?:",
]


@settings(max_examples=1500)
@given(
    st.lists(st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map("".join), max_size=6),
    st.lists(st.text("ab/.", min_size=1, max_size=4), min_size=5),
)
def test_the_index_finds_what_trying_every_expression_finds(addresses, topics):
    index = ExpressionIndex(addresses, pytest.fail)
    valid = [each for each in addresses if compile_expression(each)]
    for topic in topics:
        expected = max((each for each in valid if re.fullmatch(each, topic)), default=None)
        assert index.first_match(topic) == (expected, True)


@pytest.mark.parametrize(
    "shape", ["plant/dev{}/.*", "plant/dev{}_[a-z]+/data", ".*/dev{}/.*", "[a-z/]+dev{}_x/data"]
)
def test_a_new_topic_meets_few_of_10000_expressions(shape, monkeypatch):
    tried = []
    monkeypatch.setattr(expressions, "_match_within_budget", lambda *pair: tried.append(pair))
    routes = router(*(shape.format(number) for number in range(10_000)))
    routes.route("plant/dev7777/data")
    routes.route("plant/dev7777_x/data")
    assert 1 <= len(tried) <= 2


def test_a_pathological_expression_is_cut_short_and_then_left_alone():
    overruns = []
    routes = router("x/(a+)+b", "y/.*", ".*", overruns=overruns)
    assert routes.route("x/" + "a" * 80)[0] != "x/(a+)+b"
    assert routes.route("x/aab") == ("x/(a+)+b", True)
    for length in range(81, 200):
        routes.route("x/" + "a" * length)
    assert overruns == ["x/(a+)+b"] * expressions.STRIKES
    assert routes.route("x/ab") == (None, False)
    assert routes.route("y/1") == ("y/.*", True)

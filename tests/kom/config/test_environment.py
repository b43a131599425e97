import pytest

from tests.kom.config.sites import LINE_SLOT, assert_problems, in_line


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("${A}", "one"),
        ("x${A}y${A}", "xoneyone"),
        ("${UNSET:-a b}", "a b"),
        ("${EMPTY:-d}", "d"),
        ("${UNSET:-}", ""),
        ("${EMPTY}", ""),
        ("$${A} $A $$", "${A} $A $$"),
        ("${YAML}", "x\nport: [${A} #"),
        ("${NULL}", "null"),
    ],
)
def test_substitution(load, written, expected):
    environ = {"A": "one", "EMPTY": "", "YAML": "x\nport: [${A} #", "NULL": "null"}
    text = load(in_line(f"description: {written}"), **environ).lines["plant"].config.description
    assert (text, type(text)) == (expected, str)


@pytest.mark.parametrize(
    ("written", "piece"),
    [
        ("${PORT}", "variable PORT is not set"),
        ("${X}${Y}", "variables X, Y are not set"),
        ("${word}", "did you mean WORD?"),
        ("${PORT", "${NAME}"),
        ("${A:-${B}}", "cannot hold another"),
        ("${WORD}", "'ten' is not a number (from the environment: WORD)"),
        ("${BYTES}", "not valid UTF-8"),
        ("${HUGE}${HUGE}", "grows past"),
    ],
)
def test_mistakes(problems, written, piece):
    found = problems(in_line(f"port: {written}"), WORD="ten", BYTES="\udcff", HUGE="1" * 600_000)
    assert_problems(found, (LINE_SLOT, piece))

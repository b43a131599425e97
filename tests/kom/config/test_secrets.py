import pytest

from kom.config.secrecy import without_secret
from tests.kom.config.sites import LINE_SLOT, assert_problems, in_line

pytestmark = pytest.mark.usefixtures("each_parser")

PASSWORDS = [
    *(f"{start}zq9" for start in "*&!@%`#|>{["),
    *("zq9 #zq9", "&zq9 zq9", "zq9: zq9", "{zq9}", "{zq9: zq9}", "[zq9]", "[zq9]zq9", "'zq9'zq9"),
    *('"zq9\\qzq9"', '"zq9\\bzq9"', '"zq9', "zq9${", "\u201czq9\u201d", "\n  @zq9", "[*zq9]"),
    *("{zq9: *zq9}", "{zq9:zq9}", "{a: zq9, zq9}", "{zq9: }", "{zq9: a, zq9: b}"),
]


@pytest.mark.parametrize("key", ["password", "pasword"])
@pytest.mark.parametrize("password", PASSWORDS)
def test_a_password_that_needs_quotes_is_refused_and_not_shown(problems, key, password):
    found = problems(in_line(f"user_name: u\n{key}: {password}\nport: 1"))
    assert "zq9" not in "\n".join(f"{problem.message} {problem.hint}" for problem in found)


@pytest.mark.parametrize(
    "text",
    [
        "api: {token: zq9,zq9}",
        "api: {token: zq9, zq9: zq9}",
        "api: {token: zq9, zq9:zq9}",
        "api: {token: zq9, zq9: *zq9}",
        "api: {token: zq9, zq9: }",
        "api: {token: zq9, zq9: a[zq9]}",
        "api: {token: zq9[zq9]}",
        "api: {token:zq9}",
        "api: {token:zq9,zq9}",
        "api: {token=zq9: a}",
        "api: {listen: 1, token zq9}",
        "api:\n  token:zq9",
        "api:\n  token zq9\n  listen: 1",
        "api:\n  listen: 1\n    token:zq9",
        "api:\n  listen: token: zq9",
        "api:\n  token: zq9\n  token: zq9",
        "api:\n  listen: ${API_TOKEN}",
        "token: zq9",
    ],
)
def test_a_token_is_not_shown(problems, text):
    found = problems(text, API_TOKEN="zq9")
    assert "zq9" not in "\n".join(f"{problem.message} {problem.hint}" for problem in found)


def test_a_validator_cannot_quote_a_secret():
    assert without_secret("'abcdef' is too short", "abcdef") == "the value is too short"
    assert "cdef" not in without_secret("bad digits cdef", "abcdef")


def test_null_is_no_password(load, problems):
    assert_problems(problems(in_line("password: null")), (LINE_SLOT, "no value", "quotes"))
    site = load(in_line("user_name: u\npassword: 'null'"))
    assert site.lines["plant"].config.password.text == "null"

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kom.config.problems import ConfigError
from tests.kom.config.sites import (
    LINE_SLOT,
    POINT_SLOT,
    STATION_SLOT,
    assert_problems,
    in_line,
    in_points,
    in_station,
    points_of,
)

pytestmark = pytest.mark.usefixtures("each_parser")


@pytest.mark.parametrize(
    "word", ["on", "no", "007", "1e3", "12:30", "0x10", "2024-01-01", "1_0", "a\u200db"]
)
def test_scalars_stay_text(load, word):
    site = load(in_points(f"{word}:\n  type: Ai\n  address: JA=x\n  unit: {word}"))
    assert points_of(site)[word].unit == word
    site = load(in_line(f"user_name: u\npassword: {word}"))
    assert site.lines["plant"].config.password.text == word


def test_leading_zeros_are_decimal(load):
    assert load(in_line("port: 0100")).lines["plant"].config.port == 100


def test_null_as_a_name_and_as_a_marker(load):
    site = load(in_points("null: {type: TxtI, address: IN_DATA, invalid_values: [null, -1]}"))
    assert points_of(site)["null"].invalid_values == ("null", "-1")


@pytest.mark.parametrize(
    ("text", "offset", "pieces"),
    [
        ("topic_filter: #", 0, ['topic_filter: "#"']),
        ("topic_filter: plant/ #", 0, ['topic_filter: "plant/#"']),
        ("topic_filter:\n  - a\n  - #", 2, ['- "#"']),
        ("topic_filter: [a, #]", 0, ['"#"']),
        ("topic_filter: [\n  a,\n  #,\n  b]", 2, ['"#"']),
        ("topic_filter: [${A}]", 0, ['["${NAME}"]']),
        ("topic_filter:\n  - a\n    - b", 1, ["next line"]),
        ("topic_filter: [a, null]", 0, ["no value"]),
        ("description: Pump #2", 0, ['description: "Pump #2"']),
        ("description: Note: hot", 0, ['description: "Note: hot"']),
        ("description: 'it's hot'", 0, ['description: "it\'s hot"']),
        ('description: "hot\nport: 1\nclient_id: "x"', 0, ["not closed"]),
        ("client_id: *kom", 0, ['client_id: "*kom"']),
        ("client_id: *", 0, ['client_id: "*"']),
        ("client_id: &kom", 0, ['client_id: "&kom"']),
        ("client_id: @kom", 0, ['client_id: "@kom"']),
        ("client_id: %kom", 0, ['client_id: "%kom"']),
        ("client_id: [a]b", 0, ['client_id: "[a]b"']),
        ("client_id: [a]", 0, ["in quotes"]),
        ("client_id: !kom", 0, ["tags are not supported"]),
        ("client_id: !!str 5", 0, ["tags are not supported"]),
        ("client_id: null", 0, ['client_id: "null"', "remove the key"]),
        ("client_id:", 0, ["has no value"]),
        ("tls:", 0, ["has no value"]),
        ("tls:\n  verify:", 1, ["'verify' has no value"]),
        ("client_id: \u201ckom\u201d", 0, ["curly quotes"]),
        ('client_id: "kom\u201d', 0, ["curly quotes"]),
        ("client_id:\u00a0kom", 0, ["no-break space"]),
        ("client_id: kom\u200b", 0, ["zero width space"]),
        ("client_id: k\x00m", 0, ["U+0000"]),
        ('client_id: "\\UFFFFFFFF"', 0, ["single quotes"]),
        ("port:1883\nclient_id: a", 0, ["space is missing", "port: ..."]),
        ("port = 1883\nclient_id: a", 0, ["key: value"]),
        ("port: 1\n client_id: a", 1, ["indentation"]),
        ("tls:\n    verify: no\n  server_name: a", 2, ["indentation"]),
        ("tls:\n\tverify: no", 1, ["tab"]),
        ("tls:\n\u00a0\u00a0verify: no", 1, ["no-break space"]),
        ("port: 1\nclient_id: a\nport: 2", 2, ["duplicate key 'port'", "lines 5 and 7"]),
        ("stations:\n  - address: a", 0, ["remove the dashes"]),
        ("stations:\n  a: {address: #}", 1, ['address: "#"']),
        ("stations:\n  a: {address: #, timeout: 5}\n  b: {address: b}", 1, ['address: "#"']),
        ("stations:\n  a: {address: #\n    }", 1, ['address: "#"']),
        ("stations:\n  a: {address: ${A}}", 1, ['address: "${A}"']),
        ("stations:\n  a: {address: ${A:-b}, timeout: 5}", 1, ['address: "${A:-b}"']),
        ("stations:\n  a: {address: a\n  b: {address: b}", 1, ["not closed"]),
    ],
)
def test_traps_in_a_line(problems, text, offset, pieces):
    assert_problems(problems(in_line(text)), (LINE_SLOT + offset, *pieces))


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("address: #", 'address: "#"'),
        ("address: #\npoints:\n  t: {type: Ai, address: JA=t}", 'address: "#"'),
        ('address: "a\\d+"', "address: 'a\\d+'"),
        ('address: "\\bpump"', "address: '\\bpump'"),
        ('address: "a\\tb"', "address: 'a\\tb'"),
        ("address: [ab]/data", 'address: "[ab]/data"'),
    ],
)
def test_traps_in_a_station(problems, text, hint):
    assert_problems(problems(in_station(text)), (STATION_SLOT, hint))


@pytest.mark.parametrize(
    ("text", "offset", "hint"),
    [
        ("t: {type: Ai, address: JA=a[1]}", 0, 'address: "JA=a[1]"'),
        ("t: {address: JA=a[1].b, type: Ai}", 0, 'address: "JA=a[1].b"'),
        ('t: {type: Ai, address: JA=a["PM2.5"]}', 0, "address: 'JA=a[\"PM2.5\"]'"),
        ("t: {type: Ai,\n    address: JA=a[1]}", 1, 'address: "JA=a[1]"'),
        ("t: {type: Ai, address: JA=a, description: hot, wet}", 0, 'description: "hot, wet"'),
        ("t: {type: Ai, address: JA=a, scale: 0,1}", 0, "scale: 0.1"),
        ("t: {type: Ai, address: JA=a, unit: %}", 0, 'unit: "%"'),
        ("t: {type: Ai, address: JA=a, description: no #2}", 0, 'description: "no #2"'),
        ("t: {type:Ai, address: JA=a}", 0, "type: ..."),
        ("t: {type: Ai address: JA=a}", 0, "comma is missing"),
        ("t: {type: Ai, address: JA=a}}", 0, "too many"),
        ("t:\n  type: Ao\n  topic: a\n  payload: {value}", 3, "single quotes"),
        ('t:\n  type: Ao\n  topic: a\n  payload: {"a": 1}', 3, "put it in quotes"),
        ("t:\n  type: Ao\n  topic: a\n  payload: {value} C", 3, 'payload: "{value} C"'),
    ],
)
def test_traps_in_a_point(problems, text, offset, hint):
    assert_problems(problems(in_points(text)), (POINT_SLOT + offset, hint))


def test_comments_are_comments(load):
    site = load(in_line("port: 1 # one\nclient_id: a#b   #two\nstations: # none yet"))
    assert (site.lines["plant"].config.client_id, site.notes) == ("a#b", [])


def test_a_doubtful_comment_gets_a_note(load):
    (note,) = load(in_line("client_id: a #b")).notes
    assert ":5: note: " in note
    assert 'client_id: "a #b"' in note


def test_escapes_work_in_a_payload(load):
    site = load(in_points('t: {type: Ao, topic: a, payload: "{value}\\r\\n"}'))
    assert points_of(site)["t"].payload == "{value}\r\n"


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing\n", "---\n"])
def test_empty_file(problems, text):
    assert_problems(problems(text), (1, "the file is empty"))


def test_a_pasted_code_fence(problems):
    assert_problems(problems("```yaml\nlines:\n```\n"), (1, "Markdown"))


def test_one_document_only(load, problems):
    assert "plant" in load("---\n" + in_line("port: 1") + "---\n").lines
    assert_problems(problems("lines:\n---\nlines:\n"), (2, "second YAML document"))


def test_anchors_and_merges(load):
    site = load(
        in_points(
            "a: &a {type: Ai, address: JA=a, unit: V}\nb: *a\n"
            "c: &c {type: Ci, address: JA=c, scale: 2}\nd: {address: JA=d, <<: [*a, *c]}"
        )
    )
    points = points_of(site)
    merged = points["d"]
    assert points["a"] is points["b"]
    assert (merged.type, merged.address, merged.unit, merged.scale) == ("Ai", "JA=d", "V", 2)


def test_limits_against_bombs(problems):
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(29))
    assert "5,000,000 values" in problems(bomb)[0].message
    chain = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99))
    assert "nested deeper" in problems(chain)[0].message
    assert "nested deeper" in problems("a: " + "[" * 100_000)[0].message
    assert "no such anchor" in problems("lines: &a {x: *a}")[0].message


def test_any_damage_gives_a_site_or_a_config_error(load):
    sample = "templates: {t: {points: {p: &p {type: Ai, address: 'JA=p'}}}}\n" + in_station(
        'template: [t]\naddress: "a"\npoints:\n  p: {unit: "${U:-V}"}\n  q:\n    <<: *p'
    )
    pieces = [*"{}[]:,#&*!|>'\"%@`?-\\\t\n ~", ": ", "\n  ", "${", "null", "---\n", "\u00a0", ""]
    edit = st.tuples(st.integers(0, len(sample)), st.integers(0, 9), st.sampled_from(pieces))
    assert set(points_of(load(sample))) == {"p", "q"}

    @settings(max_examples=300)
    @given(st.lists(edit, min_size=1, max_size=3))
    def survives(edits):
        text = sample
        for start, length, piece in edits:
            text = text[:start] + piece + text[start + length :]
        with contextlib.suppress(ConfigError):
            load(text.encode())

    survives()

import gc

import pytest

from kom import registry
from kom.config import line_loader
from kom.config.problems import Problem
from kom.config.tree import Section
from kom.errors import KomError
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

METER = """\
templates:
  meter:
    timeout: 5
    points:
      volts: {type: Ai, address: JA=u, unit: V}
      amps: {type: Ai, address: JA=i}
"""


def meters(count, template=METER, own=""):
    stations = "".join(f"  m{n}: {{template: meter, address: m{n}{own}}}\n" for n in range(count))
    return template + in_line("payload_type: json\nstations:\n" + stations)


def test_a_problem_as_text():
    assert str(Problem("a.yaml", 3, "bad\x1b")) == "a.yaml:3: bad\\x1b"
    assert str(Problem("a.yaml", 3, "bad", "fix")) == "a.yaml:3: bad\n  hint: fix"


def test_defaults_and_paths(load, tmp_path):
    site = load("api:\ntemplates:\n" + in_station("points:"))
    assert (site.state_dir, str(site.api.listen)) == (tmp_path / "state", "127.0.0.1:8021")
    assert (points_of(site), site.notes) == ({}, [])
    assert load("state_dir: var/kom").state_dir == tmp_path / "var/kom"
    assert [path.name for path in tmp_path.iterdir()] == ["stations.yaml"]


def test_notes_do_not_stop_loading(load, tmp_path):
    (note,) = load(in_line("wait_timeout: 1")).notes
    assert note.startswith(f"{tmp_path}/stations.yaml:5: note: line plant: wait_timeout has no")


def test_every_error_at_once(problems):
    found = problems("""\
        api: {listen: "0.0.0.0:1"}
        lines:
          plant:
            protocol: mqtt
            port: 99999
            client_id: ${UNSET}
            stations:
              one:
                address: a
                timeout: soon
                points:
                  t: {type: Ai, address: JA=t}
                  u: {type: Ax, address: IN_DATA}
                  v: {type: Di, address: IN_DATA, scale: 2, unti: V}
              two: {address: a}
          other:
            protocol: mqqt
            write_timeout: never
        """)
    assert_problems(
        found,
        (1, "api: ", "needs a token"),
        (3, "line plant: host is missing"),
        (5, "port: 99999 is outside"),
        (6, "UNSET"),
        (10, "station plant.one: timeout: "),
        (12, "point plant.one.t: ", "needs JSON payloads"),
        (13, "'Ax' is not one of"),
        (14, "unknown key 'unti'", "did you mean unit?"),
        (14, "scale needs a numeric point"),
        (15, "same address"),
        (17, "unknown protocol", "did you mean mqtt?"),
        (18, "write_timeout"),
    )


@pytest.mark.parametrize(
    ("site", "line", "hint"),
    [
        (in_line("Topic Filter: a"), LINE_SLOT, "did you mean topic_filter?"),
        (in_line("Max. Wait Retry: 1"), LINE_SLOT, "did you mean max_wait_retry?"),
        (in_line("username: u\npassword: p"), LINE_SLOT, "did you mean user_name?"),
        (in_line("clean_session: no"), LINE_SLOT, "did you mean clean_session_flag?"),
        (in_line("tls:\n  verfy: no"), LINE_SLOT + 1, "did you mean verify?"),
        (in_line("ca_file: ca.pem"), LINE_SLOT, "inside the section tls"),
        (in_line("tls:\n  port: 1"), LINE_SLOT + 1, "belongs to a line"),
        (in_line("station_will_topic: a"), LINE_SLOT, "belongs to a station"),
        (in_line("boiler: {address: a}"), LINE_SLOT, "under  stations:"),
        (in_line("stations:\n  port: 1"), LINE_SLOT + 1, "belongs to a line"),
        (in_line("payload_type: jsno"), LINE_SLOT, "did you mean json?"),
        (in_station("topic_filter: a"), STATION_SLOT, "belongs to a line"),
        (in_station("t: {type: Ai, address: JA=t}"), STATION_SLOT, "under  points:"),
        (in_station("pionts: {}"), STATION_SLOT, "did you mean points?"),
        (in_points("t: {tpye: Ai, address: JA=t}"), POINT_SLOT, "did you mean type?"),
        (in_points("t: {type: Ai, adress: JA=t}"), POINT_SLOT, "did you mean address?"),
        (in_points("t:"), POINT_SLOT, "'t' is empty"),
        ("line: {}", 1, "did you mean lines?"),
        ("plant: {protocol: mqtt}", 1, "under  lines:"),
        ("api:\n  tls: yes", 2, "a section of"),
        ("lines:\n  a:\n    protocl: mqtt", 3, "did you mean protocol?"),
        ("lines:\n  a:\n    protocol: [mqtt]", 3, "one value"),
        ("- a", 1, "key: value"),
    ],
)
def test_one_mistake_gives_one_error_with_a_hint(problems, site, line, hint):
    assert_problems(problems(site), (line, hint))


@pytest.mark.parametrize("mistake", ["payload_type: xml", "payload_typ: json", "payload_type:"])
def test_a_bad_line_setting_causes_no_follow_up_errors_and_hides_none(problems, mistake):
    stations = "  a: {address: a, points: {t: {type: Ai, address: JA=t}}}\n  b: {address: a}"
    found = problems(in_line(f"{mistake}\nstations:\n{stations}"))
    assert_problems(found, (LINE_SLOT, "payload_typ"), (LINE_SLOT + 3, "same address"))


def test_a_point_left_out_is_not_reported_as_missing(problems):
    found = problems(in_points("id: {type: Cx, address: IN_ID}\nack: {type: Co, address: ACK_ID}"))
    assert_problems(found, (POINT_SLOT, "'Cx'"))


def test_equal_mistakes_on_one_line_are_told_apart(problems):
    found = problems(in_station("points: {a: {type: X}, b: {type: X}}"))
    assert_problems(found, (STATION_SLOT, "boiler.a"), (STATION_SLOT, "boiler.b"))


def test_the_list_is_capped(problems):
    found = problems(in_points("".join(f"p{n}: {{type: X}}\n" for n in range(250))))
    assert (len(found), found[-1].message) == (201, "and 50 more")


def test_a_protocol_that_cannot_be_imported(problems, monkeypatch):
    def fail(name):
        raise KomError(f"the protocol {name} cannot be loaded")

    monkeypatch.setattr(registry, "load_protocol", fail)
    assert_problems(problems(in_line("port: 1")), (3, "mqtt cannot be loaded"))


def test_templates_merge_key_by_key(load):
    slow = "  slow:\n    timeout: 60\n    points: {amps: {unit: mA, scale: 2}}\n"
    own = "points:\n  amps: {unit: A}\n  hz: {type: Ai, address: JA=f}"
    site = load(METER + slow + in_station(f"template: [meter, slow]\naddress: a\n{own}"))
    points = points_of(site)
    assert site.lines["plant"].stations["boiler"].config.timeout == 60
    assert list(points) == ["volts", "amps", "hz"]
    assert (points["amps"].address, points["amps"].scale, points["amps"].unit) == ("JA=i", 2, "A")


def test_a_station_wins_over_its_template(load):
    assert load(meters(1, own=", timeout: 9")).lines["plant"].stations["m0"].config.timeout == 9


def test_equal_points_are_shared_and_the_tree_is_dropped(load):
    site = load(meters(2))
    assert points_of(site, "m0") is points_of(site, "m1")
    site = load(meters(2, own=", points: {amps: {unit: A}}"))
    assert points_of(site, "m0")["amps"] is points_of(site, "m1")["amps"]

    def sections():
        gc.collect()
        return sum(isinstance(one, Section) for one in gc.get_objects())

    before = sections()
    site = load(meters(2))
    assert sections() <= before


@pytest.mark.parametrize("own", ["", ", points: {volts: {unit: kV}}"])
@pytest.mark.parametrize(
    ("right", "wrong", "line"),
    [("timeout: 5", "timeout: x", 3), ("JA=u", "u", 5), ("Ai, address: JA=i", "Co", 6)],
)
def test_a_mistake_in_a_template_is_reported_once(problems, own, right, wrong, line):
    assert_problems(problems(meters(300, METER.replace(right, wrong), own)), (line, "plant.m0"))


@pytest.mark.parametrize(
    ("key", "hint"), [("template: metr", "did you mean meter?"), ("templat: meter", "template?")]
)
def test_a_lost_template_causes_no_follow_up_errors(problems, key, hint):
    found = problems(METER + in_station(f"{key}\npoints:\n  amps: {{unit: A, scale: x}}"))
    assert_problems(found, (STATION_SLOT + 6, hint), (STATION_SLOT + 8, "scale"))


def test_unused_templates_are_checked(problems):
    found = problems(
        METER.replace("type: Ai, address: JA=u", "type: Ax") + "  b: {template: meter}"
    )
    assert_problems(found, (5, "template meter, point volts"), (7, "another template"))


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("a.b", "dot"),
        ('""', "empty"),
        ("a*", "* or ?"),
        ('"a\\x1b"', "control"),
        ("x" * 129, "128"),
        ("${A}", "values only"),
    ],
)
def test_bad_names(problems, name, fault):
    assert_problems(problems(in_line(f"stations:\n  {name}: {{}}")), (LINE_SLOT + 1, fault))


def test_point_names_may_hold_dots(load):
    assert "PM2.5" in points_of(load(in_points("PM2.5: {type: Ai, address: JA=a}")))


def test_aliases(problems):
    aliases = {"a": "x", "b": "x", "c": "plant.boiler.a", "d": "plant.boiler.d", "e": "e*"}
    rows = [f"{name}: {{type: Ai, address: JA=a, alias: {one}}}" for name, one in aliases.items()]
    assert_problems(
        problems(in_points("\n".join(rows))),
        (POINT_SLOT + 1, "already belongs to plant.boiler.a (line 10)"),
        (POINT_SLOT + 2, "full name of another point"),
        (POINT_SLOT + 4, "* or ?"),
    )
    assert_problems(problems(meters(9, METER.replace("unit", "alias"))), (5, "own points"))


def test_the_number_of_points_is_limited(load, problems, monkeypatch):
    monkeypatch.setattr(line_loader, "MAX_POINTS", 4)
    assert len(load(meters(2)).lines["plant"].stations) == 2
    assert_problems(problems(meters(3)), (15, "over 4 points"))

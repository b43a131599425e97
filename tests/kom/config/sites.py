"""Small sites with one slot to fill, and the line of the file at which that slot starts."""

import textwrap

_HEAD = "lines:\n  plant:\n    protocol: mqtt\n    host: 127.0.0.1\n"
LINE_SLOT, STATION_SLOT, POINT_SLOT = 5, 8, 10


def in_line(text):
    return _HEAD + textwrap.indent(text, " " * 4) + "\n"


def in_station(text):
    return in_line("payload_type: json\nstations:\n  boiler:\n" + textwrap.indent(text, " " * 4))


def in_points(text):
    return in_station("address: a/b\npoints:\n" + textwrap.indent(text, "  "))


def points_of(site, station="boiler"):
    return site.lines["plant"].stations[station].points


def assert_problems(problems, *expected):
    """Each expectation is a line number, then pieces of the message or the hint."""
    shown = "\n".join(map(str, problems))
    assert [problem.line for problem in problems] == [line for line, *_ in expected], shown
    for problem, (_, *pieces) in zip(problems, expected, strict=True):
        for piece in pieces:
            assert piece in f"{problem.message}\n{problem.hint}", shown

import pytest
import yaml
from jsonschema import Draft202012Validator

from kom.config import decoding
from kom.config.schema import site_schema
from tests.kom.config.sites import STATION_SLOT, assert_problems, in_line, in_station, points_of

SITE = in_station("address: a/b\npoints_csv: p.csv")
CLEAN = "name,type,address,unit,scale\ntemp,Ai,JA=t,°C,0.5\npump,Di,JA=p,,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace("0.5", "0,5")
HEAD = "name;type;address;scale;offset\n"


@pytest.fixture
def sheet(tmp_path):
    return lambda data: (tmp_path / "p.csv").write_bytes(
        data.encode() if isinstance(data, str) else data
    )


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.replace("temp", "\u00a0te\u200bmp"),
        SEMICOLONS.encode("cp1250"),
        "sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        '\ufeff"Boiler, rev. 2\n;;\n' + SEMICOLONS + ";;;;\n\n",
        'Factor, TAG ,Page,Units,Addr,Point Type\n"0,5",temp ,1,°C,JA=t,ai\n,pump,,,JA=p,Di',
    ],
)
def test_rows_equal_yaml_points(load, sheet, data):
    sheet(data)
    written = "  temp: {type: Ai, address: JA=t, unit: °C, scale: 0.5}\n"
    written += "  pump: {type: Di, address: JA=p}"
    expected = points_of(load(in_station("address: a/b\npoints:\n" + written)))
    assert points_of(load(SITE)) == expected


@pytest.mark.parametrize(
    ("scale", "offset", "expected"),
    [
        ("1,234", "0,5", 1.234),
        ("1.234", "0.5", 1.234),
        ("0,125", "", 0.125),
        ("1.234,5", "", 1234.5),
        ("-1,234.5", "", -1234.5),
        ("1\u00a0000", "", 1000),
        ("1,5E-03", "", 0.0015),
    ],
)
def test_numbers(load, sheet, scale, offset, expected):
    sheet(f"{HEAD}t;Ai;JA=t;{scale};{offset}")
    assert points_of(load(SITE))["t"].scale == expected


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (HEAD + "t;Ai;JA=t;1,000;", (2, "scale", "ambiguous")),
        (HEAD + "t;Ai;JA=t;1.000;0,5", (2, "ambiguous")),
        ('name,type,address,scale,offset\nt,Ai,JA=t,"1,234","0,5"', (2, "ambiguous")),
        ("name;type;address;invalid values\nt;Ai;JA=t;0,255", (2, "ambiguous")),
        ("name,type,address,scale,offset\nt,Ai,JA=t,0,5,", (2, "6 cells")),
        (HEAD + "t;Ai;JA=t", (2, "3 cells")),
        (HEAD + "t;Ai;JA=t;;\n\nt;Ai;JA=u;;", (4, "line 2")),
        (HEAD + ";Ai;JA=t;;", (2, "no name")),
        (HEAD + 't;Ai;"JA=t;;\nu;Ai;JA=u;;', (2, "not closed")),
        ("Title\n" + HEAD + "t;Di;JA=t;2;", (3, "plant.boiler.t", "numeric")),
        ("name,type,address,scael\n", (1, "did you mean scale")),
        ("name,type,Type\n", (1, "both give type")),
        (HEAD + "t;Ai;JA=t\0;;", (2, "U+0000")),
        ("name;type;address\nt;Ai;JA=t\n" + HEAD, (3, "5 cells")),
        ("t,Ai,JA=t\n", (1, "no header")),
        (b"PK\x03\x04", (1, "workbook")),
        ((CLEAN + "čas,Ai,JA=c,,").encode("cp1250"), (4, "points_csv_encoding")),
    ],
)
def test_mistakes_name_the_row(problems, sheet, data, expected):
    sheet(data)
    found = problems(SITE)
    assert_problems(found, expected)
    assert found[0].file.endswith("p.csv")


def test_text_is_kept_and_assumptions_are_noted(load, sheet):
    text = "name;type;address;description;Page;invalid_values;start_value\n"
    sheet((text + "t;Ai;JA=t;1,5;3;-1|255;\nu;Ao;JA=u;${X}°;;;2,5").encode("cp1252"))
    site = load(SITE)
    t, u = points_of(site).values()
    assert (t.description, t.invalid_values) == ("1,5", ("-1", "255"))
    assert (u.description, u.start_value) == ("${X}°", "2.5")
    assert "'Page'" in site.notes[0]
    assert "Windows-1250 or 1252" in site.notes[1]


def test_a_template_with_a_code_page_and_overrides(load, sheet):
    sheet((CLEAN + "čas,Ai,JA=c,,").encode("cp1250"))
    site = load(
        "templates:\n  m: {points_csv: p.csv, points_csv_encoding: windows-1250}\n"
        + in_line(
            "payload_type: json\nstations:\n"
            "  a: {template: m, address: a, points: {temp: {scale: 3}}}\n"
            "  b: {template: m, address: b}"
        )
    )
    assert [points_of(site, name)["temp"].scale for name in "ab"] == [3, 0.5]
    assert list(points_of(site, "a")) == ["temp", "pump", "čas"]


def test_files_that_cannot_be_had(problems, sheet, monkeypatch):
    assert_problems(problems(SITE), (STATION_SLOT + 1, "cannot read", "p.csv"))
    sheet(CLEAN + "\n" * 1000)
    found = problems(SITE + "        points_csv_encoding: hex\n")
    assert_problems(found, (STATION_SLOT + 2, "not an encoding"))
    monkeypatch.setattr(decoding, "MAX_FILE_SIZE", 1000)
    assert_problems(problems(SITE), (STATION_SLOT + 1, "limit"))


def test_the_schema_lets_the_file_complete_a_point():
    validator = Draft202012Validator(site_schema())
    partial = in_station("address: a/b\npoints: {temp: {scale: 2}}") + "include: [a.yaml]\n"
    assert not validator.is_valid(yaml.safe_load(partial))
    listed = partial.replace("address: a/b", "address: a/b\n        points_csv: p.csv")
    assert validator.is_valid(yaml.safe_load(listed))

"""The limits of what `kom check` and `kom import` read."""

from tools.limits.rig import MIB, Rig, trial

MODBUS = "lines: {l: {protocol: modbus, host: h, stations: {s: {address: 1, %s}}}}"
JUCONN = "lines: {l: {protocol: juconn, host: h, serial_number: 01234567, %s}}"


def _comments(size: int) -> str:
    return ("#" * 1023 + "\n") * (size // 1024) + "#" * (size % 1024)


@trial("A YAML or CSV file")
def file_size(rig: Rig) -> None:
    rig.refuses({"a": _comments(32 * MIB + 1)}, ".*32 MiB.*")
    rig.refuses({"b": MODBUS % "points_csv: a"}, ".*32 MiB.*")


@trial("A site's YAML files together")
def total_size(rig: Rig) -> None:
    rig.refuses({"a": "include: [b, c]"} | dict.fromkeys("bc", _comments(32 * MIB)), ".*64 MiB.*")


@trial("YAML files in a site")
def file_count(rig: Rig) -> None:
    files = {f"f{number}": "lines:" for number in range(1000)}
    rig.refuses({"a": "include: 'f*'"} | files, ".*limit of 1000.*")


@trial("Depth of includes")
def include_depth(rig: Rig) -> None:
    rig.refuses({f"f{n}": f"include: f{n + 1}" for n in range(9)}, ".*limit of 8.*")


@trial("Points in a site")
def points(rig: Rig) -> None:
    own = "".join(f"      p{n}: {{type: Ai, address: 'input:{n}'}}\n" for n in range(9901))
    stations = "".join(f"      s{n}: {{address: {n + 1}, template: t}}\n" for n in range(101))
    line = "lines:\n  l:\n    protocol: modbus\n    host: h\n    stations:\n"
    rig.refuses({"a": f"templates:\n  t:\n    points:\n{own}{line}{stations}"}, ".*1,000,000.*")


@trial("Values in a file, with what aliases stand for")
def values(rig: Rig) -> None:
    rig.refuses({"a": f"a: &a [{'1,' * 2499}]\nb: [{'*a,' * 1999}]"}, ".*5,000,000.*")


@trial("Nesting in a file")
def nesting(rig: Rig) -> None:
    rig.refuses({"a": f"a: {'[' * 33}{']' * 33}"}, ".*32 levels.*")


@trial("A value with its variables filled in")
def substitution(rig: Rig) -> None:
    rig.refuses({"a": f"state_dir: x{'${A}' * 16}"}, ".*1,048,576.*", env={"A": "a" * 2**16})


@trial("A name")
def name(rig: Rig) -> None:
    rig.refuses({"a": f"lines: {{{'n' * 129}: {{protocol: mqtt, host: h}}}}"}, ".*128.*")


@trial("Errors shown")
def errors(rig: Rig) -> None:
    rig.refuses({"a": "".join(f"k{n}: 1\n" for n in range(201))}, "and 1 more")


@trial("Columns of a CSV file")
def columns(rig: Rig) -> None:
    table = "name,type,address" + "".join(f",c{n}" for n in range(254))
    rig.refuses({"a": MODBUS % "points_csv: b", "b": f"{table}\np,Ai,40001"}, ".*256.*")


@trial("Rows above a CSV header")
def title_rows(rig: Rig) -> None:
    table = "title\n" * 51 + "name,type,address\np,Ai,40001"
    rig.refuses({"a": MODBUS % "points_csv: b", "b": table}, "at most 50 title rows")


@trial("A DBC file")
def dbc(rig: Rig) -> None:
    site = "lines: {l: {protocol: can, channel: c, dbc: b}}"
    rig.refuses({"a": site, "b": " " * (32 * MIB + 1)}, ".*32 MiB.*")


@trial("A file to import")
def imported(rig: Rig) -> None:
    rig.refuses({"a": " " * (4 * MIB + 1)}, ".*4 MiB.*", "import")


@trial("A Modbus read")
def modbus_read(rig: Rig) -> None:
    rig.refuses({"a": MODBUS % "max_registers: 126"}, ".*125.*")
    rig.refuses({"a": MODBUS % "max_bits: 2001"}, ".*2000.*")


@trial("Juconn realtime sections")
def sections(rig: Rig) -> None:
    rig.refuses({"a": JUCONN % f"realtime: [{'{sensors: {}},' * 6}]"}, ".*at most 5.*")


@trial("GoCo time events")
def time_events(rig: Rig) -> None:
    station = f"{{address: 1234/002/00001, key: k, time_events: [{'XXXXXXXXXXXX00,' * 11}]}}"
    rig.refuses(
        {"a": f"lines: {{l: {{protocol: goco, stations: {{s: {station}}}}}}}"}, ".*most 10.*"
    )

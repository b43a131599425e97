import pytest

from tests.kom.config.sites import assert_problems, in_line, in_points, points_of

MAIN = in_points("a: {type: Ai, address: JA=a}")


@pytest.fixture
def write(tmp_path):
    (tmp_path / "sub").mkdir()
    return lambda name, text: (tmp_path / name).write_text(text)


def test_files_merge_deeply_in_sorted_order(load, write):
    for name in "cb":
        write(f"sub/{name}.yaml", in_points(f"{name}: {{type: Ai, address: JA={name}}}"))
    site = load(MAIN + "include: [sub/*.yaml, sub/b.yaml, '*.yaml']")
    assert list(points_of(site)) == ["a", "b", "c"]
    assert sum("no file matches '*.yaml'" in note for note in site.notes) == 1


def test_paths_start_at_their_own_file(load, write, tmp_path):
    write("sub/a.yaml", "include: b.yaml\nstate_dir: kept\napi: {tls: {cert_file: p.csv}}")
    write("sub/b.yaml", "lines: {plant: {stations: {boiler: {points_csv: p.csv}}}}")
    write("sub/p.csv", "name,type,address\nb,Ai,JA=b")
    site = load(MAIN + "include: sub/a.yaml")
    assert site.state_dir == tmp_path / "sub/kept"
    assert site.api.tls.cert_file == tmp_path / "sub/p.csv"
    assert set(points_of(site)) == {"a", "b"}


def test_conflicts_name_both_places_and_no_value(problems, write):
    write("sub/a.yaml", "state_dir: kept\nlines: {plant: {password: second}}")
    found = problems(
        in_line("password: first\nuser_name: u") + "state_dir: kept\ninclude: sub/a.yaml"
    )
    assert_problems(found, (1, "state_dir", "stations.yaml:7"), (2, "stations.yaml:5"))
    assert not any("second" in problem.message for problem in found)


def test_refusals(problems, write):
    assert_problems(problems("include: gone.yaml"), (1, "cannot read", "gone.yaml"))
    assert_problems(problems("include: {a: b}"), (1, "file name"))
    write("a.yaml", "\ninclude: stations.yaml")
    assert_problems(problems("include: a.yaml"), (2, "stations.yaml -> a.yaml -> stations.yaml"))
    for number in range(10):
        write(f"{number}.yaml", f"include: {number + 1}.yaml")
    assert_problems(problems("include: 0.yaml"), (1, "deeper"))

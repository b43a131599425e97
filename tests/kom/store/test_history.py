import random
from contextlib import closing

import pytest

from kom.errors import KomError
from kom.store import blocks
from kom.store.database import open_database
from kom.store.history import Bookmark, Query, read_history
from kom.times import LATEST
from tests.support.running import KomProcess

EVERYTHING = Query(bool, (0, 0), LATEST, 10**6)


def fill(folder, rows):
    """Each row is a point's number, a time and a value."""
    with closing(open_database(folder / "kom.db")) as sql:
        sql.execute("BEGIN")
        points = {(row[0], f"l.s.p{row[0]}") for row in rows}
        sql.executemany("INSERT OR IGNORE INTO points VALUES (?, ?, 'Ci')", points)
        sql.executemany("INSERT INTO samples (point, time, value) VALUES (?, ?, ?)", rows)
        blocks.summarise(sql)
        sql.execute("COMMIT")


def values(answer):
    return [each["value"] for each in answer["samples"]]


def zero_a_page(folder, name):
    with closing(open_database(folder / "kom.db")) as sql:
        leaves = "SELECT pageno FROM dbstat WHERE name = ? AND pagetype = 'leaf' ORDER BY path"
        (page,) = sql.execute(leaves, (name,)).fetchall()[2]
    with (folder / "kom.db").open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(bytes(4096))


def test_the_value_in_force_is_exact_however_the_samples_were_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 500)
    chance, rows = random.Random(1), []
    for number in range(60_200):
        point = chance.randint(2, 30) if chance.random() < 0.002 else 1
        stamp = chance.randrange(30_000) if chance.random() < 0.001 else number // 2
        rows.append((point, stamp, number))
    fill(tmp_path, rows)
    rows.sort(key=lambda row: row[1])
    for since in (0, 1, 5000, 17_000, 29_999, 10**6):
        query = EVERYTHING._replace(after=(since, 0), until=0, with_initial=True)
        found = [each for each in read_history(tmp_path, query)["samples"] if "initial" in each]
        expected = {f"l.s.p{point}": value for point, stamp, value in rows if stamp < since}
        assert {each["name"]: each["value"] for each in found} == expected


def test_old_samples_that_come_back_after_the_summaries_are_found(tmp_path):
    fill(tmp_path, [(1, number, number) for number in range(40_000)])
    with closing(open_database(tmp_path / "kom.db")) as sql:
        sql.executescript("DROP TABLE blocks; DELETE FROM samples WHERE id < 10")
        blocks.summarise(sql)
        sql.execute("INSERT INTO samples VALUES (3, 2, 2, 77, NULL)")
        assert blocks.Finder(sql).last_before([2])[2].value == 77


def test_a_reader_that_resumes_gets_everything_once(tmp_path):
    chance, found, mark, total = random.Random(2), [], None, 0
    for turn in range(200):
        count = chance.choice((0, 0, 1, 9)) if 0 < turn < 100 else 40 * (turn == 0)
        fill(tmp_path, [(1, chance.randrange(20), total + n) for n in range(count)])
        total += count
        answer = read_history(tmp_path, EVERYTHING._replace(limit=3, resume=mark))
        found, mark = found + values(answer), Bookmark.parsed(answer["resume"])
        assert answer["more"] == (len(found) < total)
    assert sorted(found) == [*range(total)]
    (tmp_path / "new").mkdir()
    fill(tmp_path / "new", [(1, 100, 7)])
    answer = read_history(tmp_path / "new", EVERYTHING._replace(resume=mark))
    assert (values(answer), "replaced" in answer["incomplete"]) == ([7], True)


@pytest.mark.parametrize(("name", "most_lost"), [("samples", 400), ("samples_by_time", 0)])
def test_a_damaged_page_costs_only_its_samples(tmp_path, name, most_lost):
    fill(tmp_path, [(1, number, number) for number in range(10_000)])
    zero_a_page(tmp_path, name)
    found, causes, query = [], [], EVERYTHING._replace(limit=3000)
    while True:
        answer = read_history(tmp_path, query, causes.append)
        assert ("incomplete" in answer) == (not found)
        found += values(answer)
        if answer["next"] is None:
            break
        query = query._replace(after=tuple(map(int, answer["next"].split("_"))))
    assert (found, len(causes)) == (sorted(set(found)), 1)
    assert 10_000 - most_lost <= len(found)


def test_through_the_api_and_the_command(tmp_path):
    (tmp_path / "state").mkdir()
    fill(tmp_path / "state", [(1, number, number) for number in range(10_000)])
    zero_a_page(tmp_path / "state", "samples")
    with KomProcess("lines: {}", tmp_path) as kom:
        client = kom.client
        window = "--since", "2001-01-01T00:00Z", "--until", "2002-01-01T00:00Z", "--csv"
        assert kom.cli("history", "*", *window).stdout.count("\n") == 1
        assert "KOM ended unexpectedly" in kom.cli("history", "*", "--initial", *window).stdout
        assert "damaged" in kom.cli("history", "*").stderr
        first = client.request("GET", "/api/history?limit=2")
        second = client.request("GET", f"/api/history?limit=2&resume={first['resume']}")
        assert values(first) + values(second) == [0, 1, 2, 3]
        for bad in ("resume=1_2", "resume=1-2&offset=1", "initial=perhaps"):
            with pytest.raises(KomError, match=bad.partition("=")[0]):
                client.request("GET", f"/api/history?{bad}")

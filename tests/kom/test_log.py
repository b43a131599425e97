import logging
import os

from kom import log


def record(template, *details, name="line.a"):
    return logging.LogRecord(name, logging.WARNING, "", 0, template, details, None)


def test_each_cause_is_limited_by_itself_and_the_rest_is_counted():
    now = [0.0]
    limit = log.RateLimit(lambda: now[0])
    assert sum(limit.filter(record("bad %d", n)) for n in range(1000)) == log.BURST
    assert limit.filter(record("other"))
    assert limit.filter(record("bad %d", 1, name="line.b"))
    now[0] += log.WINDOW
    later = record("bad %d", 5)
    assert limit.filter(later)
    assert log.LineFormatter(journald=True).format(later) == (
        "<4>line.a: bad 5 (990 more like this were not logged)"
    )


def test_a_trace_is_not_limited():
    limit = log.RateLimit()
    assert all(limit.filter(record("%s", n, name="trace.a")) for n in range(100))


def test_foreign_text_cannot_forge_a_record_or_steer_the_terminal():
    row = log.LineFormatter(journald=True).format(record("got %s", "x\n<0>fire\x1b[2J\u202e"))
    assert row == r"<4>line.a: got x\n<0>fire\x1b[2J\u202e"


def test_the_journal_is_recognised_by_its_stream(tmp_path, monkeypatch):
    with (tmp_path / "log").open("w") as stream:
        status = os.fstat(stream.fileno())
        for journal in ("1:1", f"{status.st_dev}:{status.st_ino}"):
            monkeypatch.setenv("JOURNAL_STREAM", journal)
            with log.logging_to(stream):
                logging.getLogger("kom").error("boom")
    plain, for_journal = (tmp_path / "log").read_text().splitlines()
    assert plain.endswith("Z ERROR   kom: boom")
    assert for_journal == "<3>kom: boom"


def test_a_stalled_log_reader_blocks_nobody(monkeypatch):
    monkeypatch.setattr(log, "_QUEUE_SIZE", 10)
    reading, writing = os.pipe()
    dropped = log.counters["dropped"]
    with os.fdopen(writing, "w") as stream, log.logging_to(stream):
        for _ in range(200):
            logging.getLogger("trace.a").warning("x" * 1900)
        assert log.counters["dropped"] > dropped
        os.close(reading)

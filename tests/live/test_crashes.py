import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

import fdi
from tests.servers import wait_until
from tests.support import tank
from tests.watching import CONFIG, DIAGNOSING, append, csv_lines, unbroken, watch, written

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
LINES = csv_lines()


def forked(job):
    """A child that starts with everything imported and compiled."""
    if pid := os.fork():
        return pid
    try:
        job()
        os._exit(0)
    except fdi.FdiError as error:
        os._exit(2 if "disk full" in str(error) else 1)
    finally:
        os._exit(1)


@pytest.mark.parametrize("kills", [4, pytest.param(50, marks=pytest.mark.services)])
@pytest.mark.services
def test_kills_at_random_moments(tmp_path, kills, monkeypatch):
    monkeypatch.setattr("fdi_plugins.sources.file._BYTES_PER_READ", 2048)  # many commits
    lines, detector, chance = csv_lines(400 * kills), fdi.load(DIAGNOSING), random.Random(0)
    started = time.monotonic()
    expected = unbroken(tmp_path, lines, DIAGNOSING)
    share, content = (time.monotonic() - started) / kills, b"".join(lines)
    partial = set()
    for kill in range(kills):
        cuts = (len(content) * n // kills for n in (kill, kill + 1))
        append(tmp_path / "data.csv", content[slice(*cuts)])
        pid = forked(watch(tmp_path, detector, once=False).run)
        if kill % 2:  # whatever the load, half of the kills come after new events
            wait_until(lambda: len(written(tmp_path)) > max(partial))
        time.sleep(chance.uniform(0, share / (1 + kill % 2)))
        os.kill(pid, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
        assert expected.startswith(written(tmp_path))
        partial.add(len(written(tmp_path)))
    assert watch(tmp_path, detector).run().samples < 400 * kills
    assert written(tmp_path) == expected


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_crash_between_writing_events_and_moving_the_cursor(tmp_path, share):
    def crash(self, events):
        content = "".join(f"{event}\n" for event in events).encode()
        append(tmp_path / "events.jsonl", content[: int(share * len(content))])
        os._exit(0)

    def job():
        fdi.Registry().find("sink", "json_lines").send = crash
        watch(tmp_path).run()

    expected = unbroken(tmp_path, LINES)
    append(tmp_path / "data.csv", *LINES)
    os.waitpid(forked(job), 0)
    watch(tmp_path).run()
    assert written(tmp_path) == expected


@pytest.mark.parametrize("limit", [1000, 30_000], ids=["at the start", "later"])
def test_a_full_disk_is_reported_and_damages_nothing(tmp_path, limit):
    import resource

    def job():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        watch(tmp_path, patience="0.1s").run()

    lines = csv_lines(1000)
    expected = unbroken(tmp_path, lines)
    append(tmp_path / "data.csv", *lines[:150])
    if limit > 1000:
        watch(tmp_path).run()
    append(tmp_path / "data.csv", *lines[150:])
    assert os.waitstatus_to_exitcode(os.waitpid(forked(job), 0)[1]) == 2
    watch(tmp_path).run()
    assert written(tmp_path) == expected


def test_a_full_disk_under_the_events_file_loses_nothing(tmp_path):
    import resource

    expected, older = unbroken(tmp_path, LINES), b"{}\n" * 100_000

    def job():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(older) + 50,) * 2)
        with pytest.raises(fdi.FdiError, match="kept for the next start"):
            watch(tmp_path, patience="1s").run()

    append(tmp_path / "data.csv", *LINES)
    append(tmp_path / "events.jsonl", older)
    assert os.waitpid(forked(job), 0)[1] == 0
    assert watch(tmp_path).run().samples == 0
    assert written(tmp_path) == older + expected


@pytest.mark.services
def test_the_command_reads_a_pipe_keeps_others_out_and_stops_on_sigterm(tmp_path):
    expected = unbroken(tmp_path, LINES)
    (tmp_path / "config.json").write_text(json.dumps(CONFIG))
    command = [sys.executable, "-m", "fdi", "watch", "config.json", "-"]
    command += ["--state", "state", "--events", "events.jsonl"]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        process.stdin.write(b"".join(LINES))
        process.stdin.flush()
        wait_until(lambda: written(tmp_path) == expected)
        with pytest.raises(fdi.FdiError, match="another watch is using"):
            watch(tmp_path).run()
        process.terminate()
        assert process.wait(60) == 0
        assert b"samples" in process.stderr.read()


def altered(statement):
    def alter(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return alter


@pytest.mark.parametrize(
    ("spoil", "config", "reason"),
    [
        (lambda path: os.truncate(path, 0), CONFIG, "damaged"),
        (lambda path: os.truncate(path, 9000), CONFIG, "damaged"),
        (lambda path: path.write_bytes(b"text" * 2000), CONFIG, "damaged"),
        (altered("UPDATE checkpoint SET progress = '{}'"), CONFIG, "damaged: its checksum"),
        (altered("INSERT INTO outbox (line) VALUES ('{}')"), CONFIG, "damaged: its outbox"),
        (altered("PRAGMA user_version = 3"), CONFIG, "format 3, from a newer fdi"),
        (lambda path: None, tank(), "another config"),
    ],
)
def test_a_refused_state_is_left_untouched(tmp_path, spoil, config, reason):
    def everything():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    append(tmp_path / "data.csv", *LINES[:150])
    watch(tmp_path).run()
    spoil(tmp_path / "state" / "state.sqlite")
    before = everything()
    with pytest.raises(fdi.SnapshotError, match=reason):
        watch(tmp_path, config).run()
    assert everything() == before

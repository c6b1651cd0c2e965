import json
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime

import pytest

import fdi
from fdi.contracts import Message
from fdi.live.operator import status
from tests.servers import wait_until
from tests.watching import (
    CONFIG,
    assert_same_but_for_ids,
    events_in,
    problems,
    record,
    scripted,
    written,
)

FRAME = record(300).tz_localize(UTC)
ROWS = [Message(dict(row), time, key=str(time), receipt=time) for time, row in FRAME.iterrows()]
READINGS = [Message({tag: v}, row.time, False) for row in ROWS for tag, v in row.values.items()]


def plain_events(frame=FRAME):
    return [event.to_dict() for event in fdi.load(CONFIG).run(frame).events]


def test_acknowledged_after_the_commit_and_redeliveries_dropped_after_a_restart(tmp_path):
    seen = []
    live = scripted(
        tmp_path,
        [ROWS[:20], ROWS[20:120]],
        acknowledge=lambda receipts: seen.append((live.stats.commits, len(receipts))),
    )
    live.run()
    assert seen == [(2, 20), (3, 100)]
    assert scripted(tmp_path, [ROWS[100:]]).run().problems == {"redelivered": 20}
    assert_same_but_for_ids(events_in(written(tmp_path)), plain_events())


def test_readings_out_of_order_become_rows_across_a_restart(tmp_path):
    by_tag = [READINGS[i + tag : i + 12 : 3] for i in range(0, 900, 12) for tag in range(3)]
    first = scripted(tmp_path, by_tag[:76], acknowledge=lambda _: first.stop())
    by_tag[75].append(Message({"other": 1.0}, ROWS[0].time, False, receipt=1))
    first.run()
    scripted(tmp_path, by_tag[76:]).run()
    assert_same_but_for_ids(events_in(written(tmp_path)), plain_events())


def test_each_problem_is_counted_and_raised_once(tmp_path):
    junk = [Message.from_json(text) for text in (b"\xff", "[1]", '{"time": "noon", "pump": 1}')]
    naive = Message({"pump": 0.0}, datetime(2024, 3, 14), False)
    bad = Message({"level2": 9e9}, ROWS[30].time, False, problem="bad_status")
    script = [READINGS[:90], [*junk, naive, READINGS[3], READINGS[89], bad], READINGS[90:92]]
    stats = scripted(tmp_path, script).run()
    assert stats.problems == {"malformed": 4, "late": 1, "repeated": 1, "bad_status": 1}
    assert problems(tmp_path) == [
        (30, None, "malformed"),
        (30, "pump", "late"),
        (30, "level2", "repeated"),
        (30, "level2", "bad_status"),
        (30, "level2", "missing"),
    ]


def test_a_tag_that_falls_silent_is_held_and_then_missing(tmp_path):
    script = [READINGS[:90], [m for m in READINGS[90:240] if "level2" not in m.values]]
    scripted(tmp_path, script).run()
    assert problems(tmp_path) == [(40, "level2", "missing")]


def test_a_source_that_falls_silent_is_reported_once(tmp_path):
    def script():
        yield ROWS[:5]
        wait_until(lambda: live.stats.commits)
        while not live.stats.events:
            yield []
        yield from [[]] * 100

    live = scripted(tmp_path, script(), silent_after="50ms")
    live.run()
    assert problems(tmp_path) == [(5, signal, "silent") for signal in FRAME]


@pytest.mark.parametrize(("messages", "scan"), [(ROWS, 1), (READINGS, 3)])
def test_a_source_that_only_repeats_itself_is_silent_until_it_has_news(tmp_path, messages, scan):
    fresh = [replace(message, key=None) for message in messages[: 6 * scan]]

    def script():
        yield fresh[: 5 * scan]
        for _ in range(30):
            time.sleep(0.01)
            yield fresh[4 * scan : 5 * scan]

    scripted(tmp_path, script(), silent_after="50ms").run()
    assert [signal for _, signal, what in problems(tmp_path) if what == "silent"] == list(FRAME)
    assert status(tmp_path / "state")["is_silent"]
    scripted(tmp_path, [fresh[5 * scan :]]).run()
    assert not status(tmp_path / "state")["is_silent"]


def test_one_time_far_ahead_does_not_silence_the_rest(tmp_path):
    ahead = Message({"pump": 0.0}, datetime(2099, 1, 1, tzinfo=UTC), False)
    assert scripted(tmp_path, [READINGS[:30], [ahead], READINGS[30:]]).run().events["alarm"]


def test_it_reconnects_and_keeps_secrets(tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("FDI_SCRIPT_PASSWORD", "hunter2")
    where = "script://ann:sesame@plant"
    script = [ROWS[:100], ConnectionError(f"hunter2 is refused by {where}"), ROWS[100:]]
    assert scripted(tmp_path, script, where).run().reconnections == 1
    assert_same_but_for_ids(events_in(written(tmp_path)), plain_events())
    assert "*** is refused by script://plant" in caplog.text
    kept = caplog.text.encode() + (tmp_path / "state" / "state.sqlite").read_bytes()
    assert b"hunter2" not in kept
    assert b"sesame" not in kept


def test_a_failing_sink_gets_each_event_once(tmp_path):
    taken, failures = [], [RuntimeError("busy")]

    def flaky(event):
        if len(taken) == 1 and failures:
            raise failures.pop()
        taken.append(event)

    assert scripted(tmp_path, [ROWS], sinks=[flaky]).run().sink_failures == {"callback": 1}
    assert taken == events_in(written(tmp_path))


def test_a_stalled_sink_holds_up_nothing_and_loses_nothing(tmp_path):
    release, taken = threading.Event(), []

    def script():
        yield from (ROWS[:150], ROWS[150:])
        wait_until(lambda: live.stats.backlog["events"] == 0)

    live = scripted(tmp_path, script(), sinks=[lambda _: release.wait()], patience="50ms")
    with pytest.raises(fdi.FdiError, match="kept for the next start"):
        live.run()
    release.set()
    assert_same_but_for_ids(events_in(written(tmp_path)), plain_events())
    scripted(tmp_path, [], sinks=[taken.append]).run()
    assert taken == events_in(written(tmp_path))


def test_reading_pauses_while_the_outbox_is_full(tmp_path, caplog):
    def slow(_):
        wait_until(lambda: "paused" in caplog.text)
        samples.append(live.stats.samples)

    samples = []
    live = scripted(tmp_path, [ROWS[:150], ROWS[150:]], sinks=[slow], events=None, max_backlog=1)
    assert live.run().samples == 300
    assert samples[0] == 150


def test_the_state_does_not_grow(tmp_path):
    def size_after(first):
        junk = [Message(problem="malformed", key=f"{n:09}") for n in range(first, first + 5000)]
        rows = [Message({"pump": 0, "level1": 9.0 * (n // 50 % 2)}) for n in range(1000)]
        assert scripted(tmp_path, [junk, rows]).run().events["alarm"] > 5
        return sum(path.stat().st_size for path in (tmp_path / "state").iterdir())

    sizes = [size_after(first) for first in range(0, 20_000, 5000)]
    assert sizes[-1] <= sizes[0] + 8192


def test_json_readings():
    reading = {"tag": "a", "value": 2, "ts": 1_700_000_000_000, "status": "Bad"}
    time = datetime.fromtimestamp(1.7e9, UTC)
    assert Message.from_json(json.dumps(reading)) == Message(
        {"a": 2}, time, False, problem="bad_status"
    )
    assert Message.from_json(b"1.5", "a") == Message({"a": 1.5}, None, False)

"""What ordinary gateways do to times and order, and what it must not cost."""

import logging
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import fdi
from fdi.contracts import Message
from fdi.live.checkpoint import Store
from fdi.live.database import Database
from fdi.live.history import stretches
from tests import routes
from tests.io.test_messages import damaged_payloads
from tests.watching import (
    CONFIG,
    assert_same_but_for_ids,
    events_in,
    problems,
    record,
    scripted,
    watch,
    written,
)

FRAME = record(160).tz_localize(UTC)
ROWS = [Message(dict(row), time) for time, row in FRAME.iterrows()]
READINGS = [Message({tag: v}, row.time, False) for row in ROWS for tag, v in row.values.items()]
FUTURE = datetime(2099, 1, 1, tzinfo=UTC)


def alarms(folder):
    return [event["index"] for event in events_in(written(folder)) if event["type"] == "alarm"]


def assert_as_run(folder, frame=FRAME):
    expected = [event.to_dict() for event in fdi.load(CONFIG).run(frame).events]
    assert_same_but_for_ids(events_in(written(folder)), expected)


def shifted(tag, seconds):
    by = timedelta(seconds=seconds)
    return [replace(m, time=m.time + by) if tag in m.values else m for m in READINGS]


@pytest.mark.parametrize(
    ("seconds", "problem"), [(7, "ahead"), (3600, "ahead"), (-7, "late"), (-1e9, "late")]
)
def test_a_wrong_clock_costs_only_its_own_tag(tmp_path, caplog, seconds, problem):
    stats = scripted(tmp_path, [READINGS[:30], shifted("level2", seconds)[30:]]).run()
    assert alarms(tmp_path) == [100]
    assert {(signal, what) for _, signal, what in problems(tmp_path)} >= {("level2", problem)}
    assert {signal for _, signal, _ in problems(tmp_path)[:2]} == {"level2"}
    assert len(FRAME) <= stats.samples <= len(FRAME) + 7
    assert caplog.text.count("'level2' dated") in (1, 2)


@pytest.mark.parametrize("place", [0, 1, 91])
def test_one_reading_from_the_future_costs_no_other(tmp_path, place):
    script = [*READINGS[:place], Message({"level2": 0.0}, FUTURE, False), *READINGS[place:]]
    assert scripted(tmp_path, [script]).run().samples == len(FRAME)
    assert alarms(tmp_path) == [100]
    assert [found[1:] for found in problems(tmp_path)] == [("level2", "ahead")]


def test_a_stale_repeat_after_an_outage_does_not_put_fresh_readings_ahead(tmp_path):
    later = [replace(m, time=m.time + timedelta(hours=1)) for m in READINGS[90:]]
    stale = READINGS[87]
    script = [*READINGS[:90], later[1], stale, later[0], *later[2:]]
    assert scripted(tmp_path, [script]).run().problems == {"repeated": 1}


def test_a_bad_status_that_is_written_again_is_a_repeat_and_turns_no_clock_back(tmp_path, caplog):
    bad = [replace(m, problem="bad_status") for m in READINGS[90:93]]
    stats = scripted(tmp_path, [READINGS[:90] + bad * 10]).run()
    assert stats.problems == {"bad_status": 30, "repeated": 27}
    stats = scripted(tmp_path, [bad * 20 + READINGS[93:]]).run()
    assert stats.problems == {"bad_status": 60, "repeated": 60}
    assert alarms(tmp_path) == [100]
    assert "gone back" not in caplog.text


def test_a_held_input_follows_its_status_although_its_time_stands_still(tmp_path):
    pump, script = READINGS[0], []
    for row in range(90):
        status = "bad_status" if 30 <= row < 60 else None
        script += [replace(pump, problem=status), *READINGS[3 * row + 1 : 3 * row + 3]]
    scripted(tmp_path, [script]).run()
    with closing(Database(tmp_path / "state")) as database:
        (stretch,) = stretches(Store(database).history(""))
    missing = np.flatnonzero(stretch.frame["pump"].isna())
    assert len(missing) == 30
    assert 30 - 7 <= missing[0] <= 30  # rows that still waited for it go by the news too


@pytest.mark.parametrize("is_row", [True, False])
def test_a_whole_scan_from_the_future_costs_one_more(tmp_path, is_row):
    script = [
        replace(row, is_row=is_row)
        for row in (*ROWS[:50], replace(ROWS[50], time=FUTURE), *ROWS[50:])
    ]
    live = scripted(tmp_path, [script])
    assert live.run().samples == len(FRAME) + 1
    assert alarms(tmp_path) == [101]
    assert (52, None, "clock_set_back") in problems(tmp_path)


def test_an_input_with_a_wrong_clock_counts_from_its_arrival(tmp_path):
    frame = FRAME.assign(pump=np.arange(len(FRAME)) // 20 % 2 * 5.0)
    script = [
        Message({tag: value}, time + timedelta(hours=tag == "pump"), False)
        for time, row in frame.iterrows()
        for tag, value in row.items()
    ]
    scripted(tmp_path, [script]).run()
    assert alarms(tmp_path) == [event.index for event in fdi.load(CONFIG).run(frame).alarms]
    assert ("pump", "ahead") in [found[1:] for found in problems(tmp_path)]


@pytest.mark.parametrize("lag", [0, 5])
def test_devices_that_send_in_batches_are_waited_for(tmp_path, lag):
    def sent_at(message):
        second, is_second_device = (
            message.time.second + 60 * message.time.minute,
            "level2" in message.values,
        )
        return (
            second + lag * is_second_device
        ) // 10 * 10 - lag * is_second_device, is_second_device

    stats = scripted(tmp_path, [sorted(READINGS, key=sent_at)]).run()
    assert (stats.samples, alarms(tmp_path)) == (len(FRAME), [100])
    assert sum(stats.problems.values()) <= 15  # of the first batches


def test_a_backlog_may_come_topic_by_topic(tmp_path):
    sent = [replace(m, topic=next(iter(m.values))) for m in READINGS]
    backlog = sorted(sent[30:], key=lambda message: message.topic)
    assert scripted(tmp_path, [sent[:30], backlog]).run().problems == {}
    assert_as_run(tmp_path)


def test_a_retained_output_that_is_never_sent_again_is_reported(tmp_path):
    others = [m for m in READINGS if "level2" not in m.values]
    scripted(tmp_path, [[Message({"level2": 0.0}, None, False, is_retained=True)], others]).run()
    assert problems(tmp_path) == [(100, "level2", "silent")]


def test_a_source_may_give_numpys_numbers(tmp_path):
    rows = [
        replace(row, values={k: np.float32(v) for k, v in row.values.items()}, receipt=1)
        for row in ROWS[:9]
    ]
    assert scripted(tmp_path, ([row] for row in rows)).run().samples == 9


def test_an_outage_is_a_gap_as_in_a_file(tmp_path):
    scripted(tmp_path, [READINGS[:120], READINGS[210:]]).run()
    assert_as_run(tmp_path, FRAME.drop(FRAME.index[40:70]))


@pytest.mark.parametrize("messages", [ROWS, READINGS], ids=["rows", "readings"])
def test_a_first_time_with_no_zone_is_got_over(tmp_path, messages):
    scripted(tmp_path, [[replace(messages[0], time=datetime(2024, 3, 14, 1))]]).run()
    assert scripted(tmp_path, [messages]).run().problems == {}
    assert alarms(tmp_path) == [101]


def test_a_first_line_with_no_zone_is_got_over(tmp_path):
    header, *lines = FRAME.to_csv().splitlines(keepends=True)
    (tmp_path / "data.csv").write_text("".join([header, "2024-03-14 01:00:00,0,0,0\n", *lines]))
    assert watch(tmp_path).run().samples == len(FRAME) + 1


def test_a_retained_value_seeds_the_hold_and_replaces_nothing(tmp_path):
    def retained(**values):
        return Message(values, datetime(2020, 1, 1, tzinfo=UTC), False, is_retained=True)

    outputs = [m for m in READINGS if "pump" not in m.values]
    script = [
        [retained(pump=0.0, level1=50.0)],
        outputs[:100],
        [retained(pump=50.0)],
        outputs[100:],
    ]
    scripted(tmp_path, script).run()
    assert_as_run(tmp_path)


def test_untimed_rows_are_stamped_if_the_detector_goes_by_the_clock(tmp_path):
    rows = [("plant", {"pump": 0, "level1": 9.0 * (n > 20), "level2": 0}) for n in range(30)]
    stats = scripted(tmp_path, [rows], config=routes.CONFIG).run()
    assert (stats.samples, stats.problems) == (30, {})
    time = datetime.fromisoformat(events_in(written(tmp_path))[0]["time"])
    assert abs(time - datetime.now(UTC)) < timedelta(minutes=5)


def test_untimed_readings_make_a_row_without_waiting_for_the_next(tmp_path):
    def script():
        yield [("plant/pump", "OFF"), ("plant/a", {"level1": 0}), ("plant/b", {"level2": 0})]
        while not live.stats.samples:
            yield []

    config = CONFIG | {"signals": CONFIG["signals"] | {"period": "50ms"}}
    live = scripted(tmp_path, script(), config=config, silent_after="1h")
    assert live.run().samples in (1, 2)


def test_a_restart_with_a_dead_feed_still_has_its_times(tmp_path):
    def dead():
        while not live.stats.events:
            yield []

    last = scripted(tmp_path, [ROWS[:5]]).run().last_message
    live = scripted(tmp_path, dead(), silent_after="50ms")
    assert live.run().last_message == last
    since = datetime.fromisoformat(events_in(written(tmp_path))[0]["time"]) - ROWS[4].time
    assert timedelta(0) < since < timedelta(minutes=5)


def test_drops_are_logged_with_topic_and_reason_at_a_bounded_rate(tmp_path, caplog):
    caplog.set_level(logging.INFO, "fdi.live")
    others = [(f"other/{n}", {"voltage": 1}) for n in range(500)]
    stats = scripted(tmp_path, [others, [("plant/level1", "{")] * 500]).run()
    assert stats.problems == {"malformed": 500}
    assert len(caplog.records) == 11
    assert "on 'plant/level1': '{' is not JSON" in caplog.records[-1].message
    assert "on 'other/0': it has none of the signals, only 'voltage'" in caplog.text


def test_a_crash_loses_nothing_that_was_acknowledged(tmp_path):
    """Quiet rows are only in the journal by then."""

    class Crash(BaseException):
        pass

    def crash(receipts):
        if 90 in receipts:
            raise Crash

    keyed = [replace(m, key=str(n), receipt=n) for n, m in enumerate(READINGS)]
    with pytest.raises(Crash):
        scripted(tmp_path, ([message] for message in keyed), acknowledge=crash).run()
    assert scripted(tmp_path, [keyed[80:]]).run().problems == {"redelivered": 11}
    assert_as_run(tmp_path)


def test_commits_are_grouped(tmp_path):
    stats = scripted(tmp_path, ([message] for message in READINGS[:270])).run()
    assert stats.commits < 27


@pytest.mark.parametrize(
    ("url", "option"),
    [
        ("data.csv", "sheet"),
        ("mqtt://127.0.0.1:1/a", "header"),
        ("opc.tcp://127.0.0.1:1", "time_column"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(tmp_path, url, option):
    with pytest.raises(fdi.ConfigError, match=f"--{option.replace('_', '-')} .* means nothing"):
        watch(tmp_path, source=url, reading={option: "1"})


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.services) for s in range(1, 6))]
)
def test_no_traffic_stops_a_watch(tmp_path, seed):
    rng = np.random.default_rng(seed)
    config = CONFIG | {"signals": {"inputs": ["flow"], "outputs": ["level", "v"], "period": "1s"}}
    for _ in range(2):
        sent = list(damaged_payloads(rng, 500))
        assert scripted(tmp_path, [sent], config=config).run().messages == 500
    assert problems(tmp_path)

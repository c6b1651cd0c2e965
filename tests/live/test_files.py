import json
import os
import shutil

import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from tests.servers import wait_until
from tests.support import TANKS, tank
from tests.watching import (
    CONFIG,
    append,
    assert_same_but_for_ids,
    csv_lines,
    events_in,
    record,
    running,
    unbroken,
    watch,
    written,
)

FRAME = record(300)
LINES = csv_lines()
LONG = FRAME.stack().rename_axis(["time", "tag"]).rename("value").reset_index()


def timed(start, **how):
    return FRAME.set_axis(pd.date_range(start, periods=300, freq="1s", name="time", **how))


TEXTS = {
    "plain": FRAME.to_csv(),
    "no times": FRAME.to_csv(index=False),
    "no header": FRAME.to_csv(index=False, header=False),
    "german": "Anlage 3\r\n"
    + FRAME.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S", lineterminator="\r\n"),
    "zoned": timed("2024-03-14", tz="Europe/Berlin").to_csv(),
    "over midnight": timed("2024-03-14 23:59:00").to_csv(date_format="%H:%M:%S"),
    "seconds": FRAME.set_axis(pd.RangeIndex(300, name="time")).to_csv(),
    "json lines": FRAME.reset_index().to_json(orient="records", lines=True, date_format="iso"),
    "long": LONG.to_csv(index=False),
    "dirty": b"".join(
        [*LINES[:50], b"torn\n", b"\n", LINES[0], LINES[40], b"x,1,2,3\n", *LINES[55:150]]
    ).decode()
    + "2024-03-14 00:02:29,0,Bad,\n",
}


@pytest.mark.parametrize("name", TEXTS)
def test_it_gives_the_events_of_run_however_the_file_grows(tmp_path, name):
    content, data, config = TEXTS[name].encode(), tmp_path / "data.csv", tmp_path / "config.json"
    config.write_text(json.dumps(CONFIG))
    for piece in range(3):
        append(data, content[len(content) * piece // 3 : len(content) * (piece + 1) // 3])
        watch(tmp_path).run()
    ran = CliRunner().invoke(main, ["run", str(config), str(data), "--json"])
    assert_same_but_for_ids(events_in(written(tmp_path)), events_in(ran.stdout))
    assert written(tmp_path) == unbroken(tmp_path, [content])


def rename(data):
    data.rename(data.with_name("data.csv.1"))


def copy_and_truncate(data):
    shutil.copy(data, data.with_name("data.csv.1"))
    os.truncate(data, 0)


@pytest.mark.parametrize("header", [LINES[0], b""], ids=["header", "no header"])
@pytest.mark.parametrize("rotate", [rename, copy_and_truncate])
@pytest.mark.parametrize("is_down", [True, False], ids=["down", "running"])
def test_rotation_loses_nothing(tmp_path, rotate, header, is_down):
    data = tmp_path / "data.csv"

    def go_on():
        append(data, *LINES[90:150])
        rotate(data)
        append(data, header, *LINES[150:])

    append(data, *LINES[:90])
    with running(watch(tmp_path, once=False)) as live:
        wait_until(lambda: live.stats.samples == 89)
        if not is_down:
            go_on()
            wait_until(lambda: live.stats.samples == 600)
    if is_down:
        go_on()
        watch(tmp_path).run()
    assert written(tmp_path) == unbroken(tmp_path, LINES)


def test_two_rotations_while_down_and_columns_in_a_new_order(tmp_path):
    data = tmp_path / "data.csv"
    append(data, *LINES[:90])
    watch(tmp_path).run()
    os.utime(data.rename(tmp_path / "data.csv.2"), (1, 1))
    append(tmp_path / "data.csv.1", LINES[0], *LINES[90:301])
    record().iloc[300:, ::-1].to_csv(data)
    watch(tmp_path).run()
    assert written(tmp_path) == unbroken(tmp_path, LINES)


def test_a_truncated_file_is_read_from_its_start(tmp_path, caplog):
    append(tmp_path / "data.csv", *LINES[:90])
    watch(tmp_path).run()
    (tmp_path / "data.csv").write_bytes(b"".join([LINES[0], *LINES[90:]]))
    watch(tmp_path).run()
    assert "truncated" in caplog.text
    assert written(tmp_path) == unbroken(tmp_path, LINES)


def test_it_waits_for_a_file_and_for_the_end_of_a_line(tmp_path, caplog):
    with running(watch(tmp_path, once=False)) as live:
        wait_until(lambda: "trying again" in caplog.text)
        append(tmp_path / "data.csv", *LINES[:2], LINES[2][:-3])
        wait_until(lambda: live.stats.samples == 1)
        append(tmp_path / "data.csv", LINES[2][-3:], *LINES[3:])
        wait_until(lambda: live.stats.samples == 600)
    assert written(tmp_path) == unbroken(tmp_path, LINES)


def test_a_rotated_events_file_goes_on_in_a_new_one(tmp_path):
    append(tmp_path / "data.csv", *LINES[:250])
    watch(tmp_path).run()
    old = (tmp_path / "events.jsonl").rename(tmp_path / "old").read_bytes()
    append(tmp_path / "data.csv", *LINES[250:])
    watch(tmp_path).run()
    assert old + written(tmp_path) == unbroken(tmp_path, LINES)


@pytest.mark.parametrize("fate", ["cut", "deleted", "rotated"])
def test_lost_events_get_a_warning_and_new_ones_their_own_lines(tmp_path, caplog, fate):
    events = tmp_path / "events.jsonl"
    append(tmp_path / "data.csv", *LINES[:250])
    watch(tmp_path).run()
    old = written(tmp_path)
    events.rename(tmp_path / "events.jsonl.1") if fate == "rotated" else events.unlink()
    if fate == "cut":
        events.write_bytes(old[:-20])
    append(tmp_path / "data.csv", *LINES[250:])
    watch(tmp_path).run()
    assert caplog.text.count("cut short") == (fate != "rotated")
    kept = old[:-20] + b"\n" if fate == "cut" else b""
    assert written(tmp_path) == kept + unbroken(tmp_path, LINES).removeprefix(old)


def test_events_cannot_go_to_the_config(tmp_path):
    (config := tmp_path / "config.json").write_text(json.dumps(CONFIG))
    with pytest.raises(fdi.FdiError, match="already reads or writes"):
        watch(tmp_path, config, events=config)


def test_new_thresholds_resume_and_other_changes_do_not(tmp_path):
    append(tmp_path / "data.csv", *LINES[:90])
    watch(tmp_path).run()
    append(tmp_path / "data.csv", *LINES[90:])
    stats = watch(tmp_path, tank({"kind": "glr", "window": 10, "threshold": 1e9})).run()
    assert (stats.samples, stats.events["alarm"]) == (511, 0)
    with pytest.raises(fdi.SnapshotError, match="another config"):
        watch(tmp_path, tank({"kind": "glr", "window": 11, "threshold": 12})).run()


def test_mistakes_are_named(tmp_path):
    with pytest.raises(fdi.FdiError, match="No such file"):
        watch(tmp_path).run()
    FRAME.rename(columns={"level1": "levle1"}).to_csv(tmp_path / "data.csv")
    with pytest.raises(fdi.DataError, match="no column 'level1'; did you mean 'levle1'"):
        watch(tmp_path).run()
    with pytest.raises(fdi.FdiError, match="already reads or writes"):
        watch(tmp_path, events=tmp_path / "data.csv")
    with pytest.raises(fdi.ConfigError, match="did you mean 'file'"):
        watch(tmp_path, source="fiel://data")


def test_a_single_pass_over_no_rows_says_that_it_checked_nothing(tmp_path):
    (tmp_path / "data.csv").write_text("time,pump1,pump2,level1,level2,level3,level4\n")
    words = ["watch", TANKS, tmp_path / "data.csv", "--state", tmp_path / "state", "--sink", "-"]
    result = CliRunner().invoke(main, [*map(str, words), "--once"])
    assert (result.exit_code, "nothing was checked" in result.stderr) == (0, True)

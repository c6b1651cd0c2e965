import json
import os
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fdi
from fdi.spark import backfill, stream
from tests import routes
from tests.fleets import CONFIG, OTHER, assert_as_if_alone, histories, interleaved

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore::FutureWarning")]

CONFIGS = {"b": OTHER}
SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "70",  # so that an asset comes in chunks
    "spark.sql.session.timeZone": "Europe/Berlin",  # whose clocks go back in mid-record
}


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    sql = pytest.importorskip("pyspark.sql", reason="needs the extra `spark`")
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("needs Java 17")
    warehouse = {"spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse"))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        builder = sql.SparkSession.builder.master("local[1]").config(map=SETTINGS | warehouse)
        with builder.getOrCreate() as session:
            yield session


def write_shuffled(frame, path):
    rows = frame.reset_index().sample(frac=1, random_state=0)
    rows.to_parquet(path, index=False, coerce_timestamps="us")
    return str(path)


def events_of(frame):
    """Objects enough like events to be compared with them, once the columns are checked."""
    events = []
    for row in frame.toArrow().to_pylist():
        event = json.loads(row.pop("event"))
        time = row.pop("time")
        assert time == (event["time"] and pd.Timestamp(event["time"]))
        assert row == {name: event[name] for name in ("detector", "index", "type")}
        events.append(SimpleNamespace(**row, to_dict=event.copy))
    order = ["failure", "data_quality", "alarm", "diagnosis", "clear"]
    return sorted(events, key=lambda event: (event.index, order.index(event.type)))


@pytest.mark.parametrize("times", ["zoned", "wall clock", "seconds"])
def test_backfill_of_shuffled_rows_gives_the_events_of_separate_runs(spark, tmp_path, times):
    tables = histories()
    if times == "wall clock":
        tables = {name: table.tz_localize(None) for name, table in tables.items()}
    untimed = tables["a"][:1].set_axis(pd.DatetimeIndex([None], dtype=tables["a"].index.dtype))
    frame = interleaved(tables | {None: tables["a"][:2], "untimed": untimed})
    if times == "seconds":
        frame.index = (frame.index - pd.Timestamp(0, tz="UTC")).total_seconds()
    rows = spark.read.parquet(write_shuffled(frame, tmp_path / "rows.parquet"))
    events = events_of(backfill(rows, CONFIG, by="asset", configs=CONFIGS))
    assert_as_if_alone(events, tables, CONFIGS)
    assert {event.detector for event in events if event.type == "failure"} == {"", "untimed"}


def test_a_stream_restarted_from_its_checkpoint_gives_the_events_of_separate_runs(spark, tmp_path):
    tables = histories()
    frame, inbox, outbox = interleaved(tables), tmp_path / "in", str(tmp_path / "out")
    inbox.mkdir()
    # The cuts fall inside alarms, and just after a fault's onset.
    for number, part in enumerate([frame[:363], frame[363:500], frame[500:]]):
        schema = spark.read.parquet(write_shuffled(part, inbox / f"{number}.parquet")).schema
        rows = spark.readStream.schema(schema).parquet(str(inbox))
        writer = stream(rows, CONFIG, by="asset", configs=CONFIGS).writeStream
        query = writer.start(outbox, "parquet", checkpointLocation=str(tmp_path / "checkpoint"))
        try:
            query.processAllAvailable()
        finally:
            query.stop()
    assert_as_if_alone(events_of(spark.read.parquet(outbox)), tables, CONFIGS)


def test_mistakes_are_refused_before_any_job_runs(spark):
    rows = spark.createDataFrame([], "asset int, time string, pump int, level1 int, level2 int")
    with pytest.raises(fdi.DataError, match="did you mean 'asset'"):
        backfill(rows, CONFIG, by="aset")
    with pytest.raises(fdi.DataError, match="cast it to a timestamp"):
        backfill(rows, CONFIG, by="asset")
    with pytest.raises(fdi.DataError, match="not a stream"):
        stream(rows, CONFIG, by="asset")


def test_rows_are_read_as_a_files_are(spark, tmp_path):
    """Epoch milliseconds, the detector's zone, words, sentinels, other names and a status."""
    frame = routes.record(np.random.default_rng(0))
    export = frame.rename(columns={"level1": "LT101", "level2": "Level2"}).assign(
        pump=frame["pump"].map({0: "OFF", 1: "ON"}), Status="Good", asset="tank"
    )
    export.iloc[5, 1], frame.iloc[5, 1] = -9999, np.nan
    export.iloc[30, 3], frame.iloc[30] = "Bad", np.nan
    export.index = frame.index.as_unit("ms").astype("int64")
    reading = routes.CONFIG["reading"] | {"missing": -9999, "signals": {"level1": "LT101"}}
    rows = spark.read.parquet(write_shuffled(export, tmp_path / "rows.parquet"))
    found = events_of(backfill(rows, routes.CONFIG | {"reading": reading}, by="asset"))
    expected = fdi.load(routes.CONFIG).run(frame).events
    assert {(e.type, e.index) for e in found} == {(e.type, e.index) for e in expected}

"""One record gives the events of `run`, in any layout and zone, over any route, with jitter."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi_plugins.sources.sparkplug_payload import payload_class
from tests.routes import CONFIG, FILES, GATEWAYS, ROWS, TIMES, record, scans
from tests.servers import Broker, OpcServer, wait_until
from tests.watching import assert_same_but_for_ids, events_in, running, scripted, watch, written

services = pytest.mark.services
SEEDS = [0, *(pytest.param(seed, marks=services) for seed in range(1, len(TIMES)))]


def case(seed, name, kinds):
    """Over the seeds, each layout meets each way to write a time."""
    rng = np.random.default_rng([seed, place := list(kinds).index(name)])
    frame, stamp = record(rng), list(TIMES.values())[(seed + place) % len(TIMES)]
    return frame, kinds[name](frame, rng, stamp)


def assert_as_run(found, frame):
    expected = [event.to_dict() for event in fdi.load(CONFIG).run(frame).events]
    assert [event["index"] >= 120 for event in expected if event["type"] == "alarm"] == [True]
    assert_same_but_for_ids(found, expected)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name, seed):
    frame, text = case(seed, name, FILES)
    (data := tmp_path / "data.csv").write_text(text[: len(text) // 3])
    watch(tmp_path, CONFIG).run()
    data.write_text(text)
    watch(tmp_path, CONFIG).run()
    assert_as_run(events_in(written(tmp_path)), frame)
    (config := tmp_path / "config.json").write_text(json.dumps(CONFIG))
    ran = CliRunner().invoke(main, ["run", str(config), str(data), "--json"])
    assert_as_run(events_in(ran.stdout), frame)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", GATEWAYS)
def test_payloads(tmp_path, name, seed):
    frame, sent = case(seed, name, GATEWAYS)
    stats = scripted(tmp_path, [sent], config=CONFIG).run()
    assert (stats.samples, stats.problems) == (ROWS, {})
    assert_as_run(events_in(written(tmp_path)), frame)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("mqtt")) as found:
        yield found


def over_mqtt(broker, folder, topic, sent):
    """With a restart half way. The last rows wait for an input that is sent on change."""
    for part, rows in ((sent[: len(sent) // 2], 1), (sent[len(sent) // 2 :], ROWS - 6)):
        with running(watch(folder, CONFIG, broker.url(topic), once=False)) as live:
            wait_until(lambda: live.stats.connected)
            broker.publish_each(part)
            wait_until(lambda: live.stats.messages >= len(part))  # noqa: B023
            # In a backlog, rows wait a moment for the rest of it.
            wait_until(lambda: live.detector.index >= rows, seconds=20)  # noqa: B023
    return events_in(written(folder))


@services
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", GATEWAYS)
def test_mqtt(broker, tmp_path, name, seed):
    frame, sent = case(seed + 3, name, GATEWAYS)
    assert_as_run(over_mqtt(broker, tmp_path, "plant/#", sent), frame)


@services
@pytest.mark.parametrize("seed", range(2))
def test_sparkplug(broker, tmp_path, seed):
    frame, sent = record(rng := np.random.default_rng(seed)), []
    for number, scan in enumerate(scans(frame, rng)):
        payload = payload_class()(timestamp=TIMES["milliseconds"](scan[0][2]), seq=number % 256)
        for tag, value, time in scan:
            metric = payload.metrics.add(alias=list(frame).index(tag), float_value=value)
            metric.timestamp = TIMES["milliseconds"](time)
            if not number:
                metric.name, metric.datatype = f"Tank/{tag}".encode(), 9
        kind = "NDATA" if number else "NBIRTH"
        sent.append((f"spBv1.0/plant/{kind}/edge", payload.SerializeToString()))
    with running(watch(tmp_path, CONFIG, broker.url("spBv1.0/plant/#"), once=False)) as live:
        wait_until(lambda: live.stats.connected)
        broker.publish_each(sent)
        wait_until(lambda: live.stats.samples >= ROWS - 6)
    assert_as_run(events_in(written(tmp_path)), frame)


@services
@pytest.mark.parametrize("seed", range(2))
def test_opc_ua_subscription(tmp_path, seed):
    frame = record(rng := np.random.default_rng(seed))
    with OpcServer({"pump": 0.0, "level1": 99.0, "level2": 99.0}) as server:
        url = f"{server.url}?mode=subscribe"
        # The record is in the past, and must begin before our own clock makes a row.
        with running(watch(tmp_path, CONFIG, url, once=False)) as live:
            wait_until(lambda: live.stats.connected)
            for scan in scans(frame, rng):
                for tag, value, time in scan:
                    server.write(tag, float(value), time=time.tz_convert("UTC").to_pydatetime())
            wait_until(lambda: live.stats.samples >= ROWS - 6)
    assert_as_run(events_in(written(tmp_path)), frame)

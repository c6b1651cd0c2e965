"""The whole watch against a real broker and a real OPC UA server."""

import json
import multiprocessing
import random
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi_plugins.sources.mqtt import MqttSource
from tests.servers import Broker, OpcServer, certificate, program, source, wait_until
from tests.support import noise

pytestmark = [pytest.mark.services, pytest.mark.filterwarnings("ignore:.*use of fork")]

# Many alarms, each from a sum over several samples: one sample lost or doubled changes them.
CONFIG = {
    "signals": {"outputs": ["level", "flow"], "period": "0.1s"},
    "monitors": [
        {
            "residual": {"kind": "raw", "mean": [0, 0], "std": [1, 1]},
            "decision": {"kind": "chi2", "window": 5, "threshold": 12},
            "after_alarm": "restart",
        }
    ],
}
FORKS = multiprocessing.get_context("fork")


def rows(count, is_timed=True):
    made = [{"level": level, "flow": flow} for level, flow in noise(count, 2).round(1).tolist()]
    return [row | {"time": 1e9 + i / 10} for i, row in enumerate(made)] if is_timed else made


def watch(url, folder, **options):
    return fdi.Watch(CONFIG, url, state=folder / "state", events=folder / "events", **options)


@contextmanager
def running(watching):
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(watching.run)
        try:
            wait_until(lambda: watching.stats.connected or outcome.done())
            yield watching
        finally:
            watching.stop()
            outcome.result()


def events(folder):
    return [json.loads(line) for line in (folder / "events").read_text().split("\n")[:-1]]


def unbroken(broker, data, folder):
    with running(watch(broker.url("unbroken"), folder / "unbroken")) as watching:
        broker.publish("unbroken", data)
        wait_until(lambda: watching.stats.samples == len(data))
    return (folder / "unbroken" / "events").read_bytes()


@pytest.mark.parametrize("is_timed", [True, False])
def test_fifty_kills_lose_and_double_nothing(tmp_path, is_timed):
    data = [row | {"id": f"m{n}"} for n, row in enumerate(rows(50 * 100, is_timed))]
    dice = random.Random(0)
    (tmp_path / "unbroken").mkdir()
    with Broker(tmp_path) as broker:
        expected = unbroken(broker, data, tmp_path)  # which also warms this process up
        with running(watch(broker.url("plant"), tmp_path)):
            pass  # the broker keeps nothing for us until we have subscribed once
        for start in range(0, len(data), 100):
            broker.publish("plant", data[start : start + 100])
            # Each kill comes a random time after a random step, however slow the machine is.
            step = dice.choice([b"New connection", b"Sending PUBLISH", b"Received PUBACK"])
            child = FORKS.Process(target=watch(broker.url("plant"), tmp_path).run)
            with open(broker.folder / "log", "rb") as log:
                log.seek(0, 2)
                child.start()
                try:
                    wait_until(lambda step=step: any(step in line for line in log))
                    time.sleep(dice.uniform(0, 0.03))
                finally:
                    child.kill()
                    child.join()
            assert child.exitcode == -signal.SIGKILL
        with running(watch(broker.url("plant"), tmp_path)) as last:
            broker.publish("plant", [{"time": 1e9 - 1, "other": 0}])  # malformed: marks the end
            wait_until(lambda: last.stats.problems["malformed"])
    assert last.detector.index == len(data)
    *found, _end = (tmp_path / "events").read_bytes().splitlines(keepends=True)
    assert b"".join(found) == expected
    assert len(found) > 300


def test_a_broker_restart_loses_nothing_at_the_source_or_the_sink(tmp_path):
    data = rows(1000)
    (tmp_path / "unbroken").mkdir()
    with (
        Broker(tmp_path) as broker,
        closing(source(MqttSource, broker.url("alarms"), ("index",))) as reader,
    ):
        expected = unbroken(broker, data, tmp_path)
        reader.open(None)
        reader.close()
        with running(watch(broker.url("plant"), tmp_path, sinks=[broker.url("alarms")])) as live:
            broker.publish("plant", data[:600])
            broker.stop()
            wait_until(lambda: not live.stats.connected)
            broker.start()
            broker.publish("plant", data[600:])
            wait_until(lambda: live.stats.samples == len(data))
        reader.open({})
        indices = {}
        while messages := reader.read(0.5):
            indices |= dict.fromkeys(message.values["index"] for message in messages)
            reader.acknowledge([message.receipt for message in messages])
    assert live.stats.reconnections == 1
    assert (tmp_path / "events").read_bytes() == expected
    assert list(indices) == [event["index"] for event in events(tmp_path)]


def test_tags_on_their_own_topics_make_rows_and_bad_ones_are_reported(tmp_path):
    with Broker(tmp_path) as broker, running(watch(broker.url("plant/+"), tmp_path)) as live:
        broker.publish("plant/level", ["{", *({"time": t / 10, "value": 0} for t in range(3))])
        flow = [{"time": t / 10, "value": 0, "status": "bad" if t else "good"} for t in range(3)]
        broker.publish("plant/flow", [flow[0], *flow])
        wait_until(lambda: live.stats.samples == 3)
    assert live.stats.problems == {"malformed": 1, "redelivered": 1, "bad_status": 2}
    found = {(event["signal"], event["problem"]) for event in events(tmp_path)}
    assert found == {(None, "malformed"), ("flow", "bad_status"), ("flow", "missing")}


def test_tls_and_a_password_that_shows_nowhere(tmp_path, monkeypatch, capfd):
    password, folder = "s3same-of-the-plant", tmp_path / "watch"
    public, private = certificate(tmp_path, "broker")
    users = tmp_path / "users"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", users, "ann", password], check=True)
    folder.mkdir()
    (tmp_path / "tank.json").write_text(json.dumps(CONFIG))
    fdi.load(CONFIG).run(noise(50, 2))
    monkeypatch.setenv("FDI_MQTT_CA", str(public))
    monkeypatch.setenv("FDI_MQTT_USERNAME", "ann")
    printed = []

    @contextmanager
    def command(secret):
        monkeypatch.setenv("FDI_MQTT_PASSWORD", secret)
        url = broker.url("plant", "mqtts").replace("://", f"://ann:{secret}@")
        words = ["watch", tmp_path / "tank.json", url, "--sink", url.replace("/plant", "/alarms")]
        words += ["--state", folder / "state", "--events", folder / "events"]
        child = FORKS.Process(target=main, args=([str(word) for word in words],))
        child.start()
        try:
            yield
        finally:
            child.terminate()
            child.join()
        assert child.exitcode == 0

    def output():
        printed.extend(capfd.readouterr())
        return "".join(printed)

    settings = [f"certfile {public}", f"keyfile {private}", f"password_file {users}"]
    with Broker(tmp_path, *settings) as broker:
        with command(f"not-{password}"):
            wait_until(lambda: "refused the connection: Not authorized; trying again" in output())
        with command(password):
            wait_until(lambda: "SUBACK" in broker.log())
            login = {"username": "ann", "password": password}
            broker.publish("plant", rows(100), auth=login, tls={"ca_certs": str(public)})
            wait_until(lambda: "'alarms'" in broker.log())
    assert events(folder)[0]["type"] == "alarm"
    assert password not in output()
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert len(files) >= 2
    assert not any(password.encode() in path.read_bytes() for path in files)


def test_an_opc_ua_restart_makes_tags_silent_and_is_survived(tmp_path):
    def have(**fields):
        return [event for event in events(tmp_path) if fields.items() <= event.items()]

    with OpcServer({"level": 0.5, "flow": 0.5}) as server:
        with running(watch(server.url, tmp_path, silent_after="1s")) as live:
            wait_until(lambda: live.stats.samples >= 5)
            server.write("flow", 99.0, "BadSensorFailure")
            wait_until(lambda: have(problem="bad_status", signal="flow"))
            server.stop()
            wait_until(lambda: not live.stats.connected)
            wait_until(lambda: have(problem="silent", signal="level", index=live.stats.samples))
            assert not have(type="alarm")
            server.write("flow", 9.0)
            server.start()
            wait_until(lambda: have(type="alarm"))
        assert live.stats.reconnections == 1
        assert have(problem="missing", signal="level")  # no value was held across the outage
        with running(watch(server.url, tmp_path)) as again:
            wait_until(lambda: again.stats.samples)
    assert again.detector.index == live.detector.index + again.stats.samples
    numbers = [int(event["id"].split("-")[0]) for event in events(tmp_path)]
    assert numbers == list(range(1, len(numbers) + 1))


def test_an_opc_ua_subscription_holds_values_while_the_server_answers(tmp_path):
    def have(**fields):
        return [event for event in events(tmp_path) if fields.items() <= event.items()]

    with OpcServer({"level": 0.5, "flow": 0.5}) as server:
        options = {"silent_after": "1s", "max_delay": "0.3s", "reading": {"missing": -77}}
        with running(watch(f"{server.url}?mode=subscribe", tmp_path, **options)) as live:
            wait_until(lambda: live.stats.samples >= 15)
            assert not events(tmp_path)
            server.write("flow", -77.0)
            wait_until(lambda: have(problem="missing", signal="flow"))
            server.stop()
            wait_until(lambda: have(problem="silent", signal="level"))
            server.write("flow", 9.0)
            server.start()
            wait_until(lambda: have(type="alarm"))


def test_inspect_shows_what_arrives_and_leaves_no_session(tmp_path):
    (config := tmp_path / "tank.json").write_text(json.dumps(CONFIG))
    with Broker(tmp_path) as broker:
        sent = [("a/b", {"Time": "2024-03-14T06:00:00", "ADC": {"level": 2, "x": 3}}), ("a/c", "{")]
        broker.publish_each(sent, retain=True)
        words = ["inspect", broker.url("a/#"), "--seconds", "0.5", "--config", str(config)]
        lines = [
            " ".join(line.split()) for line in CliRunner().invoke(main, words).output.splitlines()
        ]
        assert " c1," in broker.log()  # Mosquitto's mark of a clean start
    assert "a/b ADC.level level 1 0 2 - 2024-03-14T06:00:00" in lines
    assert "a/b ADC.x - 1 0 3 - 2024-03-14T06:00:00" in lines
    assert "not heard: flow" in lines
    assert any(line.startswith("dropped 1 on 'a/c': '{' is not JSON") for line in lines)


def test_inspect_finds_a_servers_variables():
    with OpcServer({"level": 0.5, "flow": "ON"}) as server:
        ran = CliRunner().invoke(main, ["inspect", server.url, "--seconds", "1.5", "--json"])
    found = {each["field"]: each["value"] for each in json.loads(ran.stdout)["fields"]}
    assert found == {"ns=2;s=level": 0.5, "ns=2;s=flow": 1}

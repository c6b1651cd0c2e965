import sys
from contextlib import closing

import pytest

from fdi import ConfigError
from fdi_plugins.sources.mqtt import MqttSource
from tests.servers import Broker, certificate, free_port, source, take

services = pytest.mark.services


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as running:
        yield running


def subscribed(url, position=None):
    opened = source(MqttSource, url)
    opened.open(position)
    return closing(opened)


@services
@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize("payloads", [["1", "1", "1"], [{"time": t, "level": 1} for t in range(3)]])
def test_what_was_not_acknowledged_comes_again_with_its_key(broker, version, payloads):
    url = broker.url(f"plant/#?version={version}")
    with subscribed(url) as first:
        broker.publish("plant/level", payloads)
        before = take(first, 3)
        first.acknowledge([before[0].receipt])
    broker.publish("plant/level", ["1"])
    with subscribed(url, first.position()) as second:
        after = take(second, 3)
    assert [message.key for message in after[:2]] == [message.key for message in before[1:]]
    assert len({message.key for message in before + after}) == 4
    assert all(message.values["level"] == 1 for message in after)


@services
def test_bad_messages_are_marked_and_retained_ones_too(broker):
    broker.publish("plant/flow", ["9"], retain=True)
    with subscribed(broker.url("plant/+")) as opened:
        bad = ["{", b"\xff\xfe\xfd", "", "1" + " " * 2**20, {"value": 1, "status": "BadTimeout"}]
        broker.publish("plant/flow", [*bad, "2"])
        retained, *found, good = take(opened, 7)
    assert [message.problem for message in found] == ["malformed"] * 4 + ["bad_status"]
    assert (retained.values, retained.is_retained, good.is_retained) == ({"flow": 9}, True, False)
    assert good.values == {"flow": 2}


@services
def test_a_backlog_stays_at_the_broker(broker):
    with subscribed(broker.url("plant")) as opened:
        broker.publish("plant", [{"time": t, "level": 1} for t in range(300)])
        assert len(take(opened, 256)) == 256
        assert opened.read(0.1) == []


@services
def test_a_lost_session_is_reported(broker):
    with subscribed(broker.url("plant"), position={}) as opened:
        assert [message.problem for message in opened.read(0)] == ["session_lost"]


@services
def test_a_certificate_of_another_authority_is_refused(tmp_path, monkeypatch):
    public, private = certificate(tmp_path, "broker")
    monkeypatch.setenv("FDI_MQTT_CA", str(certificate(tmp_path, "other")[0]))
    with Broker(tmp_path, f"certfile {public}", f"keyfile {private}") as broker:
        refused = source(MqttSource, broker.url("plant", "mqtts"))
        with closing(refused), pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
            refused.open(None)


@services
def test_a_client_certificate_lets_us_in(tmp_path, monkeypatch):
    (public, private), ours = certificate(tmp_path, "broker"), certificate(tmp_path, "fdi")
    for name, path in zip(["CA", "CERT", "KEY"], [public, *ours], strict=True):
        monkeypatch.setenv(f"FDI_SITE_{name}", str(path))
    settings = [f"certfile {public}", f"keyfile {private}", f"cafile {ours[0]}"]
    settings += ["require_certificate true", "use_identity_as_username true"]
    with Broker(tmp_path, *settings) as broker, subscribed(broker.url("p?account=site", "mqtts")):
        assert "u'fdi'" in broker.log()


@services
@pytest.mark.parametrize(("topic", "cause"), [("", "no topic"), ("a/#/b", "the last one")])
def test_a_bad_topic_is_explained(topic, cause):
    pytest.importorskip("paho", reason="paho-mqtt is not installed")
    with pytest.raises(ConfigError, match=cause):
        source(MqttSource, f"mqtt://127.0.0.1:{free_port()}/{topic}")


def test_without_the_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "paho", None)
    with pytest.raises(ConfigError, match=r"fdi-framework\[mqtt\]"):
        source(MqttSource, f"mqtt://127.0.0.1:{free_port()}/plant")

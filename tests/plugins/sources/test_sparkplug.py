import math
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from fdi.contracts import Feed
from fdi_plugins.sources.mqtt import MqttSource
from fdi_plugins.sources.sparkplug import Sparkplug
from fdi_plugins.sources.sparkplug_payload import payload_class
from tests.servers import Broker, source, take, wait_until
from tests.watching import events_in, problems, running, watch, written

pytest.importorskip("google.protobuf", reason="protobuf is not installed")

# Encoded by pysparkplug 0.6.1. The birth has bdSeq 7, Tank/level 12.3 (Float, alias 1), Tank/flow
# -5 (Int16, alias 2), pump true and a text; the data have only aliases: 2 is -300, and 1 is null.
BIRTH = bytes.fromhex(
    "0880e088d2e33112120a0562645365711880e088d2e33120045807121c0a0a54616e6b2f6c6576656c10011880b3"
    "a6cde331200965cdcc4441121a0a0954616e6b2f666c6f7710021880e088d2e331200250fbff0312130a0470756d"
    "7010031880e088d2e331200b700112180a045369746510041880e088d2e331200c7a056e6f7274681800"
)
DATA = bytes.fromhex("08e8e788d2e331120d100218e8e788d2e33150d4fd03120b100118e8e788d2e33138011801")
DEATH = bytes.fromhex("120b0a05626453657120045807")
START = datetime(2024, 3, 14, tzinfo=UTC)


def host(saved=None):
    feed = Feed("tank", ("level", "flow", "pump"), 1.0, "identity", once=False, lines=None)
    return Sparkplug(feed, saved or {})


def send(to, kind, payload, was_queued=False):
    return to.parse(f"spBv1.0/plant/{kind}/edge", payload, was_queued=was_queued)


def test_births_data_and_deaths():
    birth, data = send(own := host(), "NBIRTH", BIRTH), send(own, "NDATA", DATA)
    assert (birth.values, birth.time) == ({"level": 12.3, "flow": -5, "pump": 1}, START)
    assert (data.values["flow"], data.time) == (-300, START + timedelta(seconds=1))
    assert math.isnan(data.values["level"])
    assert send(own, "NDEATH", DEATH[:-1] + b"\x06").problem == "ignored"  # of an earlier life
    assert own.is_alive
    death = send(own, "NDEATH", DEATH)
    assert (set(death.values), death.problem) == (set(birth.values), "bad_status")
    assert not own.is_alive
    assert not list(own.rebirth_requests())


@pytest.mark.parametrize(
    ("seq", "was_queued", "is_read"), [(1, False, True), (9, True, True), (9, False, False)]
)
def test_aliases_outlast_a_restart_unless_a_birth_may_have_been_missed(seq, was_queued, is_read):
    send(first := host(), "NBIRTH", BIRTH)
    message = send(second := host(first.save()), "NDATA", DATA[:-1] + bytes([seq]), was_queued)
    assert (message.values.get("flow") == -300) == is_read
    assert is_read or "birth" in message.reason
    assert [topic for topic, _ in second.rebirth_requests()] == ["spBv1.0/plant/NCMD/edge"]


def test_templates_and_quality():
    payload = payload_class()(timestamp=1710374400000)
    members = payload.metrics.add(name=b"Tank").template_value.metrics
    members.add(name=b"level", double_value=1.5)
    stale = members.add(name=b"flow", double_value=2.5).properties
    stale.keys.append(b"Quality")
    stale.values.add(int_value=500)
    message = host().parse(
        "spBv1.0/plant/DBIRTH/edge/a", payload.SerializeToString(), was_queued=False
    )
    assert [(m.values, m.problem) for m in (message, *message.more)] == [
        ({"level": 1.5}, None),
        ({"flow": 2.5}, "bad_status"),
    ]


def test_any_bytes_give_a_message():
    rng, own, found = np.random.default_rng(0), host(), set()
    for _ in range(2000):
        kind, payload = [("NBIRTH", BIRTH), ("NDATA", DATA), ("NDEATH", DEATH)][rng.integers(3)]
        payload = bytearray(payload)
        payload[rng.integers(len(payload))] = rng.integers(256)
        message = send(own, kind, bytes(payload))
        found |= {part.problem for part in (message, *message.more)}
    assert found == {None, "malformed", "ignored", "bad_status", "ambiguous", "sequence_gap"}


@pytest.mark.services
def test_a_watch_asks_for_a_birth_holds_values_and_ends_them_at_a_death(tmp_path):
    config = {
        "signals": {"outputs": ["level", "flow"], "period": "50ms"},
        "monitors": [{"decision": {"kind": "chi2", "threshold": 1e9}}],
    }
    with Broker(tmp_path) as broker, closing(source(MqttSource, broker.url("+/+/NCMD/#"))) as edge:
        edge.open(None)
        options = {"once": False, "max_delay": "0.2s", "silent_after": "1s"}
        with running(watch(tmp_path, config, broker.url("spBv1.0/#"), **options)) as live:
            wait_until(lambda: live.stats.connected)
            broker.publish("spBv1.0/plant/NDATA/edge", [DATA], qos=0)
            assert take(edge, 1)[0].topic == "spBv1.0/plant/NCMD/edge"
            broker.publish("spBv1.0/plant/NBIRTH/edge", [BIRTH], qos=0)
            wait_until(lambda: live.stats.samples > 30)
            assert [found[2] for found in problems(tmp_path)] == ["malformed"]
            broker.publish("spBv1.0/plant/NDEATH/edge", [DEATH])
            wait_until(lambda: b"silent" in written(tmp_path))
    assert {e["problem"] for e in events_in(written(tmp_path))} >= {"bad_status", "missing"}


def test_a_devices_new_birth_ends_its_aliases_and_history_is_left_out():
    def device(kind, seq, **metric):
        payload = payload_class()(timestamp=1710374400000, seq=seq)
        payload.metrics.add(alias=1, double_value=5, **metric)
        return own.parse(
            f"spBv1.0/plant/{kind}/edge/a", payload.SerializeToString(), was_queued=False
        )

    send(own := host(), "NBIRTH", BIRTH)
    assert device("DBIRTH", 1, name=b"pump").values == {"pump": 5}
    assert device("DDATA", 2, is_historical=True).problem == "ignored"
    assert device("DDATA", 7).more[-1].problem == "sequence_gap"
    device("DBIRTH", 8, name=b"speed")
    assert device("DDATA", 9).problem == "ignored"

"""Payloads as gateways send them. The shapes are those in their makers' manuals."""

import json
import math
import random
from datetime import UTC, datetime

import numpy as np
import pytest

from fdi import DetectorConfig
from fdi.io.messages import Messages
from fdi.io.options import Rules

NOON = datetime(2024, 3, 14, 12, tzinfo=UTC)
LOCAL, SECONDS = NOON.replace(tzinfo=None), 1710417600


def parser(signals=("level", "flow"), reading=None, **options):
    config = DetectorConfig.parse({"signals": {"outputs": signals}, "reading": reading})
    return Messages(Rules.of(options, config))


def read(payload, topic="plant", using=None, **options):
    """Each reading's signal, time and value, which is None if it is missing."""
    payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
    message = (using or parser(**options)).parse(payload, topic)
    return {
        (name, part.time, None if part.problem or math.isnan(value) else value)
        for part in (message, *message.more)
        for name, value in part.values.items()
    } or message.problem


@pytest.mark.parametrize(
    ("topic", "payload", "time"),
    [
        (
            "t",
            {"name": "tank", "tags": {"a": "b"}, "timestamp": SECONDS, "fields": {"level": 2}},
            NOON,
        ),
        ("t", {"name": "level", "timestamp": SECONDS * 10**9, "fields": {"value": 2}}, NOON),
        ("t", {"metrics": [{"name": "tank", "timestamp": SECONDS, "fields": {"level": 2}}]}, NOON),
        (
            "t",
            {
                "timestamp": 1,
                "values": [{"id": "C.D.level", "v": 2, "q": True, "t": SECONDS * 1000}],
            },
            NOON,
        ),
        ("tele/tank/SENSOR", {"Time": "2024-03-14T12:00:00", "ANALOG": {"Level": 2}}, LOCAL),
        (
            "zigbee2mqtt/tank",
            {"level": 2, "battery_level": 9, "elapsed": 5, "update": {"state": "idle"}},
            None,
        ),
        (
            "t",
            [{"tag": "level", "value": "2", "ts": str(SECONDS)}, {"tag": "other", "value": 3}],
            NOON,
        ),
        (
            "t",
            {"date": "14.03.2024", "time": "12:00:00", "level": {"value": 2, "unit": "m"}},
            LOCAL,
        ),
        ("t", {"level": 2, "limits": {"level": 5}, "time": "14-Mar-2024 1:00 PM CET"}, NOON),
        ("plant/level", {"id": "sensor-17", "value": 2, "SourceTimestamp": SECONDS}, NOON),
        ("ha", {"entity_id": "sensor.level", "state": "2", "last_updated": NOON.isoformat()}, NOON),
        (
            "p/level",
            {"value": {"dataType": "Double", "value": 2}, "statusCode": {"value": 0}},
            None,
        ),
        ("plant/level/value", "2,0", None),
        ("plant/Level", "2".encode("utf-16"), None),
    ],
)
def test_shapes(topic, payload, time):
    assert read(payload, topic) == {("level", time, 2)}


def test_a_name_may_be_made_of_the_topic_the_tags_and_the_field():
    signals = ("kitchen_temperature", "oven.K1", "K2/oven")
    found = read({"temperature": 21}, "zigbee2mqtt/kitchen", signals=signals)
    assert found == {("kitchen_temperature", None, 21)}
    for unit, signal in (("K1", "oven.K1"), ("K2", "K2/oven")):
        assert read({"tags": {"unit": unit}, "fields": {"oven": 1}}, signals=signals) == {
            (signal, None, 1)
        }


@pytest.mark.parametrize(
    ("signals", "field", "topic", "signal"),
    [
        (("tank1_level", "tank11_level"), "", "tank/1/level", "tank1_level"),
        (("T11",), "Line.1.T1", "", None),
        (("line1_tank2_level",), "", "line/2/tank/1/level", None),
    ],
)
def test_a_name_uses_each_word_once_and_numbers_in_their_places(signals, field, topic, signal):
    match = Rules(expected=signals).matcher.match(field, topic)
    assert (match and match.signal) == signal


def test_a_device_does_not_name_its_other_readings():
    assert read({"device": "flow", "name": "bearing", "value": 70}) == "ignored"
    assert (
        read({"LT": {"State": 1}}, using=parser(reading={"signals": {"level": "LT.PV"}}))
        == "malformed"
    )


def test_a_signal_may_have_a_name_that_is_usually_a_role():
    assert read({"t": 21.5, "v": 230}, signals=("t", "v")) == {("t", None, 21.5), ("v", None, 230)}
    assert read({"value": 1, "flow": 2}) == {("flow", None, 2)}


def test_the_config_maps_the_rest():
    names = {"level": {"topic": "tele/+/SENSOR", "field": "ANALOG.A0"}, "flow": {"topic": "ft/101"}}
    using = parser(reading={"signals": names})
    assert read({"ANALOG": {"A0": 2, "A1": 3}}, "tele/tank/SENSOR", using) == {("level", None, 2)}
    assert read("4", "ft/101", using) == {("flow", None, 4)}
    assert read({"ANALOG": {"A0": 2}, "level": 1}, "elsewhere", using) == "malformed"


def test_devices_that_fit_one_signal_are_not_mixed():
    using, found = parser(), []
    for _ in range(5):
        saved, using = json.loads(json.dumps(using.save())), parser()
        using.load(saved)
        for value, topic in enumerate(["z/north", "z/east", "z/south"]):
            message = using.parse(json.dumps({"level": value}), topic)
            found += [(m.problem, m.values["level"]) for m in (message, *message.more)]
    assert [value for problem, value in found[3:] if not problem] == [0] * 4
    assert found[-1][0] == "ambiguous"
    assert "'z/north level' and 'z/south level'" in message.reason


def used(sent, is_timed):
    """For each (id, number) sent, whether it is read. The parser is restored before each."""
    saved = None
    for name, number in sent:
        (using := parser()).load(saved)
        payload = {"id": name, "level": number} | ({"time": 1e9 + number} if is_timed else {})
        yield using.parse(json.dumps(payload), "plant").problem is None
        saved = json.loads(json.dumps(using.save()))


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize("devices", [2, 3, 50])
def test_a_round_of_any_number_of_devices_is_mixed_only_once(devices, is_timed):
    sent = [(f"pump{n % devices}", n) for n in range(5 * devices)]
    later = list(zip(sent, used(sent, is_timed), strict=True))[devices:]
    assert [name for (name, _), is_used in later if is_used] == ["pump0"] * 4


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_messages_own_id_is_no_device_however_it_is_redelivered(seed, is_timed):
    dice, numbers = random.Random(seed), []
    for number in range(60):
        numbers.append(number)
        while dice.random() < 0.2:
            numbers += range(max(number - dice.choice([0, 1, 5, 30]), 0), number + 1)
    found = list(used([(f"m{n}", n) for n in numbers], is_timed))
    assert all(found[numbers.index(number)] for number in range(60))
    assert all(found) or not is_timed


def test_a_redelivery_does_not_undo_a_move_to_another_device():
    old, new = [("old", 1), ("old", 2)], [("new", 3), ("new", 4)]
    assert all(used([*old, *new, *old, *new, ("new", 5)], is_timed=True))


@pytest.mark.parametrize(
    ("quality", "is_good"),
    [
        (216, True),
        (None, True),
        (True, True),
        ("Good_Clamped", True),
        (False, False),
        (0, False),
        ("Uncertain", False),
    ],
)
def test_quality(quality, is_good):
    using = parser()
    read({"value": 1, "quality": 192}, "level", using)
    found = read({"value": 2, "quality": quality}, "level", using)
    assert found == {("level", None, 2 if is_good else None)}


def test_a_rows_status_and_words():
    failed = {"value": {"value": 2}, "statusCode": {"value": 0x808C0000}}
    assert read(failed, "level") == {("level", None, None)}
    assert read({"level": 2, "quality": "bad"}) == {("level", None, None)}
    assert read({"level": 2, "status": "Alarm"}) == {("level", None, 2)}
    assert read("ON", "level") == {("level", None, 1)}
    assert read("I/O Timeout", "level") == {("level", None, None)}


@pytest.mark.parametrize(
    ("options", "payload", "time", "value"),
    [
        ({"missing": [-9999]}, {"level": -9999}, None, None),
        ({"good_quality": ["A"]}, {"tag": "level", "value": 2, "quality": "Good"}, None, None),
        ({"time_unit": "min"}, {"time": SECONDS // 60, "level": 2}, NOON, 2),
        ({"time_column": "meta.at"}, {"time": 1, "meta": {"at": SECONDS}, "level": 2}, NOON, 2),
        ({"time_column": "none"}, {"time": "never", "level": 2}, None, 2),
        ({"tag_column": "what"}, {"what": "level", "name": "flow", "value": 2}, None, 2),
        ({"day_first": False}, {"time": "03/04/2024 12:00", "level": 2}, LOCAL.replace(day=4), 2),
        ({"decimal": ","}, {"level": "1.002"}, None, 1002),
    ],
)
def test_reading_options(options, payload, time, value):
    assert read(payload, **options) == {("level", time, value)}


def test_a_doubtful_date_names_its_option():
    assert "--day-first" in parser().parse('{"time": "03/04/2024 12:00", "level": 2}').reason


def test_other_peoples_topics_are_no_mistake():
    for payload in ("Online", '{"state": "online"}', "7"):
        assert parser().parse(payload, "tele/x/LWT", is_ours=False).problem == "ignored"


_KEYS = [
    "time",
    "t",
    "tag",
    "id",
    "value",
    "v",
    "q",
    "quality",
    "level",
    "flow",
    "tags",
    "fields",
    "date",
    "",
]
_LEAVES = [
    None,
    True,
    0,
    -1,
    1e308,
    10**400,
    math.nan,
    math.inf,
    SECONDS,
    "level",
    "",
    "ON",
    "²",
    "\ud800",
]
_LEAVES += [
    "2024-03-14T12:00+23:59",
    "0001-01-01",
    "03/04/24 25:00 CST",
    "12:00",
    "99999999",
    "1,234",
]


def document(rng, depth=0):
    kind = rng.integers(3) if depth < 4 else 0
    if depth and not kind:
        return _LEAVES[rng.integers(len(_LEAVES))]
    if kind == 1:
        return [document(rng, depth + 1) for _ in range(rng.integers(3))]
    return {
        str(key): document(rng, depth + 1 + 3 * rng.integers(2)) for key in rng.choice(_KEYS, 4)
    }


def damaged_payloads(rng, count):
    for _ in range(count):
        payload = bytearray(json.dumps(document(rng)).encode())
        if rng.random() < 0.2:
            payload[rng.integers(len(payload))] = rng.integers(256)
        yield str(rng.choice(["plant", "plant/level", "\0", "a/./"])), bytes(payload)


@pytest.mark.parametrize(
    "options", [{}, {"time_unit": "excel", "timezone": "Europe/Berlin"}, {"signals": ()}]
)
def test_any_payload_gives_a_message(options):
    using, rng = parser(**options), np.random.default_rng(0)
    found = [using.parse(payload, topic) for topic, payload in damaged_payloads(rng, 1500)]
    assert {message.problem for message in found} >= {None, "malformed"}
    assert (
        using.parse("[" * 10**6).problem
        == using.parse('[{"a":' * 99 + "1" + "}]" * 99).problem
        == "malformed"
    )

"""Sparkplug B: births give names and aliases, data only what changed, and deaths end it."""

import re
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from fdi.contracts import Feed, Message, Reading
from fdi_plugins.links.single_precision import as_written
from fdi_plugins.sources.sparkplug_payload import payload_class

NAMESPACE = "spBv1.0/"
_TOPIC = re.compile(r"spBv1\.0/([^/]+)/[ND](BIRTH|DATA|DEATH)/([^/]+)(?:/([^/]+))?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_MILLISECOND = 8 * 10**12
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype
_BOOLEAN = 11
_VALUES = ("int_value", "long_value", "float_value", "double_value", "boolean_value")
_GOOD = range(192, 256)
_SECONDS_BETWEEN_REQUESTS = 30.0
_MOST_NODES = 10_000


@dataclass
class _Node:
    """An edge node. Only the metrics that are signals are kept."""

    aliases: dict[str, dict[str, str]] = field(default_factory=dict)
    datatypes: dict[str, dict[str, int]] = field(default_factory=dict)
    """By device, where "" is the node itself; then by alias, or by metric."""
    is_born: bool = False
    session: int | None = None
    seq: int | None = None

    def forget(self, device: str) -> list[str]:
        """Gives the metrics that it had."""
        self.aliases.pop(device, None)
        return list(self.datatypes.pop(device, {}))


class Sparkplug:
    def __init__(self, feed: Feed, saved: dict[str, Any]) -> None:
        self._parser = feed.messages
        self._nodes = {name: _Node(**node) for name, node in saved.items()}
        self._unheard = set(self._nodes)  # since we connected
        self._doubted = set(self._nodes)
        self._asked: dict[str, float] = {}

    def save(self) -> dict[str, Any]:
        return {name: asdict(node) for name, node in self._nodes.items() if node.datatypes}

    @property
    def is_alive(self) -> bool:
        return any(n.datatypes for name, n in self._nodes.items() if name not in self._unheard)

    def rebirth_requests(self) -> Iterator[tuple[str, bytes]]:
        """The topic and payload that ask each node whose state is in doubt to tell it all again."""
        for name in list(self._doubted):
            if time.monotonic() > self._asked.get(name, 0):
                self._doubted.remove(name)
                self._asked[name] = time.monotonic() + _SECONDS_BETWEEN_REQUESTS
                payload = payload_class()(timestamp=time.time_ns() // 10**6)
                payload.metrics.add(
                    name=b"Node Control/Rebirth", datatype=_BOOLEAN, boolean_value=True
                )
                yield NAMESPACE + name.replace("/", "/NCMD/"), payload.SerializeToString()

    def parse(self, topic: str, content: bytes, *, was_queued: bool) -> Message:
        """With `was_queued`, the broker would have kept for us any birth that came before it."""
        try:
            from google.protobuf.message import DecodeError
        except ImportError:
            reason = "Sparkplug B needs protobuf: pip install 'fdi-framework[mqtt]'"
            return Message(problem="malformed", topic=topic, reason=reason)
        if not (parts := _TOPIC.fullmatch(topic)):
            return Message(problem="ignored", topic=topic, reason="it is no birth, data or death")
        try:
            payload = payload_class().FromString(content)
        except DecodeError:
            return Message(problem="malformed", topic=topic, reason="it is not Sparkplug B")
        name, kind, device = f"{parts[1]}/{parts[3]}", parts[2], parts[4] or ""
        if name not in self._nodes and len(self._nodes) >= _MOST_NODES:
            return Message(problem="ignored", topic=topic, reason="there are too many edge nodes")
        sent = _time(payload.timestamp)
        if kind == "DEATH":
            return self._death(name, device, payload, sent if device else None)
        seq = self._nodes[name].seq if name in self._nodes else None
        node = self._follow(
            name, payload, is_birth=kind == "BIRTH" and not device, was_queued=was_queued
        )
        if kind == "BIRTH":
            node.forget(device)
        where, readings, are_all_named = _data_topic(name, device), [], True
        for label, metric in _metrics(payload.metrics, node.aliases.setdefault(device, {})):
            are_all_named &= bool(label) or node.is_born
            if not label or metric.is_historical or not self._parser.wants(label, where):
                continue
            if metric.HasField("alias"):
                node.aliases[device][str(metric.alias)] = label
            known = node.datatypes.setdefault(device, {})
            known[label] = metric.datatype or known.get(label, 0)
            # In a birth, a metric's own time is when it last changed.
            moment = sent if kind == "BIRTH" and sent else _time(metric.timestamp) or sent
            readings.append(Reading(label, _value(metric, known[label]), moment, _quality(metric)))
        if not (readings or are_all_named):
            reason = "it has only aliases, and the birth that names them has not been seen"
            return Message(problem="malformed", topic=topic, reason=reason)
        message = replace(self._parser.take(readings, where), is_change=True)
        if (device or kind == "DATA") and node.datatypes and _has_gap(seq, node.seq):
            reason = f"number {node.seq} follows {seq}, so changes may have been lost"
            gap = Message(problem="sequence_gap", topic=where, reason=reason)
            return replace(message, more=(*message.more, gap))
        return message

    def _follow(self, name: str, payload: Any, *, is_birth: bool, was_queued: bool) -> _Node:
        """The node, once this message's place in its sequence has been checked."""
        node = self._nodes.setdefault(name, _Node())
        seq = payload.seq if payload.HasField("seq") else None
        has_gap = _has_gap(node.seq, seq)
        if is_birth:
            node = self._nodes[name] = _Node(is_born=True, session=_session(payload))
            self._doubted.discard(name)
        elif has_gap and name in self._unheard and not was_queued:
            node = self._nodes[name] = _Node()  # it may have been born again, with other aliases
        if not node.is_born or (has_gap and not is_birth and node.datatypes):
            self._doubted.add(name)
        self._unheard.discard(name)
        node.seq = seq
        return node

    def _death(self, name: str, device: str, payload: Any, moment: datetime | None) -> Message:
        node = self._nodes.get(name, _Node())
        if device and payload.HasField("seq"):
            node.seq = payload.seq
        # A node's will may come after its next birth.
        is_stale = not device and len({node.session, _session(payload)} - {None}) > 1
        dead = [] if is_stale else [device] if device else list(node.datatypes)
        messages = []
        for each in dead:
            readings = [Reading(label, None, moment, "bad") for label in node.forget(each)]
            messages += [self._parser.take(readings, _data_topic(name, each))] if readings else []
        if not (device or is_stale):
            self._nodes.pop(name, None)
        if not messages:
            topic = _data_topic(name, device)
            return Message(problem="ignored", topic=topic, reason="it ends no signal")
        return replace(messages[0], more=tuple(messages[1:]))


def _has_gap(before: int | None, seq: int | None) -> bool:
    """A node that leaves its number at rest has none."""
    return before is not None and seq is not None and (seq - before) % 256 > 1


def _data_topic(node: str, device: str) -> str:
    """Births and deaths count as if they came on it, so that one topic stands for the device."""
    topic = NAMESPACE + node.replace("/", "/DDATA/" if device else "/NDATA/")
    return f"{topic}/{device}" if device else topic


def _metrics(metrics: Any, aliases: dict[str, str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each with its name, or "" for an alias that is unknown. A template is like a folder."""
    for metric in metrics:
        alias = str(metric.alias) if metric.HasField("alias") else ""
        name = metric.name.decode(errors="replace")
        label = prefix + name if name else aliases.get(alias, "")
        if not metric.HasField("template_value"):
            yield label, metric
        elif label and not metric.template_value.is_definition:
            if alias:
                aliases[alias] = label
            yield from _metrics(metric.template_value.metrics, aliases, f"{label}/")


def _value(metric: Any, datatype: int) -> object:
    kind = next((kind for kind in _VALUES if metric.HasField(kind)), None)
    if metric.is_null or kind is None:
        return None if metric.is_null else metric.string_value.decode(errors="replace")
    value = getattr(metric, kind)
    if isinstance(value, int) and (bits := _SIGNED_BITS.get(datatype)):  # sent as unsigned
        return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    return as_written(value) if kind == "float_value" else value


def _quality(metric: Any) -> str | None:
    for key, value in zip(metric.properties.keys, metric.properties.values, strict=False):
        if key.lower() == b"quality":
            code = value.int_value or value.long_value
            return str(code) if code in _GOOD else f"bad ({code})"
    return None


def _session(payload: Any) -> int | None:
    numbers = (m.long_value or m.int_value for m in payload.metrics if m.name == b"bdSeq")
    return next(numbers, None)


def _time(milliseconds: int) -> datetime | None:
    is_valid = 0 < milliseconds < _LAST_MILLISECOND
    return _EPOCH + timedelta(milliseconds=milliseconds) if is_valid else None

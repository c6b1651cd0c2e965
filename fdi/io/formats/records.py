"""The readings in a JSON document, known by its structure and not by who made it."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from fdi._util.names import folded, spelling
from fdi.errors import DataError
from fdi.io.layout.names import TAG, VALUE, is_time_name
from fdi.io.options import NO_COLUMN, Rules
from fdi.io.values.quality import QUALITY

DEEPEST_RECORD = 20
_PLAIN_TIMES = ("time", "timestamp", "ts")
_DEVICE = re.compile(r"(device|asset|node|unit|machine|host)(id|name)?")
_ABOUT = re.compile(rf"{_DEVICE.pattern}|measurement|type|field")
_OTHER_TIMES = re.compile(r".*timestamp|last(seen|changed|updated|reported)")
_OTHER_TAGS = ("id", "metric", "key", "entityid", "topic")
_VALUE_BESIDE = {"entity_id": "state", "topic": "payload"}  # Home Assistant, and Node-RED
_LABELS = ("tags", "labels")
_ENVELOPES = ("value", "fields", "payload", "data", "d")
_SMALLEST_EPOCH = 1e9


class Field(NamedTuple):
    names: tuple[str, ...]
    """What it may go by, the likeliest first. "" stands for the topic."""
    value: object


class Group(NamedTuple):
    """One reading, or the fields of a row, with the time and quality that they share."""

    fields: list[Field]
    is_row: bool
    time: object = None
    quality: str | None = None
    context: tuple[str, ...] = ()
    """Words that say where it is from, such as a device's name."""
    quantities: tuple[str, ...] = ()
    """Those of them that may name a reading."""
    asset: str = ""


class _Place(NamedTuple):
    is_named: bool
    """Whether the topic is a signal's."""
    path: str = ""
    depth: int = 1
    is_whole: bool = True
    """Whether it is all that the document holds, so that the topic may be its name."""

    def within(self, key: str) -> "_Place":
        path = f"{self.path}.{key}" if self.path else key
        return _Place(self.is_named, path, self.depth + 1, self.is_whole and key in _ENVELOPES)


class Records:
    """An object with a `value` is one reading; any other is a row, whose nested fields have dotted
    names. Objects in lists are read likewise, and have their parent's time unless they give one.
    """

    def __init__(self, options: Rules) -> None:
        self._options = options
        self._signals = set(map(spelling, options.expected))
        self._role = lru_cache(4096)(self._role_of)

    def groups(self, document: object, topic: str = "") -> list[Group]:
        if not isinstance(document, dict | list):
            return [Group([Field(("",), document)], is_row=False)]
        is_named = bool(topic) and self._options.matcher.match("", topic) is not None
        groups = self._walk(document, _Place(is_named), Group([], is_row=True))
        return [group for group in groups if group.fields]

    def _walk(self, node: Any, place: _Place, parent: Group) -> Iterator[Group]:
        if place.depth > DEEPEST_RECORD:
            raise DataError(f"it is nested more than {DEEPEST_RECORD} deep")
        if isinstance(node, list):
            is_whole = place.is_whole and len(node) == 1
            inside = place._replace(depth=place.depth + 1, is_whole=is_whole)
            for item in node:
                yield from self._walk(item, inside, parent) if isinstance(item, dict) else ()
            return
        keys = self._keys(node, place.is_named)
        time, code = self._time(node, keys), node.get(keys.get("quality"))
        codes = [key for key in node if self._role(key) == "quality" and _is_a_code(node[key])]
        code = next((node[key].get("name", node[key]["value"]) for key in codes), code)
        by = self._options.by
        holders = (node, *(node[key] for key in _LABELS if isinstance(node.get(key), dict)))
        asset = next((str(own[by]) for own in holders if own.get(by) is not None), parent.asset)
        labels = (node[key].items() for key in _LABELS if isinstance(node.get(key), dict))
        named = (item for item in node.items() if self._role(item[0]) in ("tag", "about"))
        about = [(key, word) for key, word in chain(named, *labels) if isinstance(word, str)]
        own = Group(
            fields=[],
            asset=asset,
            is_row="value" not in keys,
            time=parent.time if time is None else time,
            quality=parent.quality if code is None else str(code),
            context=(*parent.context, *(word for _, word in about)),
            quantities=(
                *parent.quantities,
                *(w for k, w in about if not _DEVICE.fullmatch(folded(k))),
            ),
        )
        if own.is_row:
            for key, value in node.items():
                if not isinstance(value, dict | list) and key not in keys.values():
                    own.fields.append(Field((place.within(key).path,), value))
                elif isinstance(value, dict | list) and key not in codes:
                    yield from self._walk(value, place.within(key), own)
        else:
            own.fields.append(
                Field(self._names(node, keys, place, own.quantities), node[keys["value"]])
            )
        yield own

    def _keys(self, node: dict[str, Any], is_named: bool) -> dict[str, str]:
        """The key that has each role. One that is a signal has none, as a rule."""
        keys: dict[str, str] = {}
        plain = [key for key, value in node.items() if not isinstance(value, dict | list)]
        for key in sorted(plain, key=self._precedence):
            if (role := self._role(key)) and role != "about":
                keys.setdefault(role, key)
        if (partner := _VALUE_BESIDE.get(keys.get("tag", ""))) in plain:
            keys.setdefault("value", str(partner))
        signals = {key for key in plain if spelling(key) in self._signals}
        own = {role: key for role, key in keys.items() if key not in signals}
        has_tag = isinstance(node.get(keys.get("tag", "")), str)
        if "value" in keys and (is_named or has_tag) and signals <= {keys["value"]}:
            return own | {"value": keys["value"]}
        if signals and keys.get("tag") != "tag":
            own.pop("value", None)
        return own

    def _precedence(self, key: str) -> tuple[bool, bool]:
        named = (self._options.either("time_column"), self._options.either("tag_column"))
        return key not in named, key.casefold() not in (
            *_PLAIN_TIMES,
            "last_updated",
            "tag",
            "value",
            "quality",
        )

    def _role_of(self, key: str) -> str | None:
        name, options = folded(key), self._options
        time, tag = options.either("time_column"), options.either("tag_column")
        if key == options.by:
            return "about"
        if name == folded(time or "?") or is_time_name(key) or _OTHER_TIMES.fullmatch(name):
            return "time"
        if name == folded(tag or "?") or TAG.fullmatch(name) or name in _OTHER_TAGS:
            return "about" if tag == NO_COLUMN else "tag"
        if VALUE.fullmatch(name) or key == "v":
            return "value"
        if QUALITY.fullmatch(name) or key == "q":
            return "quality"
        return "about" if _ABOUT.fullmatch(name) else None

    def _time(self, node: dict[str, Any], keys: dict[str, str]) -> object:
        named = self._options.either("time_column")
        if self._options.time_column == NO_COLUMN:
            return None
        found: Any = node
        for part in named.split(".") if named and named not in node else [named]:
            found = found.get(part) if isinstance(found, dict) else None
        if found is not None:
            return found
        key = keys.get("time", "")
        time = node.get(key)
        days = (node[k] for k in node if folded(k) in ("date", "datum") and k != key)
        if isinstance(time, str) and re.match(r"\d\d?:", time):
            return f"{next(days, '')} {time}"
        # Under a name such as "t" or "elapsed", a small number is something else.
        is_small = isinstance(time, int | float) and time < _SMALLEST_EPOCH
        is_plain = key.casefold() in _PLAIN_TIMES or folded(key) == folded(named or "?")
        return None if is_small and not (is_plain or self._options.time_unit) else time

    def _names(
        self, node: dict[str, Any], keys: dict[str, str], place: _Place, context: tuple[str, ...]
    ) -> tuple[str, ...]:
        key = keys.get("tag")
        tag = node.get(key) if key else None
        if tag is None:
            return ("" if place.is_whole else place.path, *context)
        own = (str(tag), f"{place.path}.{tag}") if place.path else (str(tag),)
        # An "id" or a "name" may be the device's, with the quantity's name elsewhere.
        may_be_elsewhere = place.is_whole and key not in ("tag", self._options.tag_column)
        return (*own, "", *context) if may_be_elsewhere else own


def _is_a_code(value: object) -> bool:
    """As OPC UA's status is written in JSON."""
    return (
        isinstance(value, dict)
        and "value" in value
        and set(value) <= {"name", "value", "description"}
    )

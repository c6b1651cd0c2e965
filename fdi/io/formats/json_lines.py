"""JSON Lines as the rows of a table."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from fdi.errors import DataError
from fdi.io.formats.records import DEEPEST_RECORD, Records
from fdi.io.options import Rules

_LIST = "a list"


class JsonLines:
    def __init__(self, options: Rules) -> None:
        self._records = Records(options)

    def rows(self, line: str) -> list[dict[str, Any]] | None:
        """One with dotted names, or one for each reading in its lists. None if it is no object."""
        try:
            record = json.loads(line.rstrip().removesuffix(","))
        except ValueError:
            return None
        except RecursionError:
            raise _too_deep() from None
        if not isinstance(record, dict):
            return None
        row = dict(_flattened(record, "", 1))
        groups = self._records.groups(record) if _LIST in row.values() else []
        if all(group.is_row for group in groups):
            return [row]
        return [
            {
                "time": group.time,
                "tag": field.names[0],
                "value": field.value,
                "quality": group.quality,
            }
            for group in groups
            for field in group.fields
            if not group.is_row
        ]

    def keys(self, lines: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(key for row in self._readable(lines) for key in row))

    def cells(self, lines: Iterable[str], keys: list[str]) -> list[list[str]]:
        rows = ([row.get(key) for key in keys] for row in self._readable(lines))
        return [["nan" if cell is None else str(cell) for cell in row] for row in rows]

    def _readable(self, lines: Iterable[str]) -> Iterator[dict[str, Any]]:
        for line in lines:
            with suppress(DataError):
                yield from self.rows(line) or ()


def _flattened(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > DEEPEST_RECORD:
        raise _too_deep()
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, _LIST if isinstance(value, list) else value


def _too_deep() -> DataError:
    return DataError(f"it is nested more than {DEEPEST_RECORD} deep")

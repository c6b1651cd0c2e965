"""The recent rows and events of one asset, from the state folder."""

from datetime import datetime
from typing import Any, NamedTuple

import pandas as pd

from fdi.contracts.source import RowBlock
from fdi.events import Event, event_from
from fdi.live.checkpoint import Saved

Row = tuple[list[float], datetime | None]


class Stretch(NamedTuple):
    """What one detector saw without a break."""

    config: str | None
    first: int
    frame: pd.DataFrame
    events: list[Event]


def as_json(rows: list[Row | RowBlock], most: int) -> list[Any]:
    """The last `most` of them."""
    kept: list[Row] = []
    for own in reversed(rows):
        if len(kept) == most:
            break
        if isinstance(own, RowBlock):
            tail = own.part(slice(len(kept) - most, None))
            kept += zip(tail.values[::-1].tolist(), tail.moments()[::-1], strict=True)
        else:
            kept.append(own)
    return [(values, moment and moment.isoformat()) for values, moment in reversed(kept)]


def from_json(rows: list[Any]) -> list[Row]:
    return [(values, moment and datetime.fromisoformat(moment)) for values, moment in rows]


def unarchived(saved: Saved) -> list[Any]:
    """The journal's rows, as one more piece of history."""
    progress, rows = saved.progress, [row for e in saved.entries.values() for row in e["rows"]]
    if not rows:
        return []
    first, config = progress["standing"]["samples"] - len(rows), progress["lineage"][-1]
    return [
        {
            "first": first,
            "signals": progress["signals"],
            "rows": rows,
            "events": [],
            "config": config,
        }
    ]


def stretches(pieces: list[Any]) -> list[Stretch]:
    """From the last break in the numbers of the samples on."""
    joined: list[dict[str, Any]] = []
    for piece in pieces:
        last = joined[-1] if joined else None
        if last and last["first"] + len(last["rows"]) != piece["first"]:
            joined, last = [], None
        if last and (last["config"] == piece["config"] or not piece["rows"]):
            last["rows"] += piece["rows"]
            last["events"] += piece["events"]
        elif last and not last["rows"]:
            joined[-1] = piece | {
                "rows": list(piece["rows"]),
                "events": last["events"] + piece["events"],
            }
        else:
            joined.append(piece | {"rows": list(piece["rows"]), "events": list(piece["events"])})
    times = _index([moment for piece in joined for _, moment in from_json(piece["rows"])])
    found, start = [], 0
    for piece in (piece for piece in joined if piece["rows"]):
        index = times[start : (start := start + len(piece["rows"]))]
        frame = pd.DataFrame([values for values, _ in piece["rows"]], index, piece["signals"])
        found.append(
            Stretch(piece["config"], piece["first"], frame, list(map(event_from, piece["events"])))
        )
    return found


def rows_from(found: list[Stretch], first: int, signals: tuple[str, ...]) -> pd.DataFrame:
    """The rows from sample `first` on, with NaN for signals that were not watched then."""
    frames = [own.frame.iloc[max(first - own.first, 0) :].reindex(columns=signals) for own in found]
    return pd.concat(frames) if frames else pd.DataFrame(columns=signals, dtype=float)


def _index(times: list[datetime | None]) -> "pd.Index[Any]":
    """In the kind and the zone of the last. A time of the other kind is taken as it is written."""
    last = next((time for time in reversed(times) if time), None)
    if last is None:
        return pd.RangeIndex(len(times))
    alike = [
        t and (t if t.tzinfo and last.tzinfo else t.replace(tzinfo=last.tzinfo)) for t in times
    ]
    index = pd.DatetimeIndex(pd.to_datetime(pd.Series(alike, dtype=object), utc=bool(last.tzinfo)))
    return index.tz_convert(last.tzinfo) if last.tzinfo else index

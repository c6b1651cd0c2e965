"""How things stand with a watch, from its state folder alone."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from fdi.detector.snapshot import glance
from fdi.events import event_from, what_it_sees
from fdi.live.asset import standing_of
from fdi.live.checkpoint import Saved, Store
from fdi.live.database import Database
from fdi.live.outbox import Outbox
from fdi.report.text import counted, length

_ROWS_THAT_MAKE_A_TAG_SILENT = 3


def summarise(database: Database) -> dict[str, Any]:
    is_running, saved = database.is_watched, Store(database).glance()
    with database.reading():
        backlogs = Outbox(database).backlogs()
    source = saved.pop(None).progress if None in saved else {}
    last = source.get("last_message")
    found = {
        "running": is_running,
        "connected": is_running and source.get("connected", False),
        "last_message": last and datetime.fromtimestamp(last, UTC).isoformat(timespec="seconds"),
        "sinks_behind": {sink: count for sink, count in backlogs.items() if count},
    }
    if not source.get("by") and "" in saved:
        return _of_asset(saved[""]) | found
    assets = {name: _of_asset(saved[name]) for name in sorted(filter(None, saved))}
    found["problems"] = saved[""].progress["standing"]["problems"] if "" in saved else []
    return {"in_alarm": any(own["in_alarm"] for own in assets.values()), **found, "assets": assets}


def _of_asset(saved: Saved) -> dict[str, Any]:
    progress = saved.progress
    if "standing" not in progress:  # release 1 knew its monitors only by their places
        samples, held = glance(saved.snapshot)
        progress = progress | {
            "standing": vars(standing_of(samples, tuple(f"monitors[{n}]" for n in held)))
        }
    standing, budget = progress["standing"], progress.get("budget")
    silent = {
        name: time or f"sample {index:,}"
        for name, (index, time) in standing["missing"].items()
        if standing["samples"] - index >= _ROWS_THAT_MAKE_A_TAG_SILENT
    }
    if is_silent := bool(progress["intake"] and progress["intake"]["is_silent"]):
        silent = dict.fromkeys(progress.get("signals", ()), standing["last_sample"]) | silent
    return {
        "in_alarm": bool(standing["held"]),
        "detector": progress.get("name"),
        "held": [_held(monitor, own) for monitor, own in standing["held"].items()],
        "unacknowledged": standing["unacknowledged"],
        "samples": standing["samples"],
        "last_sample": standing["last_sample"],
        "is_silent": is_silent,
        "silent_tags": silent,
        "problems": standing["problems"],
        "alarms": standing["alarms"],
        "last_alarm": standing["last_alarm"],
        "false_alarm_every": budget and length(budget, progress["period"]),
        "alarms_in_budget": budget and (standing["samples"] - standing["counted_from"]) / budget,
        "accepts": len(progress.get("lineage", [None])) - 1,
    }


def _held(monitor: str, own: dict[str, Any]) -> dict[str, Any]:
    alarm, verdict = own["alarm"] or {}, own["diagnosis"]
    why = what_it_sees(monitor)
    why += f": most likely {_likeliest(verdict)}" if verdict else ""
    since = alarm.get("time") or (alarm and f"sample {alarm['index']:,}") or None
    return {"monitor": monitor, "since": since, "why": why, **own}


def in_words(found: dict[str, Any]) -> Iterator[str]:
    if not found["running"]:
        yield "The watch is NOT RUNNING. This is how it left things."
    elif not found["connected"]:
        yield "The watch is running, but has NO CONNECTION to its source."
    else:
        yield "The watch is running."
    if "assets" in found:
        assets = sorted(
            found["assets"].values(), key=lambda own: (not own["in_alarm"], not own["silent_tags"])
        )
        count = sum(own["in_alarm"] for own in assets)
        yield f"{count:,} of {counted(len(assets), 'asset')} in alarm."
        if any(problem["problem"] == "malformed" for problem in found["problems"]):
            yield "Messages were dropped, as for an asset with no config; the watch's log says why."
    for own in assets if "assets" in found else [found]:
        yield from _asset_in_words(own, is_brief="assets" in found)
    for sink, count in found["sinks_behind"].items():
        where = "the events file" if sink == "events" else sink
        yield f"{counted(count, 'event')} not yet delivered to {where}."


def _asset_in_words(own: dict[str, Any], *, is_brief: bool) -> Iterator[str]:
    state = "IN ALARM" if own["in_alarm"] else "SILENT" if own["is_silent"] else "no alarm"
    last = f", the last at {_readable(own['last_sample'])}" if own["last_sample"] else ""
    yield f"{own['detector'] or 'The detector'}: {state}; {counted(own['samples'], 'sample')}{last}"
    verdicts = (held["diagnosis"] for held in own["held"] if held["diagnosis"])
    by_doubt = sorted(verdicts, key=lambda verdict: verdict["candidates"][0]["probability"])
    surest = {verdict["candidates"][0]["fault"]: verdict for verdict in by_doubt}
    for held in own["held"]:
        seen = held["acknowledged"]
        since = f"since {_readable(held['since'])}" if held["since"] else "since before the upgrade"
        answer = event_from(seen)._details() if seen else "not acknowledged"
        yield f"  {since}, {what_it_sees(held['monitor'])}; {answer}"
        if held["diagnosis"] and (
            verdict := surest.pop(held["diagnosis"]["candidates"][0]["fault"], None)
        ):
            onset = _readable(verdict["onset_time"] or f"sample {verdict['onset_index']:,}")
            times = f"from {onset}, as judged at {_when(verdict)}"
            yield f"    most likely {_likeliest(verdict)}, {times}"
    ended = own["unacknowledged"] - sum(not held["acknowledged"] for held in own["held"])
    if ended > 0 and own["last_alarm"]:
        past = counted(ended, "past alarm")
        yield f"  {past} not acknowledged; the last alarm was at {_when(own['last_alarm'])}"
    by_time: dict[str, list[str]] = {}
    for name, since in own["silent_tags"].items():
        by_time.setdefault(_readable(since or "the start"), []).append(name)
    for since, names in by_time.items():
        yield f"  silent since {since}: {', '.join(names)}"
    if is_brief and not (own["alarms"] or own["accepts"]):
        return
    if own["false_alarm_every"]:
        expected = own["alarms_in_budget"]
        allowed = "under 0.01" if expected < 0.01 else f"{expected:,.2f}"
        yield (
            f"  {counted(own['alarms'], 'alarm')} so far; the budget of one false alarm in "
            f"{own['false_alarm_every']} allows for {allowed}"
        )
    if own["accepts"]:
        yield f"  {counted(own['accepts'], 'accept')} in force; --undo takes back the last"
    for problem in (problems := [] if is_brief else own["problems"][-3:]):
        yield f"  data quality at {_when(problem)}: {event_from(problem)._details()}"
    if any(problem["problem"] == "repeated" for problem in problems):
        yield "  Times repeat where a logger polls, or where a source of several assets needs --by."


def _likeliest(verdict: dict[str, Any]) -> str:
    return str(event_from(verdict).candidates[0])  # type: ignore[attr-defined]


def _when(event: dict[str, Any]) -> str:
    return _readable(event["time"] or f"sample {event['index']:,}")


def _readable(moment: str) -> str:
    return moment.replace("T", " ", 1) if moment[:1].isdigit() else moment

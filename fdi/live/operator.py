"""Asking a watch how things stand, and telling it things, whether or not it is running."""

import getpass
import json
import math
import os
import time
from collections.abc import Collection
from contextlib import closing, suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from fdi.errors import FdiError, suggest
from fdi.live import requests
from fdi.live.checkpoint import PackedConfig, Saved, Store, pack_config, put_config
from fdi.live.database import Database, InUseError
from fdi.live.detectors import Detectors
from fdi.live.history import Stretch, rows_from, stretches, unarchived
from fdi.live.ledger import Ledger
from fdi.live.status import summarise
from fdi.registry import Registry, default_registry

__all__ = ["accept", "acknowledge", "save_report", "status", "undo_accept"]

Folder = str | os.PathLike[str]

_SECONDS_FOR_AN_ANSWER, _ANSWERS_KEPT = 60.0, 100
_ROWS_WITH_NO_ALARM = _ROWS_BEFORE_THE_ONSET = 500


def status(state: Folder) -> dict[str, Any]:
    """How things stand with a watch at its last commit: what `fdi status --json` prints.

    Args:
        state: The watch's state folder. The watch need not be running.

    Returns:
        Plain data. Check `running` and `connected` beside `in_alarm`. `held` lists the alarms that
            are held, `silent_tags` the signals with no readings, and `sinks_behind` counts the
            events not yet delivered. For a watch with `by`, `assets` has each asset's figures.
    """
    with closing(Database(state)) as database:
        return summarise(database)


def acknowledge(
    state: Folder,
    *,
    asset: str | None = None,
    note: str | None = None,
    registry: Registry | None = None,
) -> str:
    """Record that the alarms so far have been seen. A held alarm stays held until its fault ends.

    Args:
        state: The watch's state folder. The watch need not be running.
        asset: For a watch with `by`, the asset whose alarms were seen. None answers for all.
        note: Text to put in the event, such as the number of a work order.
        registry: The plugins that the watch's config names, for when no watch is running. None
            takes the default registry.

    Returns:
        A sentence that says what was done, or that the watch will do it when it can.

    Raises:
        FdiError: No watch has run in the folder, or it has no such asset.
    """
    with closing(Database(state)) as database:
        saved = _saved(database)
        name = None if asset is None else _chosen(asset, saved)
        counts = {n: saved[n].progress["standing"]["alarms"] for n in saved if name in (None, n)}
        return _ask(database, {"action": "acknowledge", "alarms": counts, "note": note}, registry)


def accept(
    state: Folder,
    *,
    asset: str | None = None,
    last: str | int | None = None,
    note: str | None = None,
    registry: Registry | None = None,
) -> str:
    """Make the present behaviour of a watched plant normal, as after maintenance.

    The work is done in this process, so the watch goes on meanwhile. The new detector lives in the
    state folder, and the config file is not changed.

    Args:
        state: The watch's state folder. The watch need not be running.
        asset: For a watch with `by`, the asset. It may be None if there is only one.
        last: Which of the latest samples are normal: a number of them, or a duration such as "6h".
            None takes those since the plant last changed; with no alarm held, at most 500.
        note: Text to put in the event, such as what was repaired.
        registry: The plugins that the watch's config names. None takes the default registry.

    Returns:
        A sentence that says what was done, or that the watch will do it when it can.

    Raises:
        DataError: There are fewer than 30 samples of the present behaviour. Wait for more.
        FdiError: The asset is not known, the detector has changed meanwhile, or the folder has no
            copy of it because it holds a Python object.
    """
    from fdi._util import durations
    from fdi.detector.detector import Detector
    from fdi.fitting.new_normal import steady_rows, with_new_normal

    with closing(Database(state)) as database:
        name, progress, past = _past(database, asset)
        detector = Detector(Store(database).config(_digest(progress)), registry=registry)
        standing = progress["standing"]
        alarms = [own["alarm"] for own in standing["held"].values()]
        # A slow plant's filter may have followed the last fault, so that its alarm has cleared.
        onset = min(a["onset_index"] if a else 0 for a in alarms or [standing["last_alarm"]])
        first = onset if alarms else max(standing["samples"] - _ROWS_WITH_NO_ALARM, 0)
        rows = rows_from(past, first if last is None else 0, detector.signals)
        if last is None:
            count = steady_rows(detector, rows)
        else:
            try:
                count = math.ceil(detector.plant.samples(durations.normalise(last), "last"))  # type: ignore[arg-type]
            except ValueError as error:
                raise FdiError(f"--last: {error}") from None
        rows = rows.iloc[max(len(rows) - count, 0) :]
        first = standing["samples"] - len(rows)
        onset = min(onset, first)
        before = rows_from(past, onset - _ROWS_BEFORE_THE_ONSET, detector.signals).iloc[
            : -len(rows) or None
        ]
        is_faulty = np.arange(first - len(before), first) >= onset
        before.loc[is_faulty, list(detector.config.signals.outputs)] = np.nan
        packed = pack_config(with_new_normal(detector, rows, before).config)
        request = {"action": "accept", "asset": name, "note": note, "lineage": progress["lineage"]}
        request |= {"config": packed and packed.digest, "first": first, "rows": len(rows)}
        request["since"] = str(rows.index[0]) if standing["last_sample"] else f"sample {first:,}"
        return _ask(database, request, registry, packed)


def undo_accept(
    state: Folder,
    *,
    asset: str | None = None,
    note: str | None = None,
    registry: Registry | None = None,
) -> str:
    """Go back to the detector as it was before the last accept that still stands.

    Args:
        state: The watch's state folder. The watch need not be running.
        asset: For a watch with `by`, the asset. It may be None if there is only one.
        note: Text to put in the event.
        registry: The plugins that the watch's config names, for when no watch is running. None
            takes the default registry.

    Returns:
        A sentence that says what was done, or that the watch will do it when it can.

    Raises:
        FdiError: There is no accept to undo, or the asset is not known.
    """
    with closing(Database(state)) as database:
        saved = _saved(database)
        lineage = saved[name := _chosen(asset, saved)].progress["lineage"]
        if len(lineage) < 2:
            raise FdiError("there is no accept to undo")
        return _ask(
            database, {"action": "undo", "asset": name, "note": note, "lineage": lineage}, registry
        )


def save_report(
    state: Folder, path: Folder, *, asset: str | None = None, registry: Registry | None = None
) -> None:
    """Write the HTML report on the rows that a watch has kept, with the events that it raised.

    Args:
        state: The watch's state folder. The watch need not be running.
        path: The file to write or replace.
        asset: For a watch with `by`, the asset. It may be None if there is only one.
        registry: The plugins that the watch's config names. None takes the default registry.

    Raises:
        FdiError: The asset is not known, or the folder has no copy of the detector because it holds
            a Python object.
    """
    from fdi.live.past_report import save_past_report

    with closing(Database(state)) as database:
        _, progress, past = _past(database, asset)
        _digest(progress)
        configs = {own.config: Store(database).config(own.config) for own in past if own.config}
    save_past_report(past, configs, progress, path, registry)


def _saved(database: Database) -> dict[str, Saved]:
    found = Store(database).glance()
    if None not in found:
        raise FdiError(f"no watch has yet run in the state folder {database.folder}")
    is_fleet = found[None].progress.get("by")
    saved = {name: own for name, own in found.items() if name or (name == "" and not is_fleet)}
    if any("standing" not in own.progress for own in saved.values()):
        raise FdiError(
            f"the state folder {database.folder} is from release 1; start the watch on it once"
        )
    return saved


def _chosen(asset: str | None, names: Collection[str]) -> str:
    if asset is None and len(names) == 1:
        return next(iter(names))
    if asset is None or asset not in names:
        problem = (
            "say which asset with --asset" if asset is None else f"there is no asset {asset!r}"
        )
        raise FdiError(f"{problem}; {suggest(asset or '', filter(None, names))}")
    return asset


def _past(database: Database, asset: str | None) -> tuple[str, dict[str, Any], list[Stretch]]:
    name, store = _chosen(asset, _saved(database)), Store(database)
    with database.reading():
        saved, pieces = store.load_one(name), store.history(name)
    return name, saved.progress, stretches(pieces + unarchived(saved))


def _digest(progress: dict[str, Any]) -> str:
    if progress["lineage"][-1] is None:
        raise FdiError(
            "the watch's detector holds a Python object, so the state folder has no copy of it"
        )
    return str(progress["lineage"][-1])


def _ask(
    database: Database,
    request: dict[str, Any],
    registry: Registry | None,
    config: PackedConfig | None = None,
) -> str:
    request |= {"at": datetime.now(UTC).isoformat(), "by": None}
    with suppress(OSError, KeyError):
        request["by"] = getpass.getuser()
    with database.writing() as db:
        if config:
            put_config(db, config)
        number = db.execute(
            "INSERT INTO requests (request) VALUES (?)", (json.dumps(request),)
        ).lastrowid
        old = (number or 0) - _ANSWERS_KEPT
        db.execute("DELETE FROM requests WHERE answer IS NOT NULL AND number < ?", (old,))
    deadline, remark = time.monotonic() + _SECONDS_FOR_AN_ANSWER, ""
    while (
        text := database.rows("SELECT answer FROM requests WHERE number = ?", number)[0][0]
    ) is None:
        try:
            database.own(patience=0.05)
            if not _serve_here(database, registry or default_registry()):
                return "no watch is running; it will do this when it starts"
            remark = "; no watch is running, so the sinks get the events when it starts"
        except InUseError:
            if time.monotonic() > deadline:
                return "the watch is busy; it will do this when it can"
        except BaseException:  # or the next start would do what was said to have failed
            with database.writing() as db:
                db.execute("DELETE FROM requests WHERE number = ? AND answer IS NULL", (number,))
            raise
        finally:
            database.disown()
    answer = json.loads(text)
    if "refused" in answer:
        raise FdiError(answer["refused"])
    return str(answer["done"]) + remark * (not answer["done"].startswith("there is nothing"))


def _serve_here(database: Database, registry: Registry) -> bool:
    """False if only the watch has the detectors that it takes."""
    ledger = Ledger(database)
    if any(saved.progress["lineage"][-1] is None for saved in ledger.saved.values()):
        return False
    detectors = Detectors(ledger, {}, registry)
    for name in list(ledger.saved):
        detectors.resume(str(name))
    requests.serve(ledger, detectors)
    ledger.commit(is_last=True)
    return True

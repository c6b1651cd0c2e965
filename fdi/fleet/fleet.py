"""Many assets in one process."""

import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from fdi._util.memory import free_bytes
from fdi._util.parallel import cores
from fdi.config.complete import within
from fdi.config.detector import DetectorConfig
from fdi.config.files import ConfigSource, read_config
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError, SnapshotError, suggest
from fdi.events import DiagnosisEvent, Event, FailureEvent
from fdi.fleet import snapshot as fleet_snapshot
from fdi.fleet.assets import Asset, Findings, Pool, refusal
from fdi.fleet.rounds import may_step, step_together
from fdi.fleet.shares import Mixed, Share, name_of, shares_of
from fdi.observations.samples import Sample, Table, as_frame, read_block
from fdi.registry import Registry
from fdi.report.run import EventsByType

# In shorter blocks the time goes to Python, and threads only queue for the interpreter.
_FEWEST_ROWS_FOR_THREADS = 1000

_SHARE_OF_MEMORY = 0.7
# No asset's snapshot outgrows its first state by this factor, and this many bytes besides.
_MOST_GROWTH, _SPARE_BYTES = 20, 2**24

Key = str | int


@dataclass(frozen=True, repr=False)
class FleetResult(EventsByType):
    """The outcome of one call of `Fleet.run`. It has no trace."""

    events: list[Event]
    """The events of all the assets, in the order of their rows."""
    skipped: int = 0
    """How many rows were not judged because their times were late or repeated."""

    @property
    def failures(self) -> list[FailureEvent]:
        """The failures among the events: where an asset could not take its data."""
        return [event for event in self.events if isinstance(event, FailureEvent)]

    def __repr__(self) -> str:
        return f"<FleetResult: {len(self.alarms)} alarms, {len(self.failures)} failures>"


class Fleet:
    """Watches many assets, each as a detector of its own would. Any thread may call it.

    An asset joins with its first sample, and its events carry its name in `detector`. Names are
    text, so 7, 7.0 and "7" are one asset. One asset's bad data and a plugin's exception raise
    nothing: they give a `FailureEvent`, and touch no other asset.

    Args:
        config: The config of every asset that has none of its own: a path, a dict, a
            `DetectorConfig`, or a detector, whose state is not used. Its `false_alarm_every` is for
            each asset. With None, only the assets in `configs` can join.
        configs: By asset, a config of its own, in any of those forms.
        registry: The plugins that a config may name. None takes a given detector's own, or else the
            default registry.

    Raises:
        ConfigError: Neither `config` nor `configs` is given, or a config cannot work.
    """

    def __init__(
        self,
        config: ConfigSource | Detector | None = None,
        *,
        configs: Mapping[Any, ConfigSource | Detector] | None = None,
        registry: Registry | None = None,
    ) -> None:
        if config is None and not configs:
            raise ConfigError("a fleet needs a config for all assets, or `configs` with one each")
        pools: dict[object, Pool] = {}

        def pool_for(source: ConfigSource | Detector) -> Pool:
            key = os.fspath(source) if isinstance(source, str | os.PathLike) else id(source)
            if key not in pools and isinstance(source, Detector):
                pools[key] = Pool(source.config, registry or source.registry)
            elif key not in pools and not isinstance(source, Detector):
                pools[key] = Pool(read_config(source), registry)
            return pools[key]

        self._common = None if config is None else pool_for(config)
        self._own: dict[str, Pool] = {}
        for key, source in list((configs or {}).items()):  # the list keeps each `id` taken
            with within(f"configs[{key!r}]"):
                self._own[name_of(key)] = pool_for(source)
        self._assets: dict[str, Asset] = {}
        self._strangers: set[str] = set()
        # Assets in step take a call's rows piecemeal, and without their own locks. No snapshot
        # may see that half done, and no asset may give up its lane meanwhile.
        self._stepping = threading.RLock()
        self._state_bytes = max(pool.state_bytes for pool in pools.values())
        self.max_assets = int(min(_SHARE_OF_MEMORY * free_bytes() / self._state_bytes, 2**62))
        """How many assets may join: as many as fit in the memory that was free. You may set it."""

    @property
    def config(self) -> DetectorConfig | None:
        """The config of assets that have none of their own, with its thresholds settled."""
        return self._common.config if self._common else None

    @property
    def configs(self) -> dict[str, DetectorConfig]:
        """The assets' own configs, with their thresholds settled."""
        return {name: pool.config for name, pool in self._own.items()}

    @property
    def assets(self) -> list[str]:
        """The names of the assets seen so far."""
        return list(self._assets)

    def update(self, asset: Key, sample: Sample, time: object = None) -> list[Event]:
        """Take one sample of one asset, and return its events.

        Args:
            asset: The asset's name.
            sample: A mapping by name, or a 1-D sequence, as `Detector.update` takes it.
            time: A datetime, ISO 8601 text, or seconds since 1970 in UTC. With None, the sample is
                taken to come one period after the asset's last.
        """
        name = asset if type(asset) is str else name_of(asset)
        if (found := self._assets.get(name)) is None:
            if len(self._assets) >= self.max_assets:
                return [refusal(name, self._too_many())]
            found = self._join(name)
        return self._turn_away(name) if found is None else found.update(sample, time)

    def run(self, data: Table, *, by: str | None = None, threads: int | None = None) -> FleetResult:
        """Take many samples, in the order given, going on from the current state.

        Hundreds of assets with one config and a few rows each are stepped together.

        Args:
            data: With `by`, one table with the rows of all the assets. Without it, a mapping from
                assets to tables. Each table is as `Detector.run` takes it.
            by: The column, or level of the index, that names each row's asset.
            threads: How many threads share the assets. None takes the number of cores, or 1 if the
                assets average fewer than 1,000 rows.

        Returns:
            The events of all the assets.

        Raises:
            DataError: The table has no column `by`, or there would be more than `max_assets`. Also
                if, with `by` and no `configs`, a signal has no column.
        """
        if threads is not None and threads < 1:
            raise ConfigError(f"must be at least 1, not {threads}", "threads")
        if by is None:
            shares = shares_of(data)
            self._welcome([share.name for share in shares])
            return self._run_all(shares, threads)
        table = Mixed(as_frame(data), by)
        with self._stepping if may_step(table.owners) else nullcontext():
            return self._run_all(self._shares_left(table), threads)

    def assets_in_alarm(self) -> list[str]:
        """The assets that are holding an alarm."""
        return [name for name, asset in self._assets.copy().items() if asset.in_alarm()]

    def open_diagnoses(self) -> list[DiagnosisEvent]:
        """The best verdicts so far on alarms that are still gathering evidence."""
        return [event for asset in self._assets.copy().values() for event in asset.open_diagnoses()]

    def snapshot(self, asset: Key | None = None) -> bytes:
        """The state of every asset, or of one, as bytes.

        Each asset is taken as it was between two calls. For one instant across all of them, pause
        the feeding.

        Args:
            asset: An asset's name. Its snapshot is also that of a `Detector`. None takes them all.

        Raises:
            DataError: The fleet has no such asset.
        """
        if asset is None:
            assets = self._assets.copy().items()
            return fleet_snapshot.encode((name, self._snapshot_of(own)) for name, own in assets)
        if (found := self._assets.get(name_of(asset))) is None:
            raise DataError(f"the fleet has no asset {asset!r}; {suggest(asset, self.assets)}")
        return self._snapshot_of(found)

    def restore(self, blob: bytes, asset: Key | None = None) -> None:
        """Resume the whole fleet, or one asset.

        Args:
            blob: The snapshot of a whole fleet or, with `asset`, of one asset or a `Detector`.
            asset: The asset to resume, which joins if it is new. With None, the snapshot's assets
                replace all the present ones.

        Raises:
            SnapshotError: It is damaged, too new, or made for another config. Nothing changes.
        """
        if asset is None:
            assets: dict[str, Asset] = {}
            longest = _MOST_GROWTH * self._state_bytes + _SPARE_BYTES
            for count, (name, own) in enumerate(fleet_snapshot.decode(blob, longest), 1):
                if count > self.max_assets:
                    raise SnapshotError(self._too_many())
                assets[name] = self._restored(name, own)
            self._replace_all(assets)
        else:
            restored = self._restored(name_of(asset), blob)
            with self._stepping:
                if replaced := self._assets.get(restored.name):
                    replaced.forget()
                self._assets[restored.name] = restored

    def reset(self, asset: Key | None = None) -> None:
        """Forget every asset, or one, and free its memory. A later sample starts it afresh.

        Args:
            asset: The asset's name. None forgets them all.
        """
        if asset is None:
            self._replace_all({})
            self._strangers = set()
        else:
            with self._stepping:
                if forgotten := self._assets.pop(name_of(asset), None):
                    forgotten.forget()
            self._strangers.discard(name_of(asset))

    def __repr__(self) -> str:
        return f"<Fleet: {len(self._assets):,} assets>"

    def _replace_all(self, assets: dict[str, Asset]) -> None:
        with self._stepping:
            self._assets = assets
            for pool in filter(None, [self._common, *self._own.values()]):
                pool.locksteps = {}

    def _snapshot_of(self, asset: Asset) -> bytes:
        with self._stepping:
            return asset.snapshot()

    def _too_many(self) -> str:
        return (
            f"there are more than {self.max_assets:,} assets, which is all that fit in memory at "
            f"{self._state_bytes / 1000:,.0f} kB each; is the right column naming them?"
        )

    def _pool_of(self, name: str) -> Pool | None:
        return self._own.get(name, self._common) if name else None

    def _join(self, name: str) -> Asset | None:
        pool = self._pool_of(name)
        return self._assets.setdefault(name, Asset(name, pool)) if pool else None

    def _turn_away(self, name: str) -> list[Event]:
        if name in self._strangers:
            return []
        self._strangers.add(name)
        return [refusal(name, "this asset has no config" if name else "the data name no asset")]

    def _restored(self, name: str, blob: bytes) -> Asset:
        if (pool := self._pool_of(name)) is None:
            raise SnapshotError(f"the snapshot is of asset {name!r}, which has no config here")
        asset = Asset(name, pool)
        try:
            asset.restore(blob)
        except SnapshotError as error:
            raise SnapshotError(f"asset {name!r}: {error}") from None
        return asset

    def _run_all(self, shares: list[Share], threads: int | None) -> FleetResult:
        if threads is None:
            rows = sum(len(share.rows) for share in shares)
            threads = cores() if rows >= _FEWEST_ROWS_FOR_THREADS * len(shares) else 1
        if min(threads, len(shares)) > 1:
            with ThreadPoolExecutor(threads, "fdi-fleet") as executor:
                found = list(executor.map(self._run, shares))
        else:
            found = list(map(self._run, shares))
        placed = sorted((pair for own in found for pair in own.events), key=itemgetter(0))
        return FleetResult([event for _, event in placed], sum(own.skipped for own in found))

    def _run(self, share: Share) -> Findings:
        asset = self._assets.get(share.name) or self._join(share.name)
        if asset is None:
            return Findings([(share.rows[0], event) for event in self._turn_away(share.name)])
        try:
            values, times, _ = share.read(asset.pool.signals)
        except DataError as error:
            found = asset.refuse(error)
        else:
            found = asset.run(values, times)
        last = len(share.rows) - 1
        return found._replace(events=[(share.rows[min(row, last)], e) for row, e in found.events])

    def _welcome(self, names: list[str]) -> list[Asset | None]:
        """In the order of the data, whichever thread comes first."""
        known = list(map(self._assets.get, names))
        if len(self._assets) + known.count(None) > self.max_assets:
            raise DataError(self._too_many())
        return [asset or self._join(name) for asset, name in zip(known, names, strict=True)]

    def _shares_left(self, table: Mixed) -> list[Share]:
        """The rows that the assets do not take in step."""
        if self._common and not self._own:  # a lacking column is no asset's fault
            read_block(table.frame.iloc[:0], self._common.signals)
        assets = self._welcome(table.names)
        if len(layouts := {pool.signals for pool in {own.pool for own in assets if own}}) == 1:
            table.read_whole(layouts.pop())
        if table.whole is None:
            return table.shares(np.arange(len(table.owners)))
        return table.shares(np.flatnonzero(~step_together(assets, table.owners, table.whole)))

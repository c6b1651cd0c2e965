"""How many rows a run skips. Its events tell only where each stretch of them starts."""

import pandas as pd

from fdi.config.detector import DetectorConfig
from fdi.fleet.fleet import Fleet
from fdi.observations.clock import Clock
from fdi.observations.samples import times_of


class SkippedRows:
    """Follows the times as the detectors' own clocks do."""

    def __init__(self) -> None:
        self.count = 0
        self._clocks: dict[str, Clock] = {}

    def add(self, rows: pd.DataFrame, config: DetectorConfig, asset: str = "") -> None:
        if asset not in self._clocks:
            self._clocks[asset] = Clock(config.signals)
        steps, _ = self._clocks[asset].steps(times_of(rows), len(rows))
        if steps is not None:
            self.count += int((steps == 0).sum())

    def add_fleet(self, rows: pd.DataFrame, fleet: Fleet, by: str) -> None:
        configs, assets = fleet.configs, set(fleet.assets)
        for key, own in rows[[by]].groupby(by, sort=False):
            if (asset := str(key)) in assets and (config := configs.get(asset, fleet.config)):
                self.add(own, config, asset)

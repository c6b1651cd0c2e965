"""Which detector each asset goes on with: the one given, an accepted one, or a refitted one."""

import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from fdi.config.detector import DetectorConfig
from fdi.detector import snapshot
from fdi.detector.detector import Detector, sibling
from fdi.errors import SnapshotError
from fdi.events import DetectorReplacedEvent, OperatorEvent
from fdi.live import history
from fdi.live.asset import Asset, standing_of
from fdi.live.checkpoint import PackedConfig, Saved, pack_config
from fdi.live.ledger import Ledger
from fdi.live.standing import Standing
from fdi.registry import Registry

_log = logging.getLogger("fdi.live")


class Detectors:
    """`given` is by asset, and "" serves all that have none of their own."""

    def __init__(self, ledger: Ledger, given: Mapping[str, Detector], registry: Registry) -> None:
        self._ledger, self._given, self._registry = ledger, given, registry
        self._packed: dict[str, PackedConfig | None] = {}

    def has(self, name: str) -> bool:
        return name in self._given or "" in self._given

    def start(self, name: str) -> Asset:
        """For an asset that is new."""
        if self.has(name):
            detector, digest = self._given_for(name)
        else:  # each asset has its own config, and "" is only there to report on the source
            config = next(iter(self._given.values())).config
            detector = self._named("source", config)
            self._ledger.configs += filter(None, [packed := pack_config(detector.config)])
            digest = packed.digest if packed else None
        asset = self._ledger.assets[name] = Asset(detector, [digest])
        return asset

    def resume(self, name: str, *, may_replace: bool = False) -> Asset:
        """With no detector given, it is the folder's own."""
        saved, folder = self._ledger.saved[name], self._ledger.store.database.folder
        lineage = saved.progress.get("lineage", [None])
        given, digest = self._given_for(name) if self.has(name) else (None, lineage[0])
        is_same = digest == lineage[0] is not None
        try:
            if (
                given
                and len(lineage) == 1
                and (
                    is_same
                    or not may_replace
                    or (None in (digest, lineage[0]) and given.can_resume(saved.snapshot))
                )
            ):
                asset = self._restored(name, given, [digest], saved)
            elif is_same or (
                given and not may_replace and self._differs_in_thresholds(given, lineage[0])
            ):
                asset = self._restored(name, self.stored(name, lineage[-1]), lineage, saved)
            elif given and may_replace:
                asset = self._replaced(name, given, digest, saved)
            else:
                raise SnapshotError("the snapshot was made for another config")
        except SnapshotError as error:
            advice = "; to go on with this detector, pass --replace-detector"
            raise SnapshotError(
                f"the state folder {folder} is refused: {error}"
                + advice * ("another config" in str(error))
            ) from None
        del self._ledger.saved[name]
        return asset

    def stored(self, name: str, digest: str) -> Detector:
        return self._named(name, self._ledger.store.config(digest))

    def swap(
        self,
        name: str,
        detector: Detector,
        lineage: list[str | None],
        first: int,
        announcement: type[OperatorEvent],
        **fields: Any,
    ) -> None:
        """The new detector warms up on the rows from sample `first` on."""
        ledger, asset = self._ledger, self._ledger.assets[name]
        recent = ledger.hand_over(name, first, detector.signals)
        asset.lineage = lineage
        asset.swap(detector, recent, announcement, **fields)

    def _given_for(self, name: str) -> tuple[Detector, str | None]:
        key = name if name in self._given else ""
        given = self._given[key]
        if key not in self._packed:
            self._packed[key] = pack_config(given.config)
            self._ledger.configs += filter(None, [self._packed[key]])
        packed = self._packed[key]
        return sibling(given, name) if name else given, packed.digest if packed else None

    def _named(self, name: str, config: DetectorConfig) -> Detector:
        return Detector(
            config.model_copy(update={"name": name or config.name}), registry=self._registry
        )

    def _differs_in_thresholds(self, given: Detector, digest: str) -> bool:
        if is_alike := given.can_resume(self.stored("", digest).snapshot()):
            _log.warning(
                "%s goes on with what was accepted, and not with the config's new thresholds; "
                "to use those, pass --replace-detector",
                given.name,
            )
        return is_alike

    def _restored(
        self, name: str, detector: Detector, lineage: list[str | None], saved: Saved
    ) -> Asset:
        detector.restore(saved.snapshot)
        standing = saved.progress.get("standing")
        asset = Asset(detector, lineage, Standing(**standing) if standing else None)
        asset.intake, self._ledger.assets[name] = saved.progress["intake"], asset
        rows = history.from_json([row for e in saved.entries.values() for row in e["rows"]])
        events = [event for row in rows for event in asset.replay(*row)]
        for event in events:  # which only new thresholds can have raised
            asset.tell(event)
        if asset.standing.held:  # its monitors may have new names
            asset.carry_over()
        return asset

    def _replaced(self, name: str, detector: Detector, digest: str | None, saved: Saved) -> Asset:
        standing = Standing(**saved.progress["standing"]) if "standing" in saved.progress else None
        if standing is None:  # release 1 knew its monitors only by their places
            samples, held = snapshot.glance(saved.snapshot)
            names = [str(monitor.name) for monitor in detector.config.monitors]
            standing = standing_of(
                samples, tuple(names[n] if n < len(names) else f"monitors[{n}]" for n in held)
            )
        asset = self._ledger.assets[name] = Asset(
            detector, saved.progress.get("lineage", [None]), standing
        )
        asset.intake = saved.progress["intake"]
        self.swap(
            name,
            detector,
            [digest],
            standing.quiet_from,
            DetectorReplacedEvent,
            at=datetime.now(UTC),
        )
        return asset

"""What an operator asks of a watch. A request waits in the state folder until it is carried out."""

import json
from datetime import datetime
from typing import Any

from fdi.errors import FdiError
from fdi.events import AcceptedEvent, AcceptUndoneEvent, AcknowledgedEvent
from fdi.live.asset import Asset
from fdi.live.detectors import Detectors
from fdi.live.ledger import Ledger


def serve(ledger: Ledger, detectors: Detectors) -> None:
    """Carry out those that wait. An answer is committed with its events, so each is done once."""
    query = "SELECT number, request FROM requests WHERE answer IS NULL ORDER BY number"
    for number, text in ledger.store.database.rows(query):
        if number not in ledger.answers:
            try:
                answer = {"done": _carry_out(json.loads(text), ledger, detectors)}
            except FdiError as error:
                answer = {"refused": str(error)}
            ledger.answers[number] = json.dumps(answer)


def _carry_out(request: dict[str, Any], ledger: Ledger, detectors: Detectors) -> str:
    fields = {
        "at": datetime.fromisoformat(request["at"]),
        "by": request["by"],
        "note": request["note"],
    }
    if request["action"] == "acknowledge":
        seen = request["alarms"].items()
        count = sum(_acknowledge(ledger.assets[name], alarms, fields) for name, alarms in seen)
        return (
            f"acknowledged {count:,} alarm{'s' * (count != 1)}"
            if count
            else "there is nothing to acknowledge"
        )
    asset = ledger.assets[name := request["asset"]]
    if request["lineage"] != asset.lineage:
        raise FdiError("the detector has changed meanwhile; look at its status, and try again")
    if request["action"] == "accept":
        detector, first = detectors.stored(name, request["config"]), request["first"]
        lineage, rows = [*asset.lineage, request["config"]], request["rows"]
        detectors.swap(
            name, detector, lineage, first, AcceptedEvent, first_index=first, rows=rows, **fields
        )
        asset.standing.quiet_from, asset.standing.unacknowledged = first, len(asset.standing.held)
        return f"accepted the {rows:,} samples from {request['since']} as normal"
    detector = detectors.stored(name, str(asset.lineage[-2]))
    detectors.swap(name, detector, asset.lineage[:-1], 0, AcceptUndoneEvent, **fields)
    asset.standing.quiet_from = 0 if asset.standing.held else asset.standing.samples
    return "the last accept is undone"


def _acknowledge(asset: Asset, seen: int, fields: dict[str, Any]) -> int:
    """The first `seen` alarms. Any later one came after the operator had looked."""
    standing = asset.standing
    count = max(standing.unacknowledged - (standing.alarms - seen), 0)
    standing.unacknowledged -= count
    if count:
        held = standing.held.items()
        new = [name for name, own in held if not own["acknowledged"] and own["number"] <= seen]
        event = AcknowledgedEvent(**asset.at_present(), monitors=tuple(new), **fields)
        asset.tell(event)
        for name in new:
            standing.held[name]["acknowledged"] = event.to_dict()
    return count

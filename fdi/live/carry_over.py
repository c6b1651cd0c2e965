"""What one detector's assembler saved, for a detector with other signals or another period."""

from typing import Any

from fdi.io.time.alignment import Aligner


def by_name(saved: dict[str, Any], new_period: int) -> dict[str, Any]:
    """In the form that release 1 saved, which goes by the signals' names."""
    period, *names = saved["for"]
    old = Aligner(period, None)
    old.load(saved["aligner"])
    waiting = [
        (row * period, tag, value)
        for row, tag, value in zip(*saved["aligner"]["open"], strict=True)
    ]
    waiting += [(stamp, tag, value) for stamp, _, tag, value in saved["waiting"]]
    return {
        "closed": None if old.closed is None else old.closed * period // new_period,
        "held": {names[tag]: (row * period, value) for tag, row, value in old.held()},
        "waiting": {
            n: {names[tag]: (stamp, value)} for n, (stamp, tag, value) in enumerate(waiting)
        },
        "newest": {},
    }

"""What a watch has done so far."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Stats:
    """Counted since this process started. Any thread may read it; copy a dict before looping."""

    detector: str = ""
    messages: int = 0
    samples: int = 0
    commits: int = 0
    events: Counter[str] = field(default_factory=Counter)
    """By type."""
    problems: Counter[str] = field(default_factory=Counter)
    """Messages by what was wrong: malformed, bad_status, redelivered, late, ahead and so on."""
    connected: bool = False
    reconnections: int = 0
    in_alarm: bool = False
    last_commit: float | None = None
    """In seconds since 1970."""
    last_message: float | None = None
    """When it arrived, in seconds since 1970, across restarts. Before any, the first start."""
    backlog: dict[str, int] = field(default_factory=dict)
    """Events not yet delivered, by sink. A sink's name holds no secret."""
    sink_failures: Counter[str] = field(default_factory=Counter)

"""What a watch has done so far."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Stats:
    """What a watch has done since this process started.

    Any thread may read it; copy a dict before looping over it.
    """

    detector: str = ""
    """The detector's name."""
    messages: int = 0
    """Messages received. Each row of a file is one."""
    samples: int = 0
    """Rows given to the detector."""
    commits: int = 0
    """Commits to the state folder."""
    events: Counter[str] = field(default_factory=Counter)
    """Events raised, by type."""
    problems: Counter[str] = field(default_factory=Counter)
    """Messages by what was wrong: malformed, bad_status, redelivered, late, ahead and so on."""
    connected: bool = False
    """Whether the source is connected now."""
    reconnections: int = 0
    """How often the source was opened again after a failure."""
    in_alarm: bool = False
    """Whether any monitor of any asset held an alarm at the last commit."""
    last_commit: float | None = None
    """When the last commit was, in seconds since 1970. None before any."""
    last_message: float | None = None
    """When the last came, in seconds since 1970, across restarts. Before any, the first start."""
    backlog: dict[str, int] = field(default_factory=dict)
    """Events not yet delivered, by sink. A sink's name holds no secret."""
    sink_failures: Counter[str] = field(default_factory=Counter)
    """Failed deliveries, by sink."""

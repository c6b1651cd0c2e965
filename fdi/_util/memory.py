"""How much memory this process may still take."""

import math
import os
from contextlib import suppress
from pathlib import Path


def free_bytes() -> float:
    """Under the machine's size, a container's cap and `ulimit -v`. Infinite if none is known."""
    caps, mapped, resident = [math.inf], 0, 0
    with suppress(AttributeError, OSError, ValueError):
        page = os.sysconf("SC_PAGE_SIZE")
        with suppress(OSError):
            mapped, resident = (page * int(n) for n in _read("/proc/self/statm").split()[:2])
        caps.append(page * os.sysconf("SC_PHYS_PAGES") - resident)
    with suppress(OSError, ValueError):
        caps.append(int(_read("/sys/fs/cgroup/memory.max")) - resident)
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            caps.append(cap - mapped)
    return min(caps)


def _read(path: str) -> str:
    return Path(path).read_text("ascii")

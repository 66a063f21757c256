"""Size limits, and what this process may use of the machine."""

import contextlib
import os
from pathlib import Path

from jaxwave.errors import InputError

MAX_NODES = 10_000_000
MAX_STEPS = 100_000_000
MAX_EVENTS = 4096
MAX_POINTS = 100_000_000
MAX_FILE_BYTES = 2**30

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 2**30


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_budget() -> int:
    """Half the bytes of the machine, or of its container if that has fewer."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_ASSUMED_MEMORY) // 2


def require_memory(needed: float, job: str, advice: str) -> None:
    budget = memory_budget()
    if needed > budget:
        raise InputError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{budget / 1e9:,.1f} GB (half of this machine's). {advice}"
        )

"""Size limits, and what this process may use of the machine."""

import contextlib
import functools
import os
import platform
import sys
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


def cache_folder() -> Path:
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "jaxwave")


@functools.cache
def processor() -> str:
    """What tells this processor from another's that shares the home folder."""
    lines = []
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    wanted = ("model name", "flags", "Features", "CPU part")
    return "\n".join([platform.machine(), *(line for line in lines if line.startswith(wanted))])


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

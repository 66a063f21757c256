"""Size limits, and what this process may use of the machine."""

import contextlib
import functools
import os
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxwave.errors import InputError

MAX_NODES = 10_000_000
MAX_STEPS = 100_000_000
MAX_EVENTS = 4096
MAX_BEATS = 100_000
MAX_POINTS = 100_000_000
MAX_FILE_BYTES = 2**30

_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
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
    """Half of the bytes that this process can have."""
    return _tightest()[0] // 2


def require_memory(needed: float, job: str, advice: str) -> None:
    size, source = _tightest()
    if needed > size // 2:
        raise InputError(
            f"{job} needs about {_amount(needed)} of memory, and the limit is "
            f"{_amount(size // 2)} (half of {source}). {advice}"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _tightest() -> tuple[int, str]:
    sizes = list(_left_by_ulimit())
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append((os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine's"))
    for file in _group_limits(_PROCESS, _GROUPS):
        with contextlib.suppress(ValueError, OSError):
            sizes.append((int(file.read_text()), "what this container or job may use"))
    return min(sizes, default=(_ASSUMED_MEMORY, "what a machine is assumed to have"))


@functools.cache
def _group_limits(process: Path, groups: Path) -> list[Path]:
    """Of its control group and of each above it: a batch system limits the job, not the task."""
    names = ["/"]
    with contextlib.suppress(OSError):
        listing = (process / "cgroup").read_text()
        names += re.findall(r"(?m)^\d+:(?:|[^:\n]*\bmemory\b[^:\n]*):(/.*)", listing)
    folders = {each for name in names for each in (Path(name[1:]), *Path(name[1:]).parents)}
    files = [groups / folder / "memory.max" for folder in folders]
    files += [groups / "memory" / folder / "memory.limit_in_bytes" for folder in folders]
    return [file for file in files if os.path.isfile(file)]


def _left_by_ulimit() -> Iterator[tuple[int, str]]:
    """These limits count address space, of which JAX's libraries and threads take gigabytes."""
    if sys.platform == "win32":
        return
    import resource

    for kind, flag, entry in (
        (resource.RLIMIT_AS, "-v", "VmSize"),
        (resource.RLIMIT_DATA, "-d", "VmData"),
    ):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, IndexError):
                status = (_PROCESS / "status").read_text()
                used = 1024 * int(re.findall(rf"{entry}:\s*(\d+)", status)[0])
            yield max(0, limit - used), f"what `ulimit {flag}` leaves"

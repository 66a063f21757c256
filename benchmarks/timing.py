"""Timing fairly on a noisy machine."""

import contextlib
import ctypes
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    result: Any
    first: float
    rounds: list[float]

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    @property
    def compiling(self) -> float:
        return max(0.0, self.first - self.seconds)

    def over(self, other: "Timing") -> float:
        """The median ratio within a round, in which both met the same noise."""
        return statistics.median(a / b for a, b in zip(self.rounds, other.rounds, strict=True))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def race(contenders: dict[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Run each once to compile, then in turn for some rounds. Each must return finished work."""
    timings = {name: Timing(*timed(work), []) for name, work in contenders.items()}
    for _ in range(rounds):
        for name, work in contenders.items():
            timings[name].rounds.append(timed(work)[1])
    return timings


def in_new_process(module: str, *arguments: str, cores: int) -> str:
    """The output of a module that is pinned to some cores and starts with an empty C cache."""
    allowed = os.sched_getaffinity(0)
    with tempfile.TemporaryDirectory() as cache, contextlib.ExitStack() as stack:
        # The child inherits this thread's cores.
        os.sched_setaffinity(0, sorted(allowed)[-cores:])
        stack.callback(os.sched_setaffinity, 0, allowed)
        return subprocess.run(
            [sys.executable, "-m", module, *arguments],
            env=os.environ | {"XDG_CACHE_HOME": cache, "JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout


def compiled(name: str) -> Callable[..., None]:
    """A caller of the functions in a C file of this folder, which take longs and arrays."""
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        built = f"{folder}/peer.so"
        subprocess.run(
            ["cc", *flags, Path(__file__).with_name(name), "-o", built, "-lm"], check=True
        )
        library = ctypes.CDLL(built)

    def call(function: str, *arguments: Any) -> None:
        words = (ctypes.c_int64(a if isinstance(a, int) else a.ctypes.data) for a in arguments)
        getattr(library, function)(*words)

    return call


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|")


def peak_megabytes() -> int:
    """Of this process alone; `ru_maxrss` would start at its parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) // 1024

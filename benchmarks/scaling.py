"""How a sweep's time and memory grow with cores, members, nodes and duration."""

import contextlib
import json
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxwave as jw
from benchmarks.chain import by_hand
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race

BASE = {"members": 32, "nodes": 250, "duration": 10}


def ring_sweep(backend: str, members: int, nodes: int, duration: float) -> Callable[[], object]:
    # An XLA step is several times slower, so its runs are shorter.
    ring = jw.FHNRing(nodes=nodes, duration=duration if backend == "native" else duration / 5)
    over = {"J": np.linspace(0.3, 1.0, members)}
    return lambda: jw.sweep(ring, over, backend=backend, progress=False)


def jobs(backend: str) -> dict[str, Callable[[], object]]:
    larger = {name: BASE | {name: 10 * size} for name, size in BASE.items()}
    return {name: ring_sweep(backend, **sizes) for name, sizes in {"base": BASE, **larger}.items()}


def on_cores(count: int, work: Callable[[], object]) -> Callable[[], object]:
    cores = sorted(os.sched_getaffinity(0))[:count]

    def pinned() -> object:
        for thread in os.listdir("/proc/self/task"):
            # A worker of the last sweep may be just ending.
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)
        return work()

    return pinned


def two_copies(work: Callable[[], object]) -> Callable[[], object]:
    """Two equal jobs with nothing shared, which shows what the cores themselves can give."""

    def both() -> object:
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            return list(pool.map(lambda _: work(), range(2)))

    return both


def main() -> None:
    rows = []
    for backend in ("native", "xla"):
        ratios = json.loads(in_new_process(__spec__.name, "times", backend, cores=1))
        for name, ratio in ratios.items():
            peak = in_new_process(__spec__.name, "memory", backend, name, cores=1)
            rows.append((backend, name if name == "base" else f"10 x {name}", ratio, int(peak)))
    print_table(
        f"fhn-ring from {BASE}, one core (targets: at most 12, and under 1,000 MB)",
        ["Path", "Job", "Time / base", "Peak memory, MB"],
        rows,
    )
    if len(os.sched_getaffinity(0)) > 1:
        two_cores()


def two_cores() -> None:
    chain, over = jw.FHNChain(realizations=1), {"omega": np.linspace(0.68, 0.8, 256)}
    works = {
        "fhn-chain, 256 members": lambda: jw.sweep(chain, over, progress=False),
        "fhn-ring, 64 members": ring_sweep("native", 64, 250, 80),
        "the machine's own limit: the C by hand, two copies": two_copies(by_hand()),
    }
    pairs = {name: {n: on_cores(n, work) for n in (1, 2)} for name, work in works.items()}
    timings = {name: race(pair, 21) for name, pair in pairs.items()}
    print_table(
        "Two cores against one, native (target: at least 1.7)",
        ["Work", "Speed-up"],
        ((name, t[1].over(t[2])) for name, t in timings.items()),
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["times", backend]:
            timings = race(jobs(backend), 5)
            print(json.dumps({name: t.over(timings["base"]) for name, t in timings.items()}))
        case ["memory", backend, name]:
            jobs(backend)[name]()
            print(peak_megabytes())
        case _:
            main()

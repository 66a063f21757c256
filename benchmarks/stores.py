"""What a store costs, ten million points, a cluster's speed-up, and a boundary's runs."""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxwave as jw
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race, timed
from jaxwave.sweeps.hosts.cluster import local_cluster
from jaxwave.sweeps.jobs import measuring as jobs

RING = jw.FHNRing(nodes=100, duration=25)
PLANE = {"J": np.linspace(0.05, 0.6, 32), "eps": np.linspace(0.01, 0.03, 32)}


def stored(work: Callable[..., object]) -> Callable[[], object]:
    def in_a_new_store() -> object:
        # Beside the project, since the system's scratch folder may be in memory.
        with tempfile.TemporaryDirectory(dir=Path(__file__).parent) as folder:
            return work(store=Path(folder, "sweep.zarr"))

    return in_a_new_store


def plane(**options: object) -> object:
    return jw.sweep(RING, PLANE, progress=False, **options)


def store_cost() -> None:
    timings = race({"memory": plane, "store": stored(plane)}, 7)
    ratio = timings["store"].over(timings["memory"])
    print_table(
        "fhn-ring at 1,024 points, native, two cores (target: at most 1.1)",
        ["In memory, s", "With a store, s", "Ratio"],
        [(timings["memory"].seconds, timings["store"].seconds, ratio)],
    )


def many_lines() -> None:
    def lines(first: int) -> Callable[[], object]:
        counts = {"weights.0": first, "weights.1": 100, "weights.2": 100}
        over = {name: np.linspace(0.1, 1.5, count) for name, count in counts.items()}
        return stored(
            lambda store: jw.sweep(jw.TransmissionLine(), over, store=store, progress=False)
        )

    timings = race({"one": lines(100), "ten": lines(1000)}, 3)
    peak = peak_megabytes()
    seconds = [timing.seconds for timing in timings.values()]
    print(json.dumps([*seconds, timings["ten"].over(timings["one"]), peak]))


def two_workers() -> None:
    cores = sorted(os.sched_getaffinity(0))

    def pin(core: int) -> None:
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), [core])

    with local_cluster(1) as one, local_cluster(2) as two:
        for client in (one, two):
            for address, core in zip(client.nthreads(), cores, strict=False):
                client.run(pin, core, workers=[address])
        timings = race({"one": lambda: plane(client=one), "two": lambda: plane(client=two)}, 5)
    ratio = timings["one"].over(timings["two"])
    print_table(
        "The same sweep on single-core Dask workers (target: at least 1.6)",
        ["One, s", "Two, s", "Speed-up"],
        [(timings["one"].seconds, timings["two"].seconds, ratio)],
    )


def boundary() -> None:
    low, high, tolerance, eps = 0.02, 0.3, 0.0005, {"eps": np.linspace(0.01, 0.03, 8)}
    count, values, runs = round((high - low) / tolerance) + 1, jobs.Measuring.values, []

    def counted(job: jobs.Measuring, members: jobs.Members, cancelled: np.ndarray) -> jobs.Arrays:
        runs.append(len(members.points))
        return values(job, members, cancelled)

    def search() -> object:
        return jw.sweep(RING, eps, boundary={"J": (low, high)}, tolerance=tolerance, progress=False)

    def grid() -> object:
        return jw.sweep(RING, eps | {"J": np.linspace(low, high, count)}, progress=False)

    search(), grid()
    jobs.Measuring.values = counted
    rows, edges = [], []
    for name, work in (("boundary", search), ("grid", grid)):
        runs.clear()
        found, seconds = timed(work)
        rows.append([name, sum(runs), seconds])
        edges.append(found.J if name == "boundary" else found.J.where(found.propagates).min("J"))
    print_table(
        f"Where fhn-ring fails, at 8 values of eps, to {tolerance}; the two differ by at most "
        f"{abs(edges[0] - edges[1]).max().item():.1g} (target: 20 times fewer runs)",
        ["How", "Runs", "Seconds"],
        rows,
    )


def main() -> None:
    store_cost()
    print_table(
        "Transmission lines into a store, two cores (targets: at most 12, and under 1,500 MB)",
        ["A million, s", "Ten million, s", "Ratio", "Peak MB"],
        [json.loads(in_new_process(__spec__.name, "lines", cores=2))],
    )
    two_workers()
    boundary()


if __name__ == "__main__":
    many_lines() if sys.argv[1:] else main()

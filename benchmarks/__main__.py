"""python -m benchmarks [NAME ...]: run each benchmark in a fresh process on one core."""

import os
import platform
import sys
from importlib import metadata
from pathlib import Path

from benchmarks.timing import in_new_process

# The scaling benchmark starts its own processes, some of them on two cores.
CORES = {
    "chain": 1,
    "ring": 1,
    "engine": 1,
    "events": 1,
    "stiff": 1,
    "delay": 1,
    "connectome": 1,
    "axon": 1,
    "cells": 1,
    "fit": 1,
    "spikes": 1,
    "waves": 1,
    "precision": 1,
    "arithmetic": 1,
    "opencl": 1,
    "scaling": 2,
    "stores": 2,
    "network": 2,
    "sheet": 2,
}


def main() -> None:
    names = sys.argv[1:] or list(CORES)
    if not set(names) <= set(CORES):
        sys.exit(f"Choose from: {', '.join(CORES)}")
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("The benchmarks pin themselves to cores, which needs Linux.")
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    processor = next((line.split(": ")[1] for line in lines if "model name" in line), "")
    flags = next((line.split() for line in lines if line.startswith("flags")), [])
    vectors = next((name for name in ("avx512f", "avx2") if name in flags), platform.machine())
    versions = (
        f"{name} {metadata.version(name)}"
        for name in ("jax", "diffrax", "scipy", "numba", "jitcdde", "neuron", "jaxley", "myokit")
    )
    print(processor, vectors, f"Python {platform.python_version()}", *versions, sep=", ")
    for name in names:
        print(in_new_process(f"benchmarks.{name}", cores=CORES[name]), flush=True)


main()

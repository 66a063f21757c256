"""The OpenCL kernels with no GPU: their traffic by Oclgrind, their registers by nvcc, and PoCL."""

import contextlib
import functools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import jaxwave as jw
from benchmarks.timing import print_table, race
from jaxwave.engine.kinds import settings_for
from jaxwave.engine.opencl import assignment, devices, launching
from jaxwave.engine.opencl.kernels import Kernel

OCLGRIND = Path("/usr/lib/oclgrind/liboclgrind-rt-icd.so")
# What a GPU reports, as far as it decides how a kernel is laid out.
A_GPU = {"kind": "gpu", "group_items": 1024, "local_bytes": 48 * 2**10}
TIMED = {
    "fhn-ring": (jw.FHNRing(nodes=100, duration=20), {"J": np.linspace(0.3, 0.35, 16)}),
    "fhn-chain": (jw.FHNChain(realizations=8), {"omega": [0.6, 0.7]}),
    "barkley": (jw.Barkley(duration=0.5), {"a": [0.7, 0.75]}),
}
# Oclgrind is an interpreter, so it gets one work group for about 500 steps. As in the whole run,
# the chain is driven for 85% of them and sampled for 20%.
COUNTED = {
    "fhn-ring": (jw.FHNRing(nodes=100, duration=0.4), {"J": [0.5, 0.5]}),
    "fhn-chain": (jw.FHNChain(realizations=12, t_in=0.75, window_start=4, window=1), {}),
    # The default spacing, in nine full tiles, for 58 steps.
    "barkley": (jw.Barkley(rows=78, columns=78, length=7.8, duration=0.11), {}),
}


def sweep(model, over, backend, **options):
    return jw.sweep(model, over, backend=backend, progress=False, **options)


def members_of(model, over) -> int:
    return getattr(model, "realizations", 1) * int(np.prod([len(axis) for axis in over.values()]))


def cell_steps(model, over) -> float:
    """At the first point; the others have the same step, or nearly."""
    first = model.replace(**{name: axis[0] for name, axis in over.items()})
    return members_of(model, over) * model.node_count() * settings_for(first).expected_steps(first)


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    posing = [device._replace(**A_GPU) for device in devices.chosen(None, doubles=True)[:1]]
    with mock.patch.object(devices, "chosen", return_value=posing):
        yield


def sweep_as_on_a_gpu(model, over, **options):
    with as_on_a_gpu():
        return sweep(model, over, "opencl", **options)


def count(name: str) -> None:
    """Under Oclgrind, which prints the instructions of each launch: one step, then the rest."""
    model, over = COUNTED[name]
    with mock.patch.object(launching, "next_length", return_value=10**6):
        grid = sweep_as_on_a_gpu(model, over, batch_size=members_of(model, over))
    assert (grid.status == 0).all()
    print(json.dumps(cell_steps(model, over)))


def traffic(name: str) -> float | str:
    if not OCLGRIND.exists():
        return "no Oclgrind"
    with tempfile.TemporaryDirectory() as vendors:
        Path(vendors, "oclgrind.icd").write_text(f"{OCLGRIND}\n")
        output = subprocess.run(
            [sys.executable, "-m", "benchmarks.opencl", name],
            env=os.environ | {"OCL_ICD_VENDORS": vendors, "OCLGRIND_INST_COUNTS": "1"},
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout
    moved = re.findall(r"(?:load|store) (?:global|constant) \(([\d,]+) bytes\)", output)
    assert moved
    return sum(int(size.replace(",", "")) for size in moved) / float(output.split()[-1])


def registers(kernel: Kernel) -> list[int | str]:
    """And the bytes that it spills, and those of its stack."""
    if not shutil.which("nvcc"):
        return ["no nvcc"] * 3
    source = kernel.source(kernel.division(devices.listed()[0]._replace(**A_GPU)))
    source = re.sub(r"__local (?=[\w ]+[\[;])", "__shared__ ", source)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cu").write_text(source)
        shim = Path(__file__).with_name("opencl_as_cuda.h")
        command = ["nvcc", "-arch=sm_80", "-cubin", "-w", "-Xptxas=-v", "-include", shim]
        done = subprocess.run([*command, "kernel.cu"], cwd=folder, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    words = ("registers", "bytes spill stores", "bytes stack frame")
    return [max(map(int, re.findall(rf"(\d+) {word}", done.stderr))) for word in words]


def main() -> None:
    if (obstacle := devices.obstacle()) is not None:
        return print(f"\nOpenCL is left out: {obstacle}.")
    counts, times = [], []
    for name, (model, over) in TIMED.items():
        size = {"batch_size": members_of(model, over)}
        contenders = {
            "native": functools.partial(sweep, model, over, "native", **size),
            "cpu": functools.partial(sweep, model, over, "opencl", device="cpu", **size),
            "gpu": functools.partial(sweep_as_on_a_gpu, model, over, **size),
        }
        with mock.patch.object(launching, "run", wraps=launching.run) as run:
            timings = race(contenders, rounds=3)
        native, *others = timings.values()
        for other in others:
            np.testing.assert_array_equal(other.result.propagates, native.result.propagates)
        each = [1e9 * timing.seconds / cell_steps(model, over) for timing in timings.values()]
        times.append([name, *each, *(other.over(native) for other in others)])
        counts.append([name, traffic(name), *registers(run.call_args.args[0])])
    print_table(
        "OpenCL kernels as a GPU gets them, in doubles: counted and compiled, not run on one",
        ["Model", "Global bytes for a cell and step", "Registers", "Bytes spilled", "Stack bytes"],
        counts,
    )
    print_table(
        f"Sweeps on {devices.chosen('cpu', doubles=True)[0].driver}, in ns for a cell and step",
        ["Model", "Native", "OpenCL", "With a GPU's work groups", "Ratio", "Ratio with those"],
        times,
    )


if __name__ == "__main__":
    # PoCL would start a thread for each core of the machine, though this process has one.
    os.environ["POCL_MAX_PTHREAD_COUNT"] = "1"
    # The check against XLA is no part of what is counted or timed.
    with mock.patch.object(assignment, "_is_trusted", return_value=True):
        count(sys.argv[1]) if sys.argv[1:] else main()

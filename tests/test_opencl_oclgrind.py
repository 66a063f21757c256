"""The kernels in Oclgrind, which simulates a device and objects to what a real one may not bear."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from kernels import posing, records
from test_loops import SIGNALS, Spiking, TwoDelays, dense, sparse
from tissues import Front, holed

import jaxwave as jw
from jaxwave.engine.opencl import calling, kernels, launching

LIBRARY = Path("/usr/lib/oclgrind/liboclgrind-rt-icd.so")
pytestmark = [pytest.mark.opencl, pytest.mark.skipif(not LIBRARY.exists(), reason="no Oclgrind")]

LAST = jw.Bump(height=3, centre=6)
# Three members fill no group, and 7 or 11 nodes fill no member's items.
TWO_TO_A_GROUP, SEVERAL_NODES = {"group_items": 16}, {"group_items": 4}
GLOBAL_MEMORY = {"group_items": 4, "local_bytes": 1700}
SHAPES = [TWO_TO_A_GROUP, SEVERAL_NODES, GLOBAL_MEMORY]


def spiking():
    noise = jw.Noise(std=0.3, interval=0.37, nodes=[1, 6])
    return Spiking(nodes=7, current=2.5, duration=0.5, stimulus=noise), {"dt": 0.06}


def sheet(**changes):
    """In groups of 16 items it has several tiles, of which the last are not full."""
    noise = jw.Noise(std=0.3, interval=0.37, nodes=[1, 40])
    shape = {"rows": 7, "columns": 9, "length": 3, "duration": 0.3, "stimulus": noise}
    return jw.Barkley(**shape | changes)


def fibres():
    shape = {"rows": 5, "columns": 7, "length": 5, "duration": 0.2, "mask": holed(5, 7)}
    return Front(**shape, angle=0.5, periodic="y", a=-9), {"solver": "split", "dt": 0.04}


# Each gives a model with its options, and has shapes to run in.
CASES = {
    "ring": (
        lambda: (jw.FHNRing(nodes=7, duration=0.1, eps=0.02, stimulus=LAST), {"dt": 0.005}),
        SHAPES,
    ),
    "resets": (spiking, SHAPES[:2]),
    "delay": (
        lambda: (jw.FHNDelay(duration=0.7, tau=0.6, eps=0.04), {"dt": 0.02}),
        [{"group_items": 2}],
    ),
    "cable": (lambda: (jw.McKean(nodes=11, length=6, duration=2), {}), SHAPES),
    "dense": (lambda: (dense(7).replace(duration=0.1), {}), SHAPES),
    "sparse": (lambda: (sparse(7).replace(duration=0.1, stimulus=SIGNALS[:1]), {}), SHAPES),
    "two delays": (lambda: (TwoDelays(duration=12, short=1.5), {"dt": 0.1}), [{"group_items": 2}]),
    "sheet": (lambda: (sheet(periodic="x", duration=0.12), {"dt": 0.015}), [{"group_items": 16}]),
    "fibres": (fibres, [{"group_items": 16}]),
}


def simulate(name, tangents, shapes):
    model, options = CASES[name][0]()
    for reports in shapes:
        found, _ = records(model, posing(**reports), tangents=tangents, **options)
        assert not found.status.any() and np.nansum(found.firings.latest) > 0, name


def fail(**options):
    """So that a member's items have something to tell each other."""
    model, step = spiking()
    overflowing = model.replace(current=-1.7e308)
    found, _ = records(overflowing, posing(**TWO_TO_A_GROUP), durations=[1], **step, **options)
    return found.status


def fail_in_a_tile():
    """So that a sheet's tiles have something to tell each other when a block of steps ends."""
    burst = jw.PulseTrain(amplitude=1e300, start=0.28, period=9, width=0.5, nodes=[60])
    model = sheet(stimulus=burst, duration=0.36)
    return records(model, posing(group_items=16), durations=[1], dt=0.01)[0].status


def clean(*runs):
    import pyopencl

    buffers = []

    class Lasting(pyopencl.Buffer):
        """Oclgrind takes what it knew of a buffer that was released to hold for the next."""

        def release(self):
            buffers.append(self)

    pyopencl.Buffer = Lasting
    # It also crashes unless all calls come from one thread.
    thread, carry_out = ThreadPoolExecutor(1), calling.carry_out
    calling.carry_out = lambda *given: thread.submit(carry_out, *given).result()
    for name, tangents in runs:
        simulate(name, tangents, CASES[name][1])
        assert name != "resets" or fail(tangents=tangents).all()
        assert name != "sheet" or fail_in_a_tile().all()


def run_a_lattice():
    model, options = spiking()
    records(model, posing(**TWO_TO_A_GROUP), durations=[1], **options)
    fail()


def run_a_sheet():
    records(sheet(duration=0.04), posing(group_items=16), durations=[1], dt=0.01)


def with_each_barrier_removed(kernel, run):
    texts = {name: kernels._text_of(name) for name in ("numbers.h", "tables.h")}
    texts |= {name: kernels._text_of(name) for name in kernel.files}
    for name, text in texts.items():
        for barrier in re.finditer(r"(?m)^ +MEET\(.*\);", text):
            broken = texts | {name: text[: barrier.start()] + text[barrier.end() :]}
            kernels._text_of = broken.get
            launching._built.cache_clear()
            print(f"REMOVED {name} {barrier.start()}", file=sys.stderr, flush=True)
            run()


def objections(call, folder, **settings):
    (folder / "oclgrind.icd").write_text(f"{LIBRARY}\n")
    settings |= {"DATA_RACES": "1", "UNIFORM_WRITES": "1"}
    checks = {f"OCLGRIND_{name}": value for name, value in settings.items()}
    checks["PYOPENCL_NO_CACHE"] = "1"
    # Launches end within blocks of steps, however slow the simulation is.
    program = f"from {__name__} import *; launching.next_length = lambda *_: 7; "
    # Such small sheets would get tiles that do not overlap.
    program += f"from jaxwave.engine.opencl import division; division._DEPTHS = (2,); {call}"
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | checks | {"OCL_ICD_VENDORS": str(folder), "PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stderr


@pytest.mark.parametrize(
    "runs",
    [
        pytest.param([("ring", 0), ("resets", 1), ("delay", 0)], marks=pytest.mark.kernels),
        pytest.param([("ring", 1), ("cable", 0), ("dense", 1)], marks=pytest.mark.slow),
        pytest.param([("sparse", 1), ("delay", 1), ("two delays", 1)], marks=pytest.mark.slow),
        pytest.param([("sheet", 0), ("fibres", 1)], marks=pytest.mark.slow),
    ],
)
def test_no_race_divergent_barrier_uninitialised_value_or_stray_access(runs, tmp_path):
    # Its check for uninitialised values does not know all that an optimiser writes.
    settings = {"UNINITIALIZED": "1", "BUILD_OPTIONS": "-cl-opt-disable -DINLINE=static"}
    assert objections(f"clean(*{runs})", tmp_path, **settings)[:3000] == ""


@pytest.mark.parametrize(
    ("arguments", "barriers"),
    [
        pytest.param("kernels.LatticeKernel, run_a_lattice", 5, marks=pytest.mark.kernels),
        pytest.param("kernels.SheetKernel, run_a_sheet", 3, marks=pytest.mark.slow),
    ],
)
def test_it_objects_to_the_loss_of_any_barrier(arguments, barriers, tmp_path):
    call = f"with_each_barrier_removed({arguments})"
    _, *reports = objections(call, tmp_path, MAX_ERRORS=str(10**9)).split("REMOVED")
    assert ["data race" in report for report in reports] == [True] * barriers

"""Running the workloads at rising batch sizes. No time is kept unless every answer was right."""

import contextlib
import functools
import itertools
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jax.experimental.compilation_cache import compilation_cache

from jaxwave.bench.machine import peak_bytes
from jaxwave.bench.places import Place, survey
from jaxwave.bench.report import PRECISIONS, Machine, Precision, Report, Result
from jaxwave.bench.workloads import VERSION, WORKLOADS, Workload
from jaxwave.engine.kinds import settings_for
from jaxwave.errors import InputError, NativeUnavailableError, unknown
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.sweeps.hosts.devices import in_precision
from jaxwave.sweeps.jobs.checking import WrongDeviceError
from jaxwave.sweeps.sweep import sweep

_GROWTH = 4
# Batches stop growing after a run of the first of these, in seconds. While a device is far from
# full, so that the time did not even double, they go on to the second.
_ENOUGH, _TOO_LONG = 0.5, 20.0


class Form(NamedTuple):
    sizes: int
    rounds: int


QUICK, FULL = Form(sizes=2, rounds=1), Form(sizes=10, rounds=3)


def run(
    names: Sequence[str] | None,
    device: str | None,
    quick: bool,
    tell: Callable[[Result], None],
    backends: Sequence[str] | None = None,
) -> Report:
    """`tell` gets each result as it comes."""
    for name in names or ():
        if name not in WORKLOADS:
            raise unknown("workload", name, WORKLOADS)
    results, form = [], QUICK if quick else FULL
    left_out = {("native", "single")}
    if quick and not backends:
        # Each OpenCL kernel is first checked against XLA, and every device has 32-bit floats.
        left_out.add(("opencl", "double"))
    # An OpenCL driver reads its settings when it is first asked for its devices.
    with _no_caches():
        machine, places, missing = survey(backends, device)
        every = itertools.product(dict.fromkeys(names or WORKLOADS), places, PRECISIONS)
        for name, place, precision in every:
            if (place.backend, precision) in left_out:
                continue
            timed = functools.partial(_timed, name, place, precision, machine)
            for result in _rising(timed, _sizes(WORKLOADS[name], place.room), form):
                results.append(result)
                tell(result)
    return Report(VERSION, quick, machine, results, missing)


@contextlib.contextmanager
def _no_caches() -> Iterator[None]:
    """Nothing that an earlier process compiled is used, whether by XLA, from C or by a driver."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    with tempfile.TemporaryDirectory() as empty:
        changes = {"XDG_CACHE_HOME": empty, "PYOPENCL_NO_CACHE": "1", "CUDA_CACHE_DISABLE": "1"}
        before = {name: os.environ[name] for name in changes if name in os.environ}
        os.environ.update(changes)
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        try:
            yield
        finally:
            for name in changes:
                del os.environ[name]
            os.environ.update(before)
            jax.config.update("jax_enable_compilation_cache", enabled)
            compilation_cache.reset_cache()


def _sizes(workload: Workload, room: int) -> Iterator[int]:
    """The smallest batch, and the larger ones that fit into `room` bytes."""
    model, size = workload.model, workload.smallest_batch
    with in_precision("double"):
        each = settings_for(model).bytes_per_run(model, readout_of(model).plan())
    each *= workload.batches * (1 if workload.gradient is None else 2)
    yield size
    while (size := _GROWTH * size) * each <= room:
        yield size


def _rising(
    timed: Callable[[int, int], Result], sizes: Iterator[int], form: Form
) -> Iterator[Result]:
    before = np.inf
    for size in itertools.islice(sizes, form.sizes):
        result = timed(size, form.rounds)
        yield result
        seconds = result.run_seconds
        if seconds is None or seconds > _TOO_LONG or seconds > max(_ENOUGH, 2 * before):
            return
        before = seconds


def _timed(
    name: str, place: Place, precision: Precision, machine: Machine, batch: int, rounds: int
) -> Result:
    workload = WORKLOADS[name]
    runs = batch * workload.batches * place.count
    points, answers = workload.cases(runs)
    other = None if place.name == machine.device and place.backend != "opencl" else place.name
    result = functools.partial(Result, name, place.backend, precision, batch, runs, device=other)
    times, worst = [], 0.0
    for _ in range(1 + rounds):
        start = time.perf_counter()
        try:
            grid = sweep(
                workload.model, points=points, gradient=workload.gradient, backend=place.backend,
                precision=precision, device=place.device, batch_size=batch, progress=False,
            )  # fmt: skip
        except WrongDeviceError as error:
            return result("wrong", reason=str(error))
        except (InputError, NativeUnavailableError, MemoryError, OSError) as refusal:
            return result("refused", reason=str(refusal))
        times.append(time.perf_counter() - start)
        errors = np.abs(grid[workload.checked].values / answers - 1)
        if fault := _fault(workload, grid, answers, errors):
            return result("wrong", reason=fault)
        worst = max(worst, float(errors.max()))
    seconds = statistics.median(times[1:])
    return result(
        "ok",
        error=worst,
        compile_seconds=max(0.0, times[0] - seconds),
        run_seconds=seconds,
        runs_per_second=runs / seconds,
        # An accelerator's figure covers only what XLA holds.
        peak_bytes=None if other and machine.peak_of == "device" else peak_bytes(machine),
    )


def _fault(
    workload: Workload, grid: xr.Dataset, answers: np.ndarray, errors: np.ndarray
) -> str | None:
    wrong = np.flatnonzero(~(errors <= workload.tolerance) | (grid.status.values != Status.OK))
    if not wrong.size:
        return None
    k = wrong[0]
    return (
        f"{wrong.size} of {len(answers)} runs are wrong. Run {k} gave {workload.checked} = "
        f"{grid[workload.checked].values[k]:.8g} with status '{Status(int(grid.status[k])).label}'"
        f", and should give {answers[k]:.8g} to {workload.tolerance:g}."
    )

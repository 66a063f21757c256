"""Limits on memory, and running out of it all the same."""

import os
import resource
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import sweep

import jaxwave as jw
from jaxwave import limits
from jaxwave.cli import main
from jaxwave.errors import ran_out_of_memory


def device(a):
    if np.size(a) > 2 and np.max(a) > 8:
        raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")
    return a


class Ramp(jw.Lattice):
    variables = ("u",)
    a: float = 1.0
    duration: float = 2.0

    def cell(self, state, coupled, drive):
        shape = jax.ShapeDtypeStruct((), float)
        return (jax.pure_callback(device, shape, self.a, vmap_method="broadcast_all"),)

    def initial_state(self, key):
        return (-1.0,)

    def time_step(self):
        return 0.3


def test_a_later_batch_that_runs_out_of_memory_is_halved():
    a = np.arange(1.0, 17)
    grid = sweep(Ramp(), {"a": a}, backend="xla", batch_size=4)
    np.testing.assert_allclose(grid.first_spike, 1 / a, rtol=1e-9)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes."), True),
        (RuntimeError("INTERNAL: CUDA_ERROR_OUT_OF_MEMORY"), True),
        (jax.errors.JaxRuntimeError("INTERNAL: Failed to allocate 8 bytes for new constant"), True),
        (RuntimeError("std::bad_alloc"), True),
        (OSError(12, "Cannot allocate memory"), True),
        (MemoryError(), True),
        (ValueError("Incompatible shapes"), False),
        (jw.InputError("There is no file out_of_memory.csv."), False),
    ],
)
def test_running_out_of_memory_is_told_by_its_words(error, expected, monkeypatch, capsys):
    assert ran_out_of_memory(error) is expected
    if expected:

        def fail(*_):
            raise error

        monkeypatch.setattr("jaxwave.cli.parsing.build_model", fail)
        with pytest.raises(SystemExit) as exit:
            main(["run", "fhn-ring"])
        (line,) = capsys.readouterr().err.splitlines()
        assert (exit.value.code, "not enough memory" in line) == (1, True)


@pytest.mark.parametrize(
    ("listing", "file"),
    [
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
        ("5:cpu:/other\n4:memory:/job_1/task_0", "memory/job_1/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
        ("4:memory:/as/the/host/names/it", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_control_groups_limit_counts(listing, file, tmp_path, monkeypatch):
    files = {"cgroup": listing, "slurm/job_1/step_0/memory.max": "max", "other/memory.max": "1"}
    for name, text in (files | {file: "2000000\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    with pytest.raises(jw.InputError, match=r"limit is 1 MB .*container or job"):
        jw.measure(jw.FHNRing(nodes=100_000))


@pytest.mark.parametrize(("flag", "entry"), [("-v", "VmSize"), ("-d", "VmData")])
def test_what_ulimit_leaves_counts(flag, entry, tmp_path, monkeypatch):
    kind = resource.RLIMIT_AS if flag == "-v" else resource.RLIMIT_DATA
    (tmp_path / "status").write_text(f"Name:\tpython\n{entry}:\t 1000000 kB\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: (1_030_000_000 if k == kind else resource.RLIM_INFINITY,)
    )
    with pytest.raises(jw.InputError, match=f"limit is 3 MB .*ulimit {flag}"):
        jw.measure(jw.FHNRing(nodes=100_000))


LIMITED = """
import os, resource, sys
# Each core's threads take address space too.
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
from jaxwave import cli, limits
if sys.argv[1] == "unchecked":
    limits._tightest = lambda: (2**50, "")
cli.main(sys.argv[2:])
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
@pytest.mark.parametrize(("how", "code"), [("checked", 2), ("unchecked", 1)])
def test_a_run_beyond_a_real_ulimit_ends_in_one_line(how, code):
    words = [how, "run", "fhn-ring", "nodes=10000000", "duration=0.002"]
    run = subprocess.run([sys.executable, "-c", LIMITED, *words], capture_output=True, text=True)
    (line,) = run.stderr.splitlines()
    assert (run.returncode, "memory" in line) == (code, True)

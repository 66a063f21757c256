"""The native path against XLA, and its compiler and cache."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from support import Integrator, MorrisLecar, assert_same, sweep

import jaxwave as jw
from jaxwave.engine.native import build


def assert_paths_agree(model, over=None):
    native = sweep(model, over, backend="native")
    assert (native.status == 0).all()
    assert_same(native, sweep(model, over, backend="xla"))
    return native


@pytest.mark.parametrize("nodes", [32, 100, 317])
def test_ring(nodes):
    ring = jw.FHNRing(nodes=nodes, duration=2, eps=0.02)
    assert assert_paths_agree(ring, {"J": [0.02, 0.1, 0.12, 0.3]}).propagates.any()


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [2, 20])
def test_noisy_chain(nodes):
    chain = jw.FHNChain(nodes=nodes, I_ext=0.05, realizations=2, window_start=300.005)
    assert_paths_agree(chain, {"noise": [0, 0.3], "D": [0.12, 0.15]})


@pytest.mark.parametrize("nodes", [12, pytest.param(200, marks=pytest.mark.slow)])
def test_a_cell_that_is_not_built_in(nodes):
    current = np.random.default_rng(0).uniform(0, 0.02, nodes)
    model = MorrisLecar(nodes=nodes, current=current, duration=nodes * 2)
    assert assert_paths_agree(model, {"g": [0.05, 1.2, 2]}).propagates.values.tolist()[::2] == [
        0,
        1,
    ]


@pytest.mark.slow
def test_a_wide_stencil_with_driven_nodes_inside():
    kernel = jw.Kernel(nodes=700, offsets=[1, -1, 3, -2], weights=[1, 0.3, 0.1, 0.2])
    drive = jw.Noise(std=0.1, nodes=[5, 300, 301, 650])
    network = jw.FHNNetwork(weights=kernel, J=0.2, duration=25, height=3.5, stimulus=drive)
    assert assert_paths_agree(network, {"weights.2": [0.1, 0.05]}).propagates.all()


@pytest.mark.native
def test_a_sweep_that_falls_back_says_why():
    grid = sweep(Integrator(), solver="heun")
    assert grid.attrs["backend"] == "xla" and "only the rk4" in grid.attrs["backend_reason"]


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [("PATH", "", "no C compiler"), ("CC", shutil.which("false"), "compiler failed")],
)
def test_without_a_working_compiler(monkeypatch, variable, value, reason):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, value)
    assert reason in sweep(Integrator()).attrs["backend_reason"]
    with pytest.raises(jw.NativeUnavailableError, match=reason):
        sweep(Integrator(), backend="native")


def test_no_user_text_reaches_the_compiler(monkeypatch):
    calls, run = [], subprocess.run
    monkeypatch.setattr(
        subprocess, "run", lambda *a, **k: calls.append((a, k["input"])) or run(*a, **k)
    )

    class Zebra(Integrator):
        name = "zebra */"
        variables = ("zebra",)
        zebra: float = 0.123456

        def cell(self, state, coupled, drive):
            return (jax.jit(lambda zebra: zebra * 2)(self.zebra) - state[0] ** 5,)

    assert sweep(Zebra(), backend="native").status == 0
    assert len(calls) == 1
    assert "zebra" not in repr(calls).lower()
    assert (0.123456).hex() not in repr(calls)


def source(number):
    return f"int answer(void) {{ return {number}; }}"


@pytest.mark.native
def test_the_cache_is_reused_and_a_damaged_entry_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    program = f"from jaxwave.engine.native.build import load; print(load({source(7)!r}).answer())"

    def in_new_process():
        return subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True)

    racing = [in_new_process() for _ in range(3)]
    assert [process.communicate()[0] for process in racing] == ["7\n"] * 3
    (library,) = (tmp_path / "jaxwave" / "native").iterdir()
    written = library.stat().st_mtime_ns
    assert in_new_process().communicate()[0] == "7\n"
    assert library.stat().st_mtime_ns == written
    library.write_bytes(library.read_bytes()[:3000])
    assert in_new_process().communicate()[0] == "7\n"


def test_another_processor_gets_its_own_build(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    build.load(source(8))
    build._load.cache_clear()
    monkeypatch.setattr(build, "processor", lambda: "another")
    build.load(source(8))
    assert len(list(tmp_path.rglob("*.so"))) == 2


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert build.load(source(9)).answer() == 9


def test_ctrl_c_stops_the_c_loop(request):
    # A background job starts with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    ring = jw.FHNRing(nodes=3000, duration=0.1)
    sweep(ring, backend="native")

    def interrupt():
        while not any(thread.name.startswith("jaxwave") for thread in threading.enumerate()):
            time.sleep(0.01)
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        # Left alone, this would run for minutes.
        sweep(ring.replace(duration=7000), backend="native")
    assert not any(thread.name.startswith("jaxwave") for thread in threading.enumerate())

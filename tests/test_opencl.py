"""Sweeps on OpenCL: choosing a device, trusting it, and what is refused."""

import json
import os
import signal
import subprocess
import sys
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from kernels import needs_a_device, posing
from support import Integrator, assert_identical, assert_same, sweep
from test_delayed_links import leaky
from test_printing import timer

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.engine.opencl import assignment, devices, kernels, launching
from jaxwave.engine.opencl.division import Division, Needs, divided
from jaxwave.sweeps.jobs import checking

GPU = devices.Device(0, "Card", "gpu", "Maker 1.0", True, 80, 1024, 2**15, 2**33, 2**31, True)
LOCAL_ROOM = 2**15 - 1024
RING, OVER = jw.FHNRing(nodes=30, duration=3, eps=0.03), {"J": [0.01, 0.1, -1, 0.12, 0.15]}


def on_a_device(test):
    for mark in needs_a_device:
        test = mark(test)
    return test


@pytest.mark.parametrize(
    ("needs", "reports", "expected"),
    [
        (Needs(1), {}, (64, 1, 1, True)),
        (Needs(2), {}, (128, 2, 1, True)),
        (Needs(128), {}, (2, 128, 1, True)),
        (Needs(129), {}, (1, 129, 1, True)),
        (Needs(256), {}, (1, 256, 1, True)),
        (Needs(257), {}, (1, 129, 2, True)),
        (Needs(100), {"group_items": 64}, (1, 50, 2, True)),
        (Needs(512, node=2**11), {}, (1, 256, 2, True)),
        (Needs(513, node=2**11), {}, (1, 171, 3, False)),
        (Needs(20, lines=LOCAL_ROOM // 2), {}, (2, 20, 1, True)),
        (Needs(20, lines=LOCAL_ROOM // 2, item=1), {}, (1, 20, 1, True)),
        (Needs(20, lines=LOCAL_ROOM), {}, (1, 20, 1, True)),
        (Needs(20, lines=LOCAL_ROOM, constants=1), {}, (12, 20, 1, False)),
        (Needs(20, lines=1, constants=LOCAL_ROOM), {}, (1, 20, 1, False)),
        (Needs(2**10, node=2**8), {"kind": "cpu"}, (1, 1, 2**10, True)),
        (Needs(2**10 + 1, node=2**8), {"kind": "cpu"}, (1, 1, 2**10 + 1, False)),
    ],
)
def test_the_division_follows_what_the_device_reports(needs, reports, expected):
    assert divided(needs, GPU._replace(**reports))[:4] == expected


def test_the_limits_of_a_division():
    assert [Division(1, 8, each, True).macros()["UNROLLED"] for each in (4, 5)] == [1, 0]
    with pytest.raises(
        jw.InputError, match="31,745 bytes of local memory, and Card has room for 31,744"
    ):
        divided(Needs(20, constants=LOCAL_ROOM + 1), GPU)


def test_launches_grow_until_they_take_a_tenth_of_a_second():
    lengths = [launching.next_length(64, seconds) for seconds in (0, 0.01, 0.025, 0.2, 100)]
    assert lengths == [512, 512, 256, 32, 1]


def having(monkeypatch, *changes):
    listed = [GPU._replace(number=k, **change) for k, change in enumerate(changes)]
    monkeypatch.setattr(devices, "_found", lambda: ([(d, None) for d in listed], None))


def test_choosing_devices(monkeypatch):
    small = {"name": "Built in", "doubles": False, "compute_units": 96}
    having(monkeypatch, {"kind": "cpu", "name": "Host"}, small, {}, {"driver": "Other"}, {})

    def numbers(wanted, doubles=True):
        return [device.number for device in devices.chosen(wanted, doubles)]

    assert numbers(None) == numbers("gpu") == [2, 4]
    assert numbers("cpu") == [0] and numbers("opencl:3,0") == [0, 3]
    assert numbers("opencl:1", doubles=False) == [1]
    for wanted in ("opencl:5", "opencl:", "tpu", 0):
        with pytest.raises(jw.InputError, match=r"no OpenCL device .* opencl:0, the cpu Host"):
            numbers(wanted)
    assert [d.device for d in jw.devices() if d.backend == "opencl"][-1] == "opencl:4"
    with pytest.raises(jw.InputError, match='needs backend="opencl"'):
        sweep(Integrator(), device="opencl:0")


def test_a_gpu_with_no_doubles_is_not_passed_over(monkeypatch):
    having(monkeypatch, {"kind": "cpu"}, {"doubles": False})
    with pytest.raises(jw.InputError, match=r'Card has no 64-bit floats. Use precision="single"'):
        sweep(Integrator(), backend="opencl")


def test_auto_never_looks_for_opencl(monkeypatch):
    monkeypatch.delattr(devices, "_found")
    assert sweep(RING, OVER).attrs["backend"] in ("native", "xla")


def test_without_pyopencl(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyopencl", None)
    monkeypatch.setattr(devices, "_found", devices._found.__wrapped__)
    with pytest.raises(jw.InputError, match=r'pip install "\.\[opencl\]"'):
        sweep(Integrator(), backend="opencl")
    with pytest.raises(SystemExit):
        main(["devices", "--json"])
    listed = json.loads(capsys.readouterr().out)
    assert listed["devices"][0]["device"] == "cpu" and "pyopencl" in listed["opencl_obstacle"]


def test_without_a_platform(monkeypatch):
    cl = pytest.importorskip("pyopencl")

    def none():
        raise cl.LogicError("clGetPlatformIDs failed: PLATFORM_NOT_FOUND_KHR")

    monkeypatch.setattr(cl, "get_platforms", none)
    monkeypatch.setattr(devices, "_found", devices._found.__wrapped__)
    with pytest.raises(jw.InputError, match=r"install your GPU's driver.*pocl-opencl-icd"):
        sweep(Integrator(), backend="opencl")


def switching():
    class Switching(Integrator):
        K: float = 1.0

        def cell(self, state, coupled, drive):
            return (jnp.where(state[0] > 0.5, self.K, 2.0),)

        coupling = jw.Lattice.coupling

    return Switching()


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (Integrator, {"solver": "heun"}, "only the rk4 solver, not heun"),
        (jw.TransmissionLine, {}, "event map"),
        (lambda: leaky(7, nodes=4), {}, "delayed links"),
        (lambda: timer(lambda v, K: jnp.sort(jnp.array([v, K]))[1]), {}, "`sort`"),
        (switching, {"gradient": "first_spike", "wrt": "K"}, "jump at a switch"),
    ],
)
def test_what_has_no_kernel_is_refused_with_the_reason(model, options, reason, monkeypatch):
    having(monkeypatch, {})
    with pytest.raises(jw.InputError, match=f"OpenCL cannot .*{reason}"):
        sweep(model(), backend="opencl", **options)


def fit(model, backend):
    return jw.fit(model, {"speed": [30.0]}, ["J"], backend=backend, progress=False)


@pytest.mark.parametrize("function", [jw.measure, jw.simulate, jw.backend_for, fit])
def test_it_is_for_sweeps(function):
    with pytest.raises(jw.InputError, match="is for sweeps"):
        function(jw.FHNRing(nodes=20), backend="opencl")


@pytest.fixture
def untried(monkeypatch, tmp_path):
    """No build has been checked. Gives a list that gains an entry for each check."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(assignment, "_trusted", set())
    checks, passes = [], checking._passes
    monkeypatch.setattr(checking, "_passes", lambda *given: checks.append(0) or passes(*given))
    yield checks
    launching._built.cache_clear()


@pytest.fixture
def builds(monkeypatch):
    used, build = [], launching.build
    monkeypatch.setattr(launching, "build", lambda *a: used.append(build(*a)) or build(*a))
    return used


@on_a_device
def test_a_sweep_is_checked_once_and_agrees(untried, builds):
    grid = sweep(RING, OVER, backend="opencl")
    assert_same(grid, sweep(RING, OVER, backend="native"))
    assert grid.status.values.tolist() == [0, 0, 4, 0, 0] and grid.propagates.any()
    assert grid.attrs["backend"] == "opencl"
    assert grid.attrs["device"] == devices.chosen(None, True)[0].name
    # The check ran the very build that the sweep did, and another process need not repeat it.
    assignment._trusted.clear()
    assert_identical(sweep(RING, OVER, backend="opencl"), grid)
    assert len(untried) == len({built.digest for built in builds}) == 1


def miscompiled(monkeypatch, right, wrong):
    text_of = kernels._text_of
    monkeypatch.setattr(kernels, "_text_of", lambda name: text_of(name).replace(right, wrong))
    launching._built.cache_clear()


@on_a_device
def test_a_device_that_computes_wrongly_stops_the_sweep(untried, monkeypatch, tmp_path):
    miscompiled(monkeypatch, "(splat(1) / 3)", "splat(0.3333)")
    for _ in range(2):
        with pytest.raises(jw.InputError, match=r"does not compute what XLA does.* should be"):
            sweep(RING, OVER, backend="opencl", store=tmp_path / "ring.zarr")
    assert not list(tmp_path.glob("ring.zarr/status/c/*"))


@on_a_device
def test_a_compiler_that_fails_is_quoted(untried, monkeypatch):
    miscompiled(monkeypatch, "(splat(1) / 3)", "a_third")
    with pytest.raises(jw.InputError, match=r"the compiler of .* failed: .*a_third"):
        sweep(RING, OVER, backend="opencl")


@on_a_device
@pytest.mark.kernels
def test_a_batch_is_halved_until_it_fits_and_one_member_is_refused_with_the_limit(monkeypatch):
    expected, chosen = sweep(RING, OVER, backend="opencl"), devices.chosen(None, True)[0]
    small = [chosen._replace(kind="cpu", buffer_bytes=10_000)]
    monkeypatch.setattr(devices, "chosen", lambda *_: small)
    assert_same(sweep(RING, OVER, backend="opencl", batch_size=2), expected)
    small[0] = small[0]._replace(buffer_bytes=1000)
    with pytest.raises(jw.InputError, match=r"bytes in one buffer, and .* allows 1,000"):
        sweep(RING, OVER, backend="opencl", batch_size=2)


@on_a_device
@pytest.mark.kernels
def test_a_kernel_that_allows_only_small_groups_is_built_again(untried, builds, monkeypatch):
    device = posing()
    monkeypatch.setattr(devices, "chosen", lambda *_: [device])
    monkeypatch.setattr("pyopencl.Kernel.get_work_group_info", lambda *_: 16)
    assert_same(sweep(RING, OVER, backend="opencl"), sweep(RING, OVER, backend="native"))
    assert {built.division[:4] for built in builds} == {(1, 15, 2, True)}


@on_a_device
def test_ctrl_c_stops_a_run_between_launches_and_the_store_resumes(request, monkeypatch, tmp_path):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    expected, once = sweep(RING, OVER, backend="opencl"), threading.Lock()

    def interrupting(steps, seconds):
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        return 1

    # Left alone, the first would run for an hour.
    for model, name in ((RING.replace(duration=1e5), "long.zarr"), (RING, "ring.zarr")):
        once = threading.Lock()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(launching, "next_length", interrupting)
            sweep(model, OVER, backend="opencl", store=tmp_path / name)
    assert not any(thread.name.startswith("jaxwave") for thread in threading.enumerate())
    assert_identical(sweep(RING, OVER, backend="opencl", store=tmp_path / "ring.zarr"), expected)


@on_a_device
@pytest.mark.kernels
def test_derivatives_are_checked_too(untried, builds, monkeypatch):
    found, expected = (sweep(RING, OVER, backend=b, gradient="speed") for b in ("opencl", "native"))
    assert np.isfinite(found.dspeed_dJ).any()
    assert_same(found, expected, 1e-7)
    assert len({built.digest for built in builds}) == 2
    miscompiled(monkeypatch, "ALONG(0, v) = scaled(2,", "ALONG(0, v) = scaled(2.001,")
    with pytest.raises(jw.InputError, match="the derivative of a firing time"):
        sweep(RING, OVER, backend="opencl", gradient="speed")


TWO_DEVICES = """
import collections, jaxwave as jw
from jaxwave.engine.opencl import launching
from test_opencl import OVER, RING, assert_same, sweep

used, run = collections.Counter(), launching.run
launching.run = lambda *given: used.update([given[1].label]) or run(*given)
both = sweep(RING, OVER, backend="opencl", device="cpu", batch_size=1)
assert len(used) == 2, used
second = max(used)
used.clear()
assert_same(sweep(RING, OVER, backend="opencl", device=second, batch_size=1), both, 0)
assert list(used) == [second]
"""


@on_a_device
@pytest.mark.kernels
def test_two_devices_share_a_sweep_and_one_can_be_chosen():
    if not any("Portable" in device.driver for device in devices.listed()):
        pytest.skip("only PoCL can pose as two devices")
    paths = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    env = os.environ | {"POCL_DEVICES": "pthread pthread", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=env, check=True)


@on_a_device
@pytest.mark.kernels
def test_on_a_cluster_from_the_command_line(capsys):
    words = ["sweep", "fhn-ring", "nodes=30", "duration=3", "eps=0.03", "--over", "J=0.1,0.12"]
    with pytest.raises(SystemExit) as exit:
        main([*words, "--backend", "opencl", "--workers", "1", "--json"])
    assert exit.value.code == 0
    speeds = [point["speed"] for point in json.loads(capsys.readouterr().out)["points"]]
    np.testing.assert_allclose(speeds, sweep(RING, {"J": [0.1, 0.12]}).speed, rtol=1e-9)

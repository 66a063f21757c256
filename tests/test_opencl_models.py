"""Whole sweeps on OpenCL, each with its check against XLA: the built-in models and the manual's."""

import ast
import shutil
import subprocess

import numpy as np
import pytest
from kernels import needs_a_device, posing
from support import ROOT, Integrator, assert_same, sweep
from test_project import blocks

import jaxwave as jw
from jaxwave.engine.opencl import devices, launching
from jaxwave.models import MODELS

pytestmark = needs_a_device
kernels, slow = pytest.mark.kernels, pytest.mark.slow

WEIGHTS = np.random.default_rng(0).uniform(0, 0.2, (9, 9)) + np.eye(9, k=-1)
NOISY_CHAIN = {"I_ext": 0.05, "noise": 0.3, "realizations": 3, "window_start": 160, "window": 60}
# Each model's parameters, an axis, and its solver if the default one has no fixed step.
BUILT_IN = {
    "fhn-ring": ({"nodes": 100, "duration": 8}, {"J": [0.02, 0.2, 0.3]}, {}),
    "fhn-network": ({"weights": WEIGHTS, "duration": 1}, {"J": [0.01, 0.3]}, {}),
    "fhn-delay": ({"duration": 12}, {"tau": [0.8, 1, 1.3]}, {}),
    "fhn-chain": (NOISY_CHAIN, {"D": [0.12, 0.15]}, {}),
    "pwl-adex": ({}, {}, {}),
    "ei-sigmoid": ({"nodes": 20, "duration": 10}, {"c_ie": [0, 0.4]}, {}),
    "mckean": ({"nodes": 300, "length": 60, "duration": 30}, {"a": [0.1, 0.2]}, {}),
    "pwl-adex-neuron": ({"duration": 100}, {}, {"solver": "rk4", "dt": 0.01}),
    "barkley": ({"rows": 30, "columns": 40, "length": 10, "duration": 3}, {"a": [0.6, 0.7]}, {}),
}
MANUAL = {
    "NagumoChain": ({}, {"a": [0.1, 0.25, 0.6]}, {}),
    "Axon": ({"nodes": 40, "duration": 6}, {"g_Na": [100, 120]}, {"solver": "rk4", "dt": 0.002}),
    "MackeyGlass": ({}, {"tau": [9, 10, 11]}, {}),
}


@pytest.fixture(autouse=True)
def with_the_work_groups_of_a_gpu(monkeypatch):
    device = posing()
    monkeypatch.setattr(devices, "chosen", lambda *_: [device])


def class_named(name):
    if name in MODELS:
        return MODELS[name]
    page = ast.parse("\n".join(blocks(ROOT / "docs" / "your-own-model.md", "python")))
    page.body = [node for node in page.body if isinstance(node, ast.ClassDef | ast.Import)]
    names = {"__name__": __name__}
    exec(compile(page, "manual", "exec"), names)
    return names[name]


def both(name, reference="native", **more):
    parameters, over, options = (BUILT_IN | MANUAL)[name]
    model = class_named(name)(**parameters)
    grids = [sweep(model, over, backend=b, **options, **more) for b in ("opencl", reference)]
    assert (grids[0].status == 0).all()
    return grids


def test_no_model_that_takes_steps_is_left_out():
    stepped = {name for name, kind in MODELS.items() if not issubclass(kind, jw.EventLine)}
    # That one cannot be solved at a fixed step.
    assert stepped - set(BUILT_IN) == {"adex-neuron"}


@kernels
@pytest.mark.parametrize("name", BUILT_IN | MANUAL)
def test_a_model_agrees_with_the_native_path(name):
    assert_same(*both(name), 1e-9)


@slow
@pytest.mark.parametrize(
    ("name", "output"),
    [("fhn-delay", "gap"), ("fhn-chain", "c_max"), ("NagumoChain", "speed"), ("barkley", "speed")],
)
def test_gradients(name, output):
    found, expected = both(name, gradient=output)
    assert np.isfinite(found[output]).any()
    assert_same(found, expected, 1e-7)


@pytest.mark.parametrize(
    ("name", "output", "tolerance"),
    [
        pytest.param("fhn-chain", "far_range", 1e-3, marks=kernels),
        pytest.param("fhn-ring", "speed", 1e-4, marks=slow),
        pytest.param("fhn-delay", "period", 1e-5, marks=slow),
        pytest.param("mckean", "speed", 1e-4, marks=slow),
        pytest.param("barkley", "first_firing", 1e-3, marks=slow),
        pytest.param("pwl-adex-neuron", "last_spike", 1e-3, marks=slow),
    ],
)
def test_single_precision(name, output, tolerance):
    found, expected = both(name, "xla", precision="single")
    assert found[output].dtype == np.float32 and np.isfinite(found[output]).any()
    np.testing.assert_allclose(found[output], expected[output], rtol=tolerance)


@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("fhn-chain", marks=kernels),
        pytest.param("fhn-delay", marks=slow),
        pytest.param("barkley", marks=slow),
    ],
)
def test_single_precision_asks_nothing_of_a_device_but_opencl_1_2(name, monkeypatch):
    def stop(kernel, device):
        raise InterruptedError(kernel.source(kernel.division(device)))

    monkeypatch.setattr(launching, "build", stop)
    with pytest.raises(InterruptedError) as source:
        both(name, precision="single")
    words = "clang -x cl -target spir64 -cl-std=CL1.2 -Xclang -cl-ext=-all -Xclang"
    words += " -finclude-default-header -cl-single-precision-constant -S -emit-llvm -o - -"
    code = subprocess.check_output(words.split(), input=str(source.value), text=True)
    assert "@advance" in code and "double" not in code


@slow
def test_single_precision_has_gradients_and_keeps_its_rules():
    ring, over = jw.FHNRing(nodes=100, duration=8), {"duration": [8, 1e4]}
    grid = sweep(ring, over, backend="opencl", precision="single", gradient="speed", wrt="J")
    assert grid.status.values.tolist() == [0, jw.Status.NEEDS_DOUBLE]
    true = sweep(ring, gradient="speed", wrt="J").dspeed_dJ
    np.testing.assert_allclose(grid.dspeed_dJ[0], true, rtol=1e-3)


@slow
def test_boundaries_errors_and_sizes():
    ring, over = jw.FHNRing(nodes=60, duration=4, eps=0.02), {"nodes": [60, 300]}
    for options in ({"boundary": {"J": (0.02, 0.3)}, "tolerance": 0.02}, {"errors": True}):
        assert_same(*(sweep(ring, over, backend=b, **options) for b in ("opencl", "native")))


@slow
def test_a_member_that_is_too_large_for_the_chip():
    ring = jw.FHNRing(nodes=20_001, duration=0.3)
    assert_same(*(sweep(ring, backend=backend) for backend in ("opencl", "native")))


class Lorenz(Integrator):
    variables = ("x", "y", "z")

    rho: float = 28.0

    def cell(self, state, coupled, drive):
        x, y, z = state
        return 10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z

    def initial_state(self, key):
        return 0.5, 1.0, 20.0

    def time_step(self):
        return 0.01


@slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_chaos_is_not_taken_for_a_faulty_device(precision):
    grid = sweep(Lorenz(duration=200), {"rho": [28, 35]}, backend="opencl", precision=precision)
    assert (grid.status == 0).all()

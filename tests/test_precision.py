"""Single precision: close to double where it is allowed, and refused where it would mislead."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from support import Blowup, Integrator, sweep
from test_accelerators import CASES

import jaxwave as jw
from jaxwave.media.draws import uniform
from jaxwave.models import MODELS

NEEDS_DOUBLE = jw.Status.NEEDS_DOUBLE
# An adaptive solver's tolerance cannot be below 1e-5 in 32-bit floats.
TOLERANCES = {"adex-neuron": 2e-3, "pwl-adex-neuron": 2e-3}


def single(model, over=None, **options):
    return sweep(model, over, precision="single", **options)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "adex-neuron")) for name in MODELS],
)
def test_single_is_close_to_double(name):
    values, _, output = CASES[name]
    model = jw.model(name, **values)
    double, rough = sweep(model, backend="xla"), single(model)
    assert (rough.status, rough[output].dtype) == (0, np.float32)
    np.testing.assert_allclose(
        rough[output], double[output], TOLERANCES.get(name, 1e-4), equal_nan=False
    )


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (jw.FHNDelay(), "180,0.. steps.*gap between period and delay"),
        (Integrator(duration=20_000), "400,000 steps.*rounding of the time"),
        (Integrator(seed=2**24 + 1), "seed cannot be told from the next whole number"),
        (jw.TransmissionLine(nodes=300), "300 nodes, and beyond 256"),
        (jw.EIChain(nodes=10_000), "10,000 nodes, and beyond 8,192"),
    ],
    ids=["gap", "steps", "seed", "pattern", "line"],
)
def test_nonsense_is_refused_with_its_cause(model, cause):
    with pytest.raises(jw.InputError, match=f"{cause}.*Use double"):
        single(model)
    for function in (jw.measure, jw.simulate):
        with jax.enable_x64(False), pytest.raises(jw.InputError, match=f"{cause}.*Use double"):
            function(model)


def test_a_point_that_needs_doubles_gets_a_status_and_spoils_no_other():
    model = Integrator(stimulus=jw.Constant(amplitude=0.5))
    grid = single(model, {"duration": [10, 20_000], "seed": [2**24 - 1, 2**24 + 1]})
    assert grid.status.values.tolist() == [[0, NEEDS_DOUBLE], [NEEDS_DOUBLE, NEEDS_DOUBLE]]
    first = grid.first_firing.values[..., 0].ravel()
    np.testing.assert_allclose(first, [2, np.nan, np.nan, np.nan], rtol=1e-5)


def test_a_sweep_is_not_refused_if_its_axes_mend_the_model():
    grid = single(Integrator(duration=20_000), {"duration": [30_000, 10], "seed": [0, 1]})
    assert grid.status.values.tolist() == [[NEEDS_DOUBLE] * 2, [0, 0]]
    with pytest.raises(jw.InputError, match="400,000 steps"):
        single(Integrator(duration=20_000), {"seed": [0, 1]})


def test_a_line_that_is_launched_too_late_to_read_gets_a_status():
    grid = single(jw.TransmissionLine(weights=[1.25], start=[0], nodes=40), {"start": [0, 1e5]})
    assert grid.status.values.tolist() == [0, NEEDS_DOUBLE]
    np.testing.assert_allclose(grid.speed, [1.25, np.nan], rtol=1e-4)


@pytest.mark.slow
def test_points_of_delay_equations_and_event_lines_get_a_status():
    delays = single(jw.FHNDelay(duration=30), {"duration": [30, 300]})
    lines = single(jw.TransmissionLine(), {"nodes": [200, 2000]})
    for grid, output in ((delays, "gap"), (lines, "speed")):
        assert grid.status.values.tolist() == [0, NEEDS_DOUBLE]
        assert np.isnan(grid[output]).values.tolist() == [False, True]


@pytest.mark.slow
def test_an_adaptive_step_that_is_lost_in_rounding_asks_for_doubles():
    assert single(Blowup(leak=1), solver="tsit5").status == NEEDS_DOUBLE
    assert sweep(Blowup(leak=1), solver="tsit5").status == jw.Status.DIVERGED


def test_a_seed_gives_the_same_start_in_both_precisions():
    key = jax.random.key(7)
    with jax.enable_x64(False):
        rough = np.asarray(jax.jit(uniform, static_argnums=1)(key, (2, 5)))
    assert rough.dtype == np.float32
    np.testing.assert_allclose(rough, jax.random.uniform(key, (2, 5)), rtol=0, atol=2.0**-24)


IN_TURN = """
import sys, jaxwave as jw, jax
class Two(jw.FHNDelay):
    def delays(self): return [self.tau, 0.7 * self.tau]
    def field(self, t, state, delayed): return super().field(t, state, delayed[0])
ring = jw.FHNRing(nodes=100, J=0.3, duration=2)
for x64 in sys.argv[1:]:
    with jax.enable_x64(x64 == "64"):
        values = [jw.measure(model).area for model in (jw.FHNDelay(duration=5), Two(duration=5))]
        values += [jw.measure(ring, solver=solver).speed for solver in ("tsit5", "kvaerno5")]
        print(*map(float, values))
"""


@pytest.mark.slow
def test_neither_precision_leaves_a_trace_in_the_other():
    def printed(*widths):
        command = [sys.executable, "-c", IN_TURN, *widths]
        return subprocess.check_output(command, text=True).splitlines()

    forwards = printed("32", "64")
    assert forwards == printed("64", "32")[::-1]
    rough, fine = np.loadtxt(forwards)
    np.testing.assert_allclose(rough, fine, rtol=1e-3, equal_nan=False)

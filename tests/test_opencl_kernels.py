"""Each form of the OpenCL kernels against the native path, in the shapes that devices get."""

import jax
import numpy as np
import pytest
from kernels import assert_as_native, needs_a_device, posing, records
from support import Blowup, Integrator
from test_loops import MODELS, SIGNALS, Spiking, TwoDelays, network
from test_printing import assert_the_edges_are_as_in_jax, random_lattice

import jaxwave as jw
from jaxwave.engine.opencl import launching

pytestmark = needs_a_device
kernels, slow = pytest.mark.kernels, pytest.mark.slow

SHAPES = {
    "a node for an item": {},
    "some nodes for an item": {"group_items": 24},
    "many nodes for an item": {"group_items": 10},
    "global memory": {"group_items": 24, "local_bytes": 2000},
    "a cpu": {"kind": "cpu"},
}
FORMS = MODELS | {
    "resets and signals": lambda: Spiking(nodes=51, stimulus=SIGNALS[2:]),
    "far round a ring": lambda: network(
        jw.Kernel(nodes=9, offsets=[1, 13, -5, 9], weights=[1, 0.1, 0.05, 0.2], periodic=True),
        height=3.5,
    ),
    "beyond a line": lambda: network(
        jw.Kernel(nodes=9, offsets=[1, 13, -8], weights=[1, 0.1, 0.05]), height=3.5
    ),
    "driven delay": lambda: jw.FHNDelay(
        duration=3.4, stimulus=[jw.Noise(std=0.1, interval=0.37), jw.Sine(amplitude=0.1, omega=2)]
    ),
}
# With tangents, and without.
IN_CI = {"resets and signals", "sparse", "one delay"}, {"dense", "cable", "two delays"}


def in_ci_if(chosen, *values):
    return pytest.param(*values, marks=kernels if chosen else slow)


@pytest.mark.parametrize(
    ("name", "tangents"),
    [in_ci_if(name in IN_CI[0] | IN_CI[1], name, name not in IN_CI[1]) for name in FORMS],
)
def test_a_form_on_a_gpu(name, tangents):
    assert_as_native(FORMS[name](), posing(), tangents=tangents)


@slow
@pytest.mark.parametrize("name", ["resets and signals", "folded sparse", "cable", "uneven links"])
def test_a_form_in_every_other_shape(name):
    others = [posing(**reports) for reports in SHAPES.values() if reports]
    assert_as_native(FORMS[name](), *others, tangents=True)


@kernels
def test_a_ring_in_every_shape():
    ring = jw.FHNRing(nodes=53, duration=2, eps=0.02, J=0.2, stimulus=jw.Noise(std=0.05, nodes=9))
    assert assert_as_native(ring, *(posing(**r) for r in SHAPES.values())).firings.count.any()


@pytest.mark.parametrize("seed", [in_ci_if(seed < 2, seed) for seed in range(10)])
def test_a_random_cell(seed, monkeypatch):
    monkeypatch.setattr("jaxwave.engine.xla.lattice.switching.jumping", lambda *_: ())
    assert_as_native(random_lattice(seed), posing(), tangents=seed != 1)


@kernels
def test_each_operation_at_zero_infinity_nan_and_the_edges_of_its_domain(monkeypatch):
    def simulate(model, dt, backend):
        found, _ = records(model, posing(kind="cpu"), durations=[1], dt=dt, plan_of=nothing)
        return type("Run", (), {"final": dict(zip(model.variables, found.final[0], strict=True))})

    monkeypatch.setattr(jw, "simulate", simulate)
    assert_the_edges_are_as_in_jax()


def nothing(model):
    return jw.media.record.Plan()


@kernels
def test_members_fail_alone_and_as_on_the_native_path():
    # It is infinite at 2, and its last firing needs more than 60 steps.
    model, durations = Blowup(leak=1, duration=1), [0.5, 3, -1, 1.5, np.nan]
    status = assert_as_native(model, posing(), durations=durations).status
    assert status.tolist() == [0, jw.Status.DIVERGED, 4, 0, 4]
    wild = assert_as_native(model, posing(), durations=[0.2, 2.5], dt=2.5).status
    assert wild.tolist() == [0, jw.Status.UNRESOLVED]


@slow
def test_a_member_runs_out_of_steps_at_the_edges_of_its_signals():
    pulses = Integrator(stimulus=jw.PulseTrain(period=0.12, width=0.01, amplitude=0.1))
    status = assert_as_native(pulses, posing(), durations=[1, 0.5], max_steps=210).status
    assert status.tolist() == [jw.Status.OUT_OF_STEPS, 0]


@pytest.mark.parametrize(
    "name", [in_ci_if(True, "resets and signals"), in_ci_if(True, "one delay")]
)
def test_no_bit_depends_on_where_the_launches_end(name, monkeypatch):
    model, found = FORMS[name](), []
    for length in (7, 10**6):
        monkeypatch.setattr(launching, "next_length", lambda *_, length=length: length)
        found.append(jax.tree.leaves(records(model, posing(), tangents=True)))
    for one, other in zip(*found, strict=True):
        np.testing.assert_array_equal(one, other)


@slow
@pytest.mark.parametrize("model", [FORMS["driven chain"], FORMS["one delay"], TwoDelays])
def test_a_run_that_is_continued(model):
    model = model()
    assert_as_native(model.continued(jw.simulate(model)).replace(duration=3.3), posing())

"""What a model computes decides what is compiled for it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from edits import CELL, EDITS, editable, notebook
from support import MorrisLecar, sweep

import jaxwave as jw
from jaxwave.models import MODELS
from jaxwave.runs.identity import known
from jaxwave.runs.identity.known import settings_for
from jaxwave.runs.identity.program import traced
from jaxwave.runs.identity.watch import Watch

RUN_QUICKLY = ("jitted",)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def identity_of(model):
    return settings_for(model).identity


@pytest.mark.parametrize("kind", EDITS)
def test_any_edit_changes_the_identity(kind):
    model, edit = editable(kind)
    before = identity_of(model)
    assert identity_of(model.replace(a=3.0)) == before
    edit()
    assert identity_of(model) != before


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k not in RUN_QUICKLY)) for k in EDITS]
)
def test_an_edited_model_runs_as_edited(kind):
    model, edit = editable(kind)
    assert jw.measure(model).first_spike == pytest.approx(1)
    edit()
    assert jw.measure(model).first_spike == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_every_way_to_run_sees_an_edit_behind_jit(backend):
    model, edit = editable("jitted")
    options, data = {"backend": backend}, pd.DataFrame({"first_spike": [0.4, 0.4]})
    for k in (1, 2):
        grid = sweep(model, {"a": [1, 2]}, gradient="first_spike", **options)
        found = [
            jw.simulate(model, **options).firing_times[0, 0],
            -jax.grad(lambda a: jw.measure(model.replace(a=a), **options).first_spike)(1.0),
            jax.hessian(lambda a: jw.measure(model.replace(a=a)).first_spike)(1.0) / 2,
            sweep(model, {"a": [1, 2]}, **options).first_spike[0],
            -grid.dfirst_spike_da[0],
            0.4 * jw.fit(model, data, "a", progress=False, **options).model.a,
        ]
        np.testing.assert_allclose(np.array(found, float), 1 / k, rtol=1e-5)
        edit()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_an_old_trace_is_not_reused_once_its_array_has_been_written_to(backend):
    names, run = notebook(EDITS["array"][0] + CELL.format(k=EDITS["array"][1]))

    def time(a):
        return jw.measure(names.Cell(a=a), backend=backend).first_spike

    for edit, k in [("", 1), ("A *= 2", 2), ("A = np.ones(4)", 1)]:
        run(edit)
        assert time(1.0) == pytest.approx(1 / k)
    assert jax.jvp(time, [1.0], [1.0]) == pytest.approx((1, -1))


@pytest.mark.parametrize("rule", ["custom_jvp", "custom_vjp"])
def test_a_custom_derivative_is_part_of_the_program(rule):
    define = {
        "custom_jvp": "f.defjvp(lambda x, t: (f(*x), K * t[0]))",
        "custom_vjp": "f.defvjp(lambda x: (x, None), lambda _, t: (K * t,))",
    }[rule]
    source = f"K = 1.0\nf = jax.{rule}(lambda x: x)\n{define}" + CELL.format(k="f(self.a)")
    names, run = notebook(source)
    before = identity_of(names.Cell())
    run("K = 2.0")
    assert identity_of(names.Cell()) != before


OTHER_KINDS = """
K = 1.0
class Hop(jw.EventLine):
    nodes: int = 8
    a: float = 1.0
    def launch(self): return [0.0]
    def respond(self, heard): return heard[0] + 1 / (self.a * K)

class Lag(jw.Delay):
    variables = ("u",)
    duration: float = 3.0
    def delays(self): return 1 / K**9
    def field(self, t, state, delayed): return (K,)
    def history(self, t): return (-1.0,)
    def time_step(self): return 0.01

class Scaled(jw.Chain):
    def gather(self, emitted): return K * jnp.ones_like(emitted)

class Heard(jw.Lattice):
    variables = ("u",)
    duration: float = 2.0
    def cell(self, state, coupled, drive): return (coupled,)
    def coupling(self): return Scaled(nodes=2, diffusive=False)
    def initial_state(self, key): return (-1.0,)
    def time_step(self): return 0.3
"""


@pytest.mark.parametrize(
    "kind", ["Hop", *(pytest.param(k, marks=pytest.mark.slow) for k in ("Lag", "Heard"))]
)
def test_the_other_kinds_of_model_see_an_edit(kind):
    names, run = notebook(OTHER_KINDS)
    for k in (1.0, 0.75):
        run(f"K = {k}")
        time = jw.simulate(getattr(names, kind)()).firing_times[0, 0]
        assert time == pytest.approx(1 / k)


def test_an_edit_to_a_built_in_model_is_seen_and_can_be_undone(monkeypatch):
    line = jw.TransmissionLine(weights=[2.0], nodes=12)
    assert jw.measure(line).speed == pytest.approx(2)
    with monkeypatch.context() as patch:
        patch.setattr(jw.TransmissionLine, "launch", lambda self: jnp.full((1, 1), jnp.inf))
        assert not jw.measure(line).propagates
    assert jw.measure(line).speed == pytest.approx(2)
    assert identity_of(jw.FHNRing()) == ""
    monkeypatch.setattr(jw.FHNRing, "threshold", 0.5)
    assert identity_of(jw.FHNRing()) != ""

    driven = jw.FHNNetwork(**jw.FHNNetwork.example, stimulus=jw.Sine(omega=1))
    assert identity_of(driven.replace(stimulus=())) == identity_of(driven) == ""
    monkeypatch.setattr(jw.Sine, "shape_at", jw.Constant.shape_at)
    assert identity_of(driven) != ""


@pytest.mark.parametrize(
    ("before", "k"),
    [
        ("import math", "math.exp(1) * np.sqrt(np.pi) * np.sum(np.ones(2)) * max(1, 2)"),
        ("", "jnp.where(drive > 0, jnp.add(1, 2), jax.nn.sigmoid(jax.nn.softplus(jnp.clip(1.))))"),
        ("f = jax.vmap(jax.custom_jvp(lambda x: x))", "jnp.interp(0, f(jnp.ones(2)), jnp.ones(2))"),
        ("", "jax.random.normal(jax.random.key(0)) + jw.Sine(omega=np.pi).omega"),
        ("import typing\nclass P(typing.NamedTuple):\n k: float\np = P(1.0)", "p.k"),
        ("import dataclasses\n@dataclasses.dataclass\nclass P:\n k: float\np = P(1.0)", "p.k"),
        EDITS["library object"][:2],
    ],
)
def test_usual_code_is_watched_so_that_it_need_not_be_traced_again(before, k):
    model = notebook(before + CELL.format(k=k))[0].Cell()
    assert Watch(model).closed


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5", diffrax.HalfSolver(diffrax.Kvaerno3())])
def test_built_in_models_and_solvers_are_not_traced(solver):
    assert settings_for(jw.FHNRing(), known.Choices(solver)).identity == ""


@pytest.mark.slow
def test_an_edit_that_reaches_only_one_size_of_a_sweep_is_seen():
    source = OTHER_KINDS.replace("self.a * K", "self.a * (K if self.nodes > 8 else 1)")
    names, run = notebook(source)
    for k in (1, 2):
        run(f"K = {k}")
        np.testing.assert_allclose(sweep(names.Hop(), {"nodes": [8, 9]}).speed, [1, k])


def test_waves_see_an_edit():
    # McKean's front has the speed (1 - 2 a) / sqrt(a (1 - a)), times the root of D.
    names, run = notebook("D = 1.0\nclass Front(jw.McKean):\n def diffusion(self): return D")
    model, speed = names.Front(b=0, a=0.2), 1.5
    (wave,) = jw.find_waves(model)
    assert wave.speed == pytest.approx(speed)
    run("D = 1.21")
    found = [jw.find_waves(model)[0], jw.find_waves(model, near=wave)[0], wave.at(model)]
    np.testing.assert_allclose([each.speed for each in found], 1.1 * speed)
    branch = jw.follow(model, "a", (0.2, 0.21))
    np.testing.assert_allclose(branch.speed.max(), 1.1 * speed)


@pytest.mark.slow
def test_a_periodic_wave_sees_an_edit():
    names, run = notebook(
        "K = 1.0\nclass Quick(jw.FHNDelay):\n"
        " def delays(self): return self.tau * K\n def readout(self): return None"
    )
    model = names.Quick(duration=40)
    (wave,) = jw.find_waves(model, partner=False)
    run("K = 1.02")
    period = jw.find_waves(jw.FHNDelay(tau=1.02, duration=40), partner=False)[0].period
    assert jw.find_waves(model, partner=False)[0].period == pytest.approx(period)
    assert wave.at(model).period == pytest.approx(period)


def test_new_floats_neither_compile_nor_trace_again(compilations, monkeypatch):
    model, _ = editable("jitted")
    jw.measure(model)
    compilations.clear()
    with monkeypatch.context() as patch:
        patch.setattr(known, "traced", None)
        for a in np.linspace(1, 2, 200):
            assert jw.measure(model.replace(a=a)).first_spike == pytest.approx(1 / a)
    assert compilations == []


@pytest.mark.slow
def test_a_model_that_is_traced_at_every_call_compiles_once(compilations):
    model, _ = editable("file")
    jw.measure(model)
    compilations.clear()
    for a in (2.0, 3.0):
        assert jw.measure(model.replace(a=a)).first_spike == pytest.approx(1 / a)
    assert compilations == []


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.slow] * (name not in ("fhn-ring", "fhn-delay")))
        for name, kind in {**MODELS, "own": MorrisLecar}.items()
    ],
)
def test_no_piece_of_a_program_is_lost_to_an_error(kind):
    model = kind(**kind.example | ({"rows": 8, "columns": 8} if kind is jw.Barkley else {}))
    assert traced(model, settings_for(model)).failed == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    "k",
    [
        "eqx.error_if(drive, drive > 9, 'Too strong.')",
        "ox.root_find(lambda y, a: y**3 - a, ox.Newton(1e-9, 1e-9), 1.0, self.a).value",
    ],
)
def test_a_digest_does_not_depend_on_who_asks_for_it(k):
    model = notebook("import equinox as eqx, optimistix as ox" + CELL.format(k=k))[0].Cell()
    first = traced(model, settings_for(model))
    assert traced(model, settings_for(model)) == first

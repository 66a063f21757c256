"""What a model computes decides what is compiled for it, and which store it may resume.

Most models here are u' = a k from -1, which fires at 1 / (a k). An edit doubles k.
"""

import json
import subprocess
import sys
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import Integrator, MorrisLecar, sweep

import jaxwave as jw
from jaxwave.models import MODELS
from jaxwave.runs.identity import known
from jaxwave.runs.identity.known import settings_for
from jaxwave.runs.identity.program import sampled, traced
from jaxwave.runs.identity.watch import Watch
from jaxwave.sweeps.store import identity

HEAD = """
import functools, os, types
import diffrax, jax, jax.numpy as jnp, numpy as np
import jaxwave as jw
"""
CELL = """
class Cell(jw.Lattice):
    variables = ("u",)
    a: float = 1.0
    duration: float = 2.0
    def cell(self, state, coupled, drive): return (self.a * ({k}) + drive,)
    def initial_state(self, key): return (-1.0,)
    def time_step(self): return 0.3
"""
# What is defined first, the expression for k, and the edit.
EDITS = {
    "global": ("K = 1.0", "K", "K = 2.0"),
    "closure": (
        "def make():\n k = 1.0\n def put(x):\n  nonlocal k; k = x\n return lambda: k, put\n"
        "get, put = make()",
        "get()",
        "put(2.0)",
    ),
    "helper": ("class H:\n def __init__(self): self.k = 1.0\nh = H()", "h.k", "h.k = 2.0"),
    "helper's class": ("class H:\n k = 1.0", "H().k", "H.k = 2.0"),
    "slots": ("class H:\n __slots__ = ('k',)\nh = H(); h.k = 1.0", "h.k", "h.k = 2.0"),
    "namespace": ("P = types.SimpleNamespace(k=1.0)", "P.k", "P.k = 2.0"),
    "nested": ("P = {'k': [1.0]}", "P['k'][0]", "P['k'][0] = 2.0"),
    "module": ("m = types.ModuleType('m'); m.k = 1.0", "m.k", "m.k = 2.0"),
    "passed module": ("m = types.ModuleType('m'); m.k = 1.0", "(lambda x: x.k)(m)", "m.k = 2.0"),
    "called helper": (
        "K = 1.0\nclass H:\n __call__ = staticmethod(jax.jit(lambda: K))\nh = H()",
        "h()",
        "K = 2.0",
    ),
    "by name": ("m = types.ModuleType('m'); m.k = 1.0", "getattr(m, 'k')", "m.k = 2.0"),
    "array": ("A = np.ones(4)", "jnp.mean(A + 0 * state[0])", "A[:] = 2"),
    "narrow array": ("A = np.ones(4, 'f4')", "jnp.asarray(A, float).mean()", "A[:] = 2"),
    "array under jit": ("A = np.ones(2)", "jnp.interp(state[0], np.arange(2.0), A)", "A *= 2"),
    "library object": (
        "C = diffrax.LinearInterpolation(jnp.array([-9.0, 9.0]), jnp.ones(2))",
        "C.evaluate(state[0])",
        "object.__setattr__(C, 'ys', 2 * C.ys)",
    ),
    "jitted": ("K = 1.0\nf = jax.jit(lambda u: K + 0 * u)", "f(state[0])", "K = 2.0"),
    "branch": (
        "K = 1.0\ndef f(u): return K + 0 * u",
        "jax.lax.cond(state[0] < 9, f, f, state[0])",
        "K = 2.0",
    ),
    "hidden jit": (
        "K = 1.0\nmake = functools.cache(lambda: jax.jit(lambda u: K + 0 * u))",
        "make()(state[0])",
        "K = 2.0",
    ),
    "much within reach": ("import sys\nK = 1.0", "K * bool(sys.modules)", "K = 2.0"),
    "default": ("def f(k=1.0): return k", "f()", "f.__defaults__ = (2.0,)"),
    "code": ("def f(): return 1.0", "f()", "f.__code__ = (lambda: 2.0).__code__"),
    "builtin": ("", "abs(1.0)", "abs = lambda x: 2.0"),
    "file": ("np.save('k.npy', 1.0)", "np.load('k.npy')", "np.save('k.npy', 2.0)"),
    "method": ("", "1.0", "Cell.cell = lambda self, *_: (2 * self.a,)"),
    "threshold": ("", "1.0", "Cell.threshold = -0.5"),
    "start": ("", "1.0", "Cell.initial_state = lambda self, key: (-0.5,)"),
    "signal": (
        "K = 0.0\nclass S(jw.Constant):\n def shape_at(self, *_): return lambda t: K",
        "1.0",
        "K = 1.0",
    ),
    "callback": (
        "f = lambda u: np.ones_like(u)",
        "jax.pure_callback(f, drive, jax.lax.stop_gradient(drive), vmap_method='sequential')",
        "f = lambda u: 2 * np.ones_like(u)",
    ),
}
RUN_QUICKLY = ("jitted",)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notebook(source):
    """The names that `source` defines, and a way to run more among them."""
    module = types.ModuleType("notebook")
    exec(HEAD + source, vars(module))
    return module, lambda more: exec(more, vars(module))


def editable(kind):
    before, k, edit = EDITS[kind]
    names, run = notebook(before + CELL.format(k=k))
    return names.Cell(stimulus=names.S() if kind == "signal" else ()), lambda: run(edit)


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
    model = kind(**kind.example)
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


def stored(source, **options):
    names, _ = notebook(source)
    return sweep(names.Cell(), {"a": [1, 2]}, store="s.zarr", **options)


HELPED = "class H:\n def __init__(self): self.k = 1.0" + CELL.format(k="H().k")


def test_a_store_goes_by_the_program_and_outlasts_an_upgrade(monkeypatch):
    stored(HELPED)
    edited = HELPED.replace("k = 1.0", "k = 2.0")
    with pytest.raises(jw.InputError, match="traced rates has changed"):
        stored(edited)
    rewritten = HELPED.replace("H().k", "jax.jit(lambda x: x)(H().k)").replace("state", "y")
    assert stored(rewritten.replace("initial_y", "initial_state")).attrs["complete"]

    # Another release of JAX traces all models otherwise.
    monkeypatch.setattr(identity, "tracer", lambda: "later")
    monkeypatch.setattr(identity, "_programs", lambda *_: {"rates": "other"})
    assert stored(HELPED).attrs["complete"]
    with pytest.raises(jw.InputError, match="sampled rates has changed"):
        stored(edited)


def test_a_solver_is_known_with_all_its_parts():
    def marks(solver):
        model = Integrator()
        return traced(model, settings_for(model, known.Choices(solver))).marks

    euler, heun = diffrax.HalfSolver(diffrax.Euler()), diffrax.HalfSolver(diffrax.Heun())
    assert marks(euler) == marks(diffrax.HalfSolver(diffrax.Euler())) != marks(heun)
    assert marks("tsit5") == marks(diffrax.Tsit5())


@pytest.mark.slow
def test_a_store_names_a_wrapped_solver_that_differs():
    stored(HELPED, solver=diffrax.HalfSolver(diffrax.Euler()))
    with pytest.raises(jw.InputError, match="wrapped solver is Heun, not Euler"):
        stored(HELPED, solver=diffrax.HalfSolver(diffrax.Heun()))


def test_the_sums_that_stores_keep_stay_the_same():
    # Rates of 2 at the four samples, each weighed by 2.5 + cos(1).
    model = notebook(HELPED)[0].Cell(a=2.0)
    sums = sampled(model, settings_for(model))
    assert sums["rates"] == pytest.approx(4 * np.arcsinh(2) * (2.5 + np.cos(1)))
    assert sums["start"] == pytest.approx(4 * np.arcsinh(1) * (1.5 + np.cos(1)))


@pytest.mark.slow
def test_an_edit_to_a_solver_of_ones_own_is_seen():
    names, run = notebook(
        "K = 1.0\nclass Hasty(diffrax.Euler):\n def step(self, terms, t0, t1, *rest):\n"
        "  return super().step(terms, t0, t0 + K * (t1 - t0), *rest)" + CELL.format(k="1.0")
    )
    for k in (1, 2):
        run(f"K = {k}")
        assert jw.measure(names.Cell(), solver=names.Hasty()).first_spike == pytest.approx(1 / k)


def test_a_store_of_the_first_release_goes_by_its_source(tmp_path):
    stored(HELPED)
    root = json.loads((tmp_path / "s.zarr" / "zarr.json").read_text())
    marks = json.loads(root["attributes"]["identity"])
    marks = {k: v for k, v in marks.items() if not k.startswith(("the trace", "the sam", "the wr"))}
    root["attributes"]["identity"] = json.dumps(marks)
    (tmp_path / "s.zarr" / "zarr.json").write_text(json.dumps(root))
    assert stored(HELPED).attrs["complete"]
    with pytest.raises(jw.InputError, match=r"code of Cell\.cell"):
        stored(HELPED.replace("H().k", "H().k + 1"))


@pytest.mark.slow
def test_commands_see_an_edit_and_resume_a_moved_file(tmp_path):
    def command(line):
        words = [sys.executable, "-B", "-m", "jaxwave", *line.split()]
        return subprocess.run(words, capture_output=True, text=True)

    source = HEAD + EDITS["library object"][0] + CELL.format(k=EDITS["library object"][1])
    (tmp_path / "one.py").write_text(source)
    options = "--over a=1,2 --out s.zarr --solver tsit5"
    assert command(f"sweep one.py {options}").returncode == 0
    (tmp_path / "moved").mkdir()
    (tmp_path / "moved" / "two.py").write_text("# A comment.\n" + source)
    assert command(f"sweep moved/two.py {options}").returncode == 0
    for k in (1, 2):
        (tmp_path / "one.py").write_text(source.replace("jnp.ones(2)", f"jnp.full(2, {k}.0)"))
        time = json.loads(command("run one.py --json").stdout)["first_spike"]
        assert time == pytest.approx(1 / k)
    assert "another sweep" in command(f"sweep one.py {options}").stderr


@pytest.mark.slow
def test_workers_run_the_edited_model_or_say_that_they_cannot(monkeypatch):
    from jaxwave.sweeps.hosts.cluster import local_cluster

    names, run = notebook(EDITS["jitted"][0] + CELL.format(k=EDITS["jitted"][1]))
    monkeypatch.setitem(sys.modules, "notebook", names)
    with local_cluster(1) as client:
        for k in (1, 2):
            run(f"K = {k}")
            times = sweep(names.Cell(), {"a": [1, 2]}, client=client).first_spike
            np.testing.assert_allclose(times, [1 / k, 0.5 / k])
        monkeypatch.setattr(jw.FHNRing, "threshold", 0.5)
        with pytest.raises(jw.InputError, match="A worker has another fhn-ring"):
            sweep(jw.FHNRing(nodes=20, duration=1), {"J": [0.5]}, client=client)

"""What a model and its solver compute decides which store they resume, in any process."""

import json
import subprocess
import sys

import diffrax
import numpy as np
import pytest
from edits import CELL, EDITS, HEAD, notebook
from support import Integrator, sweep

import jaxwave as jw
from jaxwave.runs.identity import known
from jaxwave.runs.identity.known import settings_for
from jaxwave.runs.identity.program import sampled, traced
from jaxwave.sweeps.store import identity


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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

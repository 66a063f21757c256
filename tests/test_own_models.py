"""The models of docs/your-own-model.md, loaded from a file as a user's would be."""

import ast
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import OUTSIDE, ROOT

import jaxwave as jw
from jaxwave.cli import main


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    page = (ROOT / "docs" / "your-own-model.md").read_text()
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    code.body = [node for node in code.body if isinstance(node, ast.Import | ast.ClassDef)]
    path = tmp_path_factory.mktemp("my models") / "mine.py"
    path.write_text(ast.unparse(code))
    return path


def command(capsys, *words):
    with pytest.raises(SystemExit) as exit:
        main(list(map(str, words)))
    return exit.value.code, *capsys.readouterr()


@pytest.mark.slow
def test_the_axon_matches_neuron(file):
    times = jw.simulate(jw.model(f"{file}:Axon")).firing_times
    near, far = (row[~np.isnan(row)] for row in (times[0], times[-1]))
    assert (len(near), len(far)) == (18, 17)
    np.testing.assert_allclose([near[0], far[0], far[16]], [1.307, 4.072, 236.724], atol=0.1)
    reference = OUTSIDE / "rallpack3" / "spike_times.csv"
    if not reference.exists():
        pytest.skip("the other spike times are not here")
    table = pd.read_csv(reference)
    np.testing.assert_allclose(near, table.neuron_near_ms, atol=0.1, rtol=0)
    np.testing.assert_allclose(far, table.neuron_far_ms.dropna(), atol=0.1, rtol=0)


@pytest.mark.parametrize(
    ("name", "changes", "axis"),
    [
        ("NagumoChain", [], "a=0.1,0.2"),
        pytest.param("Axon", ["duration=5", "nodes=100"], "g_Na=100,120", marks=pytest.mark.slow),
        pytest.param("MackeyGlass", ["duration=200"], "tau=9,10", marks=pytest.mark.slow),
        ("Relay", [], "current=2,3"),
    ],
)
def test_each_kind_on_the_command_line(file, name, changes, axis, capsys, tmp_path):
    model = f"{file}:{name}"
    assert name in command(capsys, "models", model)[1]
    code, out, _ = command(capsys, "run", model, *changes, "--json", "--plot", tmp_path / "run.png")
    assert (code, json.loads(out)["propagates"]) == (0, True)
    assert (tmp_path / "run.png").exists()
    assert (
        command(capsys, "sweep", model, *changes, "--over", axis, "--out", tmp_path / "o.csv")[0]
        == 0
    )
    assert pd.read_csv(tmp_path / "o.csv").propagates.all()


def test_an_event_lines_gradient_and_faults(file):
    relay = jw.model(f"{file}:Relay")
    slopes = jax.vmap(jax.grad(lambda current: jw.measure(relay.replace(current=current)).speed))
    np.testing.assert_allclose(slopes(jnp.array([2.0, 0.5])), [0.5 / (0.5 + np.log(2)) ** 2, 0])

    class Careless(type(relay)):
        def respond(self, heard):
            return heard[0] + jnp.log(self.current - 3)

    assert jw.measure(Careless()).status == jw.Status.DIVERGED


LATTICE = """import jaxwave as jw
class Cell(jw.Lattice):
    variables = ("x",)
    duration: float = 1.0
    def initial_state(self, key): return (0.0,)
"""


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        (None, "Cell", "There is no file"),
        ("def broken(:", "Cell", "SyntaxError"),
        ("x = 1\n1 / 0", "Cell", "line 2: ZeroDivisionError"),
        ("Cell = 3", "Cell", "is not a subclass of"),
        (LATTICE, "Cel", "Did you mean 'Cell'"),
        (LATTICE, "Cell", "must define cell"),
        (
            LATTICE + "    def cell(self, state, c, d): return state + state",
            "Cell",
            "one value for",
        ),
        (LATTICE + "    def cell(self, state, c, d): return (self.k,)", "Cell", "line 6: Attrib"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(text, name, cause, capsys, tmp_path):
    if text is not None:
        (tmp_path / "bad.py").write_text(text)
    code, _, message = command(capsys, "run", f"{tmp_path / 'bad.py'}:{name}")
    assert code == 2
    assert cause in message


def test_a_model_without_hints_or_a_theory_still_answers_for_them():
    class Asking(jw.FHNRing):
        def waves(self, max_period):
            assert super().waves(max_period) is None
            raise jw.InputError("Its own theory was asked.")

    model = Asking()
    assert model.speed_branches() is None and model.guess_from([[0.0, 1.0]]) is None
    with pytest.raises(jw.InputError, match="own theory was asked"):
        jw.find_waves(model)

"""The solver arguments and the backend, on their way from the public functions to the settings."""

import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.engine.kinds import settings_for
from jaxwave.engine.settings import Choices
from jaxwave.media.parameters import as_arrays

SPEEDS = pd.DataFrame({"speed": [70.0]})


@pytest.mark.parametrize("name", ["fhn-ring", "fhn-delay", "transmission-line"])
def test_the_backend_is_in_the_settings_but_not_in_a_stores_identity(name):
    model = as_arrays(jw.model(name))
    usual, chosen = settings_for(model), settings_for(model, Choices(backend="xla"))
    assert (usual.backend, chosen.backend) == ("auto", "xla")
    assert chosen.describe() == usual.describe()
    assert as_arrays(chosen).for_exploring(model, capped=True).roughened().backend == "xla"


@pytest.mark.parametrize(
    "call",
    [
        jw.measure,
        jw.simulate,
        lambda model, **backend: jw.sweep(model, {"J": [0.5]}, **backend),
        lambda model, **backend: jw.fit(model, SPEEDS, "J", **backend),
        lambda model, **backend: jw.fit(model, SPEEDS, "J", solve=True, **backend),
    ],
)
def test_a_misspelt_backend_is_refused(call):
    with pytest.raises(jw.InputError, match=r"Unknown backend 'nativ'\. Did you mean 'native'"):
        call(jw.FHNRing(), backend="nativ")


@pytest.mark.parametrize("choice", [{"backend": "native"}, {"dt": 0.1}])
def test_a_fit_of_solved_waves_has_no_runs_to_choose_for(choice):
    with pytest.raises(jw.InputError, match="applies to runs"):
        jw.fit(jw.FHNRing(), SPEEDS, "J", solve=True, **choice)


@pytest.mark.parametrize("line", ["run fhn-ring", "fit fhn-ring speeds.csv --free J"])
def test_commands_pass_the_backend_on(line, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SPEEDS.to_csv("speeds.csv", index=False)
    with pytest.raises(SystemExit) as exit:
        main([*line.split(), "--backend", "nativ"])
    assert exit.value.code == 2 and "Unknown backend" in capsys.readouterr().err

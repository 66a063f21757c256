"""The commands, as a user types them."""

import json
import os
import shlex
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.cli.parsing import axis_values
from jaxwave.media.parameters import shown
from jaxwave.models import MODELS


class Done(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def shell(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as exit:
            main(shlex.split(line))
        return Done(exit.value.code, *capsys.readouterr())

    return run


def python(*arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | variables
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True, env=environment
    )


@pytest.mark.parametrize("command", [[], ["sweep"]])
def test_help_has_examples_and_does_not_import_jax(command):
    done = python("-X", "importtime", "-m", "jaxwave", *command, "--help")
    assert "jaxwave sweep fhn-ring" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy"}


@pytest.mark.parametrize(
    ("imports", "variables", "expected"),
    [
        ("jaxwave, jax", {}, "float64"),
        ("jax, jaxwave", {}, "float64"),
        ("jaxwave, jax", {"JAX_ENABLE_X64": "0"}, "float32"),
    ],
)
def test_floats_are_64_bit_unless_the_user_has_chosen(imports, variables, expected):
    done = python("-c", f"import {imports}; print(jax.numpy.ones(1).dtype)", **variables)
    assert done.stdout.strip() == expected


@pytest.mark.slow
def test_a_sweep_in_32_bit_floats_runs_on_xla():
    line = "-m jaxwave sweep fhn-ring nodes=100 duration=30 --over J=0.2 --json"
    result = json.loads(python(*line.split(), JAX_ENABLE_X64="0").stdout)
    assert (result["backend"], result["float_type"]) == ("xla", "float32")
    np.testing.assert_allclose(result["points"][0]["period"], 3.291319, rtol=1e-4)


def test_version(shell):
    assert shell("--version") == (0, f"jaxwave {jw.__version__}\n", "")


@pytest.mark.parametrize("name", MODELS)
def test_models(shell, name):
    assert name in shell("models").out
    assert "status" in shell(f"models {name}").out
    assert set(shell(f"models {name} --json").json()["parameters"]) == set(
        shown(MODELS[name].defaults())
    )


def test_run(shell, tmp_path):
    done = shell("run fhn-ring nodes=100 J=0.2 --plot ring.png")
    assert done.code == 0
    assert "3.2913" in done.out
    assert (tmp_path / "ring.png").stat().st_size
    dead = shell("run fhn-ring nodes=100 J=0.01 --json")
    assert (dead.code, dead.json()["speed"], dead.json()["propagates"]) == (0, None, False)


@pytest.mark.slow
def test_a_failed_computation_exits_with_1(shell):
    done = shell("run fhn-chain realizations=1 --dt 0.5 --json")
    assert (done.code, done.json()["status"], done.json()["c_max"]) == (1, 1, None)
    assert "diverged" in done.err
    assert shell("sweep fhn-ring nodes=100 --over eps=-1,0").code == 1


def test_sweep_to_csv_and_picture(shell, tmp_path):
    line = (
        "sweep fhn-ring nodes=100 --over J=0.04:0.2:5 --over eps=0.01,-1 --out r.csv --plot r.svg"
    )
    done = shell(line)
    assert done.code == 0
    assert "5 of 10 points failed: bad parameter" in done.err
    table = pd.read_csv("r.csv").set_index(["J", "eps"])
    np.testing.assert_allclose(table.period[0.2, 0.01], 3.291319, rtol=1e-5)
    assert not table.propagates[0.04, 0.01]
    assert table.status[0.2, -1] == jw.Status.BAD_PARAMETER

    (tmp_path / "r.csv").write_text("precious")
    refused = shell(line)
    assert (refused.code, refused.out) == (2, "")
    assert "--force" in refused.err
    assert (tmp_path / "r.csv").read_text() == "precious"
    assert shell(f"{line} --force").code == 0
    assert len(pd.read_csv("r.csv")) == 10


def test_sweep_a_network_from_a_file(shell, tmp_path):
    (tmp_path / "w.csv").write_text("0,0,0\n8,0,0\n0,8,0\n")
    line = "sweep fhn-network weights=w.csv normalize=true a.2=1.25 --over J=0.01,0.3 --json"
    weak, strong = shell(line).json()["points"]
    assert (weak["reached"], weak["first_firing.1"], strong["reached"]) == (1, None, 3)
    model = jw.FHNNetwork(weights=np.eye(3, k=-1), J=0.3, a=[1.3, 1.3, 1.25])
    np.testing.assert_allclose(strong["first_firing.2"], jw.measure(model).first_firing[2])


@pytest.mark.slow
def test_demo_shows_waves_and_failure(shell, tmp_path):
    points = pd.DataFrame(shell("demo --json").json()["points"])
    assert 0.2 < points.propagates.mean() < 0.8
    assert (points.status == 0).all()
    assert (tmp_path / "jaxwave-demo.png").stat().st_size


def test_waves(shell):
    waves = shell("waves transmission-line weights=1.32,0.66,0.33 --inadmissible --json").json()[
        "waves"
    ]
    assert [round(wave["speed"], 9) for wave in waves if wave["admissible"]] == [1.32, 3.63]
    assert all(wave["fault"] for wave in waves if not wave["admissible"])
    assert "inf" in [wave["width"] for wave in shell("waves ei-chain --json").json()["waves"]]
    assert "No travelling wave" in shell("waves ei-chain coupling=0.42").out
    assert shell("run transmission-line shape=alpha --json").json()["period"] == 1


def test_ranges():
    assert axis_values("J", "0.1:0.5:5").tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert axis_values("n", "10:1000:3:log").tolist() == [10, 100, 1000]
    assert axis_values("J", "1, 2e-1").tolist() == [1, 0.2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run fhn-rng", "Did you mean 'fhn-ring'"),
        ("models fhn", "Unknown model"),
        ("run fhn-ring esp=1", "Did you mean 'eps'"),
        ("run fhn-ring J", "name and a value"),
        ("run fhn-ring J=1 J=2", "given twice"),
        ("run fhn-ring J=nan", "finite"),
        ("run fhn-ring J=big", "not a number"),
        ("run fhn-ring J=0:1:5", "--over"),
        ("run fhn-ring a.3=inf", "finite"),
        ("run fhn-ring nodes=2.5", "whole number"),
        ("run fhn-ring eps=1e-12", "limit"),
        ("run fhn-ring --plot x.doc", "must end in"),
        ("run fhn-network weights=missing.csv", "not a number, a list of them or a file"),
        ("sweep fhn-ring --over J=0:1", "Cannot read the range"),
        ("sweep fhn-ring --over J=0:1:5:lin", "Cannot read the range"),
        ("sweep fhn-ring --over J=1,,2", "Cannot read the range"),
        ("sweep fhn-ring --over J=0:1:0", "count must be"),
        ("sweep fhn-ring --over J=0:1:2.5", "count must be"),
        ("sweep fhn-ring --over J=0:1:1e12", "count must be"),
        ("sweep fhn-ring --over J=0:inf:3", "finite"),
        ("sweep fhn-ring --over J=0:1:5:log", "cross 0"),
        ("sweep fhn-ring --over nodes=10:20:4", "whole number"),
        ("sweep transmission-line --over weights.0=1:2:9e6 --out x.nc", "too much for a NetCDF"),
        ("sweep fhn-ring", "what to vary"),
        ("sweep fhn-ring --sobol 8 --over J=0:1:5", "no count"),
        ("follow mckean --along b=0.1", "two bounds"),
        ("plot nothing.zarr", "no store"),
        ("sweep fhn-ring J=1 --over J=1,2", "both fixed and swept"),
        ("sweep fhn-ring --over J=1,2 --out nowhere/x.csv", "no folder"),
        ("sweep fhn-ring --over J=1,2 --plot x.png --show sped", "Did you mean 'speed'"),
        ("sweep fhn-ring --over J=1,2 --over a=1,2 --over eps=1,2 --plot x.png", "one or two axes"),
        pytest.param(
            "sweep fhn-ring --over J=1,2 --backend native --solver tsit5",
            "only the rk4",
            marks=pytest.mark.native,
        ),
    ],
)
def test_bad_input_exits_with_2_and_one_message(shell, line, cause):
    done = shell(line)
    assert (done.code, done.out) == (2, "")
    assert cause in done.err
    assert len(done.err.splitlines()) == 1

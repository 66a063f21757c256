"""The package works away from its checkout."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from manual import assert_examples_run
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from_an_installed_copy(source, tmp_path):
    def run(*command, **options):
        return subprocess.run(command, check=True, cwd=tmp_path, **options)

    pip = (sys.executable, "-m", "pip", "--quiet")
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", *offline, package)
        (package,) = tmp_path.glob("*.whl")
    run(*pip, "install", *offline, "--target", "site", package)

    installed = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    check = "import jaxwave, os; assert jaxwave.__file__.startswith(os.getcwd())"
    run(sys.executable, "-c", check, env=installed)
    line = "sweep fhn-ring nodes=100 --over J=0.2 --backend native --out ring.csv"
    run(tmp_path / "site" / "bin" / "jaxwave", *line.split(), env=installed)
    assert pd.read_csv(tmp_path / "ring.csv").period[0] == pytest.approx(3.291319, rel=1e-5)
    assert_examples_run(ROOT / "README.md", tmp_path, PYTHONPATH=installed["PYTHONPATH"])

"""A first answer waits for nothing that it does not use."""

import subprocess
import sys

import pytest

import jaxwave as jw
from jaxwave.cli.printing import print_table
from jaxwave.models import MODELS

UNUSED = {
    *("diffrax", "lineax", "optimistix", "optax", "scipy", "pandas", "xarray", "matplotlib"),
    *("rich", "zarr", "jaxwave.waves", "jaxwave.sweeps", "jaxwave.infer"),
    *("jaxwave.engine.xla.delay", "jaxwave.models.fhn_chain"),
}


@pytest.mark.parametrize(
    "code",
    [
        "import jaxwave as jw; jw.measure(jw.model('fhn-ring'))",
        "from jaxwave.cli import main; main(['run', 'fhn-ring'])",
    ],
    ids=["library", "command"],
)
def test_the_ring_loads_no_library_that_it_does_not_use(code):
    listing = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    command = [sys.executable, "-X", "utf8", "-c", f"{listing}; {code}"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "jaxwave.runs.measure" in loaded
    assert not loaded & UNUSED


def test_each_model_is_listed_under_its_own_name():
    for name, kind in MODELS.items():
        assert kind.name == name and getattr(jw, kind.__name__) is kind


@pytest.mark.parametrize("rows", [[], [["speed", "74.45956", ""], ["propagates", "-", ""]]])
def test_a_table_looks_the_same_with_and_without_rich(rows, capsys):
    print_table(["output", "value", "note"], rows, wrap=False)
    simple = capsys.readouterr().out
    print_table(["output", "value", "note"], rows, wrap=True)
    assert capsys.readouterr().out == simple

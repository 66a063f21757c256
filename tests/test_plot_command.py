"""`jaxwave plot`: a stored sweep, with some axes held."""

from pathlib import Path

import pytest
from support import ROOT
from test_cli import shell  # noqa: F401

from jaxwave.cli.saving import Destinations
from jaxwave.sweeps.store.reading import open_store

STORE = ROOT / "tests" / "stores" / "format-1.zarr"


@pytest.fixture
def plot(request):
    return lambda options: request.getfixturevalue("shell")(f"plot '{STORE}' {options}")


def test_an_axis_is_held_at_its_nearest_value(plot, monkeypatch):
    drawn, last = [], open_store(STORE)["weights.1"].values[-1]
    monkeypatch.setattr(Destinations, "save_picture", lambda _, grid, show: drawn.append(grid))
    assert plot(f"--at weights.1={last + 0.001}").code == 0
    assert drawn[0]["weights.1"] == last
    assert drawn[0].status.dims == ("weights.0",)


@pytest.mark.parametrize("value", ["inf", "-inf", "nan", "1,2"])
def test_a_value_that_has_no_nearest_is_refused(plot, value):
    done = plot(f"--at weights.1={value} --out a.png")
    assert done.code == 2
    assert "needs one number" in done.err
    assert not Path("a.png").exists()

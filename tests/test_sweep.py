"""Grids, batches and what the Dataset holds."""

import json

import jax
import numpy as np
import pytest
import xarray as xr
from support import Integrator, assert_same, sweep

import jaxwave as jw
from jaxwave.sweeps.jobs import backends, measuring
from jaxwave.sweeps.store import results

RING = jw.FHNRing(nodes=100, duration=6)
# Undriven and noisy, this chain is chaotic: any difference between batches would grow.
CHAIN = jw.FHNChain(nodes=10, amplitude=0, noise=0.5, realizations=3, window_start=400, window=100)
BACKENDS = ["xla", "native"]


def test_each_point_is_its_own_run():
    over = {"J": [0.4, 0.02, 0.2], "nodes": [100, 80], "eps": [0.01, 0.02]}
    grid = sweep(RING, over)
    assert grid.speed.dims == ("J", "nodes", "eps")
    for index in np.ndindex(3, 2, 2):
        point = {name: values[k] for (name, values), k in zip(over.items(), index, strict=True)}
        assert_same(jw.measure(RING.replace(**point)), grid.sel(point))


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_member_does_not_depend_on_its_batch(backend, monkeypatch):
    # Compile as users do: at the tests' lower level, JAX 0.12 rounds a batch of one differently.
    options = backends.jit_for_batches.keywords["compiler_options"]
    options = options | {"xla_backend_optimization_level": 3}
    optimized = jax.jit(backends.values_of.__wrapped__, compiler_options=options)
    monkeypatch.setattr(measuring, "values_of", optimized)
    Ds = np.linspace(0.03, 0.06, 7)
    whole = sweep(CHAIN, {"D": Ds}, backend=backend, batch_size=32)
    assert whole.c_max_std.min() > 0
    small = sweep(CHAIN, {"D": Ds[::-1]}, backend=backend, batch_size=5)
    assert_same(whole, small.sel(D=Ds), 1e-13)
    alone = sweep(CHAIN, {"D": Ds[4:5]}, backend=backend, batch_size=1)
    assert_same(whole.isel(D=[4]), alone, 1e-13)


def test_a_grid_of_many_slabs(monkeypatch):
    over = {"J": np.linspace(0.1, 0.5, 5), "a": [1.2, 1.25, 1.3]}
    whole = sweep(RING, over)
    monkeypatch.setattr(results, "_SLAB_UNITS", 4)
    assert_same(whole, sweep(RING, over), 1e-13)


@pytest.mark.parametrize("backend", BACKENDS)
def test_bad_points_get_a_status_and_spoil_no_other(backend):
    grid = sweep(
        RING, {"eps": [0.01, -1, np.nan, 1e-12, np.inf], "nodes": [100, 0]}, backend=backend
    )
    assert grid.status.values.T.tolist() == [[0, 4, 4, 2, 4], [4] * 5]
    assert np.isfinite(grid.speed).sum() == grid.propagates.sum() == 1
    assert_same(jw.measure(RING), grid.isel(eps=0, nodes=0))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_diverging_point_spoils_no_other(backend):
    grid = sweep(CHAIN, {"amplitude": [0.3, 1e9, 0.2]}, backend=backend)
    assert grid.status.values.tolist() == [0, jw.Status.DIVERGED, 0]
    assert np.isnan(grid.c_max[1])
    assert_same(
        grid.isel(amplitude=[0, 2]), sweep(CHAIN, {"amplitude": [0.3, 0.2]}, backend=backend)
    )


def test_entries_and_parts_can_be_axes():
    network = jw.FHNNetwork(weights=np.eye(3, k=-1), J=0.3, duration=1)
    grid = sweep(network, {"weights.2.1": [0.0, 1.0], "a.1": [1.3, 1.2]})
    assert grid.reached.values.tolist() == [[2, 2], [3, 3]]
    assert_same(
        jw.measure(network.replace(a=[1.3, 1.2, 1.3])), grid.isel({"weights.2.1": 1, "a.1": 1})
    )

    pulsed = Integrator(stimulus=jw.PulseTrain(period=20, width=20))
    grid = sweep(pulsed, {"stimulus.amplitude": [0.5, 0.25], "stimulus.0.start": [1.0]})
    np.testing.assert_allclose(grid.first_firing.sel(node=0).squeeze(), [3, 5])


def test_seeds_are_an_axis():
    grid = sweep(CHAIN, {"seed": [0, 1, -1]})
    assert grid.status.values.tolist() == [0, 0, jw.Status.BAD_PARAMETER]
    assert grid.c_max[0] != grid.c_max[1]
    assert grid.c_max[1] == sweep(CHAIN.replace(seed=1)).c_max


def test_outputs_for_each_node_are_padded_across_sizes():
    model = Integrator(stimulus=jw.Bump(height=2, width=100))
    grid = sweep(model, {"nodes": [2, 4], "leak.1": [0.0]}).squeeze()
    np.testing.assert_array_equal(grid.first_firing, [[0, 0, np.nan, np.nan], [0, 0, 0, 0]])


@pytest.mark.native
def test_the_dataset_holds_the_model_settings_and_versions(tmp_path):
    grid = sweep(RING, {"J": [0.3]}, dt=5e-4)
    assert grid.attrs["backend"] == "native"
    assert (grid.attrs["solver"], grid.attrs["dt"]) == ("rk4", 5e-4)
    assert grid.attrs["jaxwave_version"] == jw.__version__
    rebuilt = jw.model(grid.attrs["model"], **json.loads(grid.attrs["parameters"]))
    assert_same(jw.measure(rebuilt.replace(J=0.3), dt=5e-4), grid.isel(J=0))
    grid.to_netcdf(tmp_path / "grid.nc")
    assert_same(grid, xr.load_dataset(tmp_path / "grid.nc"), 0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_new_values_compile_nothing(backend, compilations, monkeypatch):
    sweep(RING, {"J": [0.2, 0.3]}, backend=backend)
    compilations.clear()
    monkeypatch.setattr("subprocess.run", None)
    grid = sweep(RING.replace(eps=0.02, duration=7), {"J": [0.35, 0.4]}, backend=backend)
    assert grid.propagates.all()
    assert not compilations


def test_progress_goes_to_standard_error(capsys):
    jw.sweep(RING, {"J": [0.2, 0.3]})
    printed = capsys.readouterr()
    assert "2/2" in printed.err
    assert not printed.out

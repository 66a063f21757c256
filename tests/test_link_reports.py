"""The summary of a large fit, its table of links, and its picture."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from fits_by_hand import fit_of
from matplotlib import pyplot as plt
from matplotlib.colors import to_rgb
from scipy import sparse

import jaxwave as jw
from jaxwave.plots.layout import layout
from jaxwave.plots.style import FAILED

W = np.array([[0, 1, 2], [3, 0, 0], [0, 4, 0.0]])


def network(**values):
    return jw.model("fhn-network", **values)


def ring(nodes, **values):
    own = np.arange(nodes)
    links = jw.EdgeList(
        nodes=nodes, senders=own, receivers=(own + 1) % nodes, weights=np.ones(nodes), **values
    )
    return network(weights=links)


def by_link(fit, column):
    return fit.links.set_index(["sender", "receiver"])[column].to_dict()


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_row_for_each_link(form):
    model = network(weights=form(W), lengths=10 * W, normalize=True)
    fit = fit_of(model, ["J", "weights", "lengths"])
    expected = {(1, 0): 1, (2, 0): 2, (0, 1): 3, (1, 2): 4}
    assert by_link(fit, "weights") == expected
    assert by_link(fit, "lengths_high") == {k: 10 * w + 0.02 for k, w in expected.items()}


def test_single_entries_delays_and_names():
    model = network(weights=jw.Graph(weights=W, delays=W / 10, names=["A", "B", "C"]))
    links = fit_of(model, ["weights.2.1", "weights.0.1", "weights.delays"]).links
    assert links.sender_name.tolist() == list("BCAB")
    np.testing.assert_array_equal(links.weights, [1, np.nan, np.nan, 4])
    assert links["weights.delays"].tolist() == [0.1, 0.2, 0.3, 0.4]


def test_lines_and_rings():
    chain = fit_of(network(weights=jw.Chain(nodes=3, weights=[5, 6])), ["weights"])
    assert by_link(chain, "weights") == {(0, 1): 5, (1, 0): 5, (1, 2): 6, (2, 1): 6}
    loop = fit_of(network(weights=jw.Ring(nodes=3, weights=[5, 6, 7])), ["weights"])
    assert by_link(loop, "weights") == {(2, 0): 5, (0, 1): 6, (1, 2): 7}


@pytest.mark.slow
def test_a_users_own_array():
    class Own(jw.FHNNetwork):
        roots: float = jw.parameter([1.0, 0.0, 3.0], shape="array")
        gain: float = jw.parameter([1.0, 2.0, 3.0])

        def coupling(self):
            matrix = jnp.zeros((3, 3)).at[np.array([2, 0, 0]), np.array([1, 2, 1])]
            return jw.Graph(weights=matrix.set(self.roots**2) * self.gain[:, None])

    fit = fit_of(Own(weights=W), ["roots"])
    assert by_link(fit, "roots") == {(1, 2): 1, (2, 0): 0, (1, 0): 3}
    assert fit_of(Own(weights=W, roots=[1, 2, 3]), ["gain"]).links is None


def test_other_parameters_have_no_links():
    kernel = jw.Kernel(nodes=3, offsets=[1, 2], weights=[1, 2])
    assert fit_of(network(weights=kernel), ["weights"]).links is None
    assert fit_of(ring(3).replace(a=np.ones(3)), ["a", "J"]).links is None
    assert fit_of(jw.model("transmission-line"), ["weights"]).links is None


def test_which_links_are_fixed():
    estimate = [1, 1, 1, 0.01, 10, 10, 1, 0]
    stderr = [0.49, 0.51, np.inf, 0.49, 4.9, 5.1, 0, np.nan]
    fixed = fit_of(ring(8), ["weights"], stderr, estimate).links.weights_fixed
    assert fixed[:7].tolist() == [True, False, False, True, True, False, True]
    assert fixed.isna().tolist() == [False] * 7 + [True]


def test_a_summary_stands_for_many_rows():
    assert fit_of(ring(30), ["weights"]).report().count("weights.") == 30
    assert fit_of(ring(31), ["weights"]).report().count("weights.") == 5
    estimate, stderr = np.r_[0.3, 0, 0, np.linspace(1, 3, 101)], np.full(104, 0.02)
    stderr[[1, 2, 8, 9]] = np.nan, np.nan, 5, np.inf
    model = ring(103, names=[f"N{k}" for k in range(103)])
    fit = fit_of(model, ["J", "weights"], stderr, estimate)
    text = dataclasses.replace(fit, notes=["long " * 1000]).report()
    rows = [line.split() for line in text.splitlines()]
    assert ["J", "0.3", "0.02", "0.26", "0.34"] in rows
    assert ["weights", "103", "0", "1.98", "3", "1", "%", "2", "2", "2"] in rows
    assert text.index("N8 -> N9") < text.index("N7 -> N8")
    assert "fit.links" in text and len(text) < 2500


def test_neighbours_lie_close():
    for side in (8, 26):
        grid = np.arange(side**2).reshape(side, side)
        ends = np.r_[grid[1:].flat, grid.T[1:].flat], np.r_[grid[:-1].flat, grid.T[:-1].flat]
        places = layout(side**2, *ends, np.ones(len(ends[0])))
        steps = np.linalg.norm(places[ends[0]] - places[ends[1]], axis=1)
        assert steps.max() < 2.5 * np.ptp(places, axis=0).min() / side


@pytest.mark.parametrize("nodes", [1, 5, pytest.param(500, marks=pytest.mark.slow)])
def test_the_picture_marks_loose_links(nodes):
    stderr = np.where(np.arange(nodes) % 5 == 0, np.inf, 0.01)
    ax = jw.plot(fit_of(ring(nodes), ["weights"], stderr), "network").axes[0]
    colours = ax.collections[0].get_colors()[:, :3]
    assert len(colours) == nodes and len(ax.texts) == nodes * (nodes < 40)
    assert (colours == to_rgb(FAILED)).all(axis=1).sum() == np.isinf(stderr).sum()
    plt.close("all")


def test_which_panels_are_drawn():
    assert len(jw.plot(fit_of(ring(40), ["weights", "J"], observations=2500)).axes) == 5
    assert len(jw.plot(fit_of(ring(40), ["J"])).axes) == 3
    assert jw.plot(fit_of(network(weights=np.zeros((4, 4))), ["J"]), "network").axes
    with pytest.raises(jw.InputError, match="no network"):
        jw.plot(fit_of(jw.model("transmission-line"), ["weights"]), "network")
    plt.close("all")

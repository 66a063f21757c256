"""The FitzHugh-Nagumo cell on graphs, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from support import OUTSIDE, assert_same, scipy_firings, scipy_first_firings, sweep

import jaxwave as jw

CONNECTOME = OUTSIDE / "connectome-gw" / "weights.csv"


def kick(nodes, height=3.0):
    return height * (np.arange(nodes) == 0)


@pytest.mark.skipif(not CONNECTOME.exists(), reason="the measured network is not here")
def test_measured_connectome():
    weights = np.loadtxt(CONNECTOME, delimiter=",")
    network = jw.model("fhn-network", weights=weights, normalize=True)
    grid = sweep(network, {"J": [0.03, 0.1, 0.3, 1]}, backend="native")
    assert grid.reached.values.tolist() == [1, 2, 21, 1]
    assert grid.propagates.values.tolist() == [False, True, True, False]
    for J in grid.J.values:
        expected = scipy_first_firings(weights / weights.max(), J, 4, kick(94))
        np.testing.assert_allclose(grid.first_firing.sel(J=J), expected, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_graph_dense_and_sparse_on_both_paths(seed):
    rng = np.random.default_rng(seed)
    links = np.random.default_rng(0).random((14, 14)) < 0.2
    weights = links * rng.uniform(0.5, 1, links.shape)
    J, a = rng.uniform(0.15, 0.3, 14), rng.uniform(1.05, 1.15, 14)
    expected = scipy_first_firings(weights, J, 2, kick(14), a=a)
    assert np.isfinite(expected).sum() > 2
    dense = jw.FHNNetwork(weights=weights, J=J, a=a, duration=2)
    reference = jw.measure(dense, backend="xla")
    np.testing.assert_allclose(reference.first_firing, expected, atol=2e-6)
    sparse = dense.replace(weights=scipy.sparse.csr_array(weights))
    for outputs in (jw.measure(sparse, backend="xla"), sweep(dense), sweep(sparse)):
        assert_same(reference, outputs)


@pytest.mark.slow
def test_every_firing_of_a_ring_with_unequal_links():
    links = np.random.default_rng(1).uniform(0.9, 1.1, 100)
    ring = jw.FHNRing(nodes=100, J=0.15, duration=7, weights=links)
    bump = 2 * np.exp(-((np.arange(100) - 50) ** 2) / 2)
    expected = scipy_firings(np.roll(np.diag(links), -1, axis=1), 0.15, 7, bump)
    run = jw.simulate(ring)
    assert run.firing_counts.tolist() == [len(times) for times in expected]
    for times, row in zip(expected, run.firing_times, strict=True):
        np.testing.assert_allclose(row[: len(times)], times, atol=2e-5)
        assert np.isnan(row[len(times) :]).all()

    crossings = np.sort([t for times in expected for t in times if t > 0])
    hop = np.diff(crossings)[-min(100, len(crossings) // 2) :].mean()
    np.testing.assert_allclose(jw.measure(ring).speed, 1 / hop, rtol=1e-5)


def test_a_network_at_rest_stays_there():
    weights = np.random.default_rng(2).random((6, 6))
    run = jw.simulate(jw.FHNNetwork(weights=weights, height=0))
    np.testing.assert_allclose(run.final["u"], -1.3, atol=1e-12)


def matrix_of(coupling):
    matrix = np.zeros((coupling.nodes, coupling.nodes))
    senders, receivers, weights = coupling.links()
    np.add.at(matrix, (receivers, senders), np.asarray(weights))
    return matrix


@pytest.mark.parametrize(
    ("coupling", "expected"),
    [
        (jw.Chain(nodes=3, weights=[2, 3]), [[0, 2, 0], [2, 0, 3], [0, 3, 0]]),
        (jw.Ring(nodes=3, weights=[1, 2, 3]), [[0, 0, 1], [2, 0, 0], [0, 3, 0]]),
        (
            jw.Kernel(nodes=3, offsets=[2, -1, 7], weights=[4, 5, 6]),
            [[0, 5, 0], [0, 0, 5], [4, 0, 0]],
        ),
        (jw.Kernel(nodes=3, offsets=[4], periodic=True), [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        (jw.Graph(weights=[[0, 1], [2, 0]]), [[0, 1], [2, 0]]),
        (jw.EdgeList(nodes=2, senders=[0, 0], receivers=[1, 1], weights=[1, 2]), [[0, 0], [3, 0]]),
    ],
)
def test_a_coupling_is_its_matrix(coupling, expected):
    expected = np.array(expected, float)
    x = np.random.default_rng(0).random(len(expected))
    np.testing.assert_array_equal(matrix_of(coupling), expected)
    np.testing.assert_allclose(coupling(x), expected @ x - expected.sum(axis=0) * x, atol=1e-14)
    np.testing.assert_allclose(coupling.replace(diffusive=False)(x), expected @ x)


def test_speed_along_a_line_is_that_of_a_long_ring():
    line = jw.FHNNetwork(weights=jw.Kernel(nodes=200, offsets=[1]), J=0.3, duration=6)
    ring = jw.FHNRing(nodes=400, J=0.3, duration=6)
    outputs = sweep(line)
    assert outputs.propagates
    assert outputs.settled
    np.testing.assert_allclose(outputs.speed, sweep(ring).speed, rtol=1e-5)
    assert np.isnan(sweep(line.replace(duration=2)).speed)

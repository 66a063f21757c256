"""The linear algebra of large fits, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import optimize, sparse

from jaxwave.infer.search import slopes as module
from jaxwave.infer.search.slopes import Block, Blocks, Products


def problem(seed, size, width, shared):
    """Blocks along a ring of unknowns in a random order, and the same as one weighed array."""
    rng, blocks = np.random.default_rng(seed), []
    names, matrix = rng.permutation(size), np.zeros((3 * size, size))
    for k in range(size // 2):
        columns = np.union1d(names[(2 * k + np.arange(width)) % size], names[:shared])
        rows = 6 * k + np.arange(6)
        blocks.append(Block(rows, columns, rng.normal(size=(6, len(columns))).cumsum(axis=1)))
        matrix[np.ix_(rows, columns)] = blocks[-1].slopes
    weights, clocks = rng.uniform(0.5, 2, 3 * size), np.arange(3 * size) // 3
    weights[4] = weights[12:18] = 0
    totals = np.eye(size)[clocks].T * weights**2
    means = totals @ matrix / totals.sum(axis=1, keepdims=True).clip(1e-300)
    weighed = weights[:, None] * (matrix - means[clocks])
    products = Products(matrix.__matmul__, matrix.T.__matmul__, matrix.shape)
    forms = [form.weighed(weights, clocks) for form in (Blocks(blocks, matrix.shape), products)]
    return rng, forms, weighed


@pytest.mark.parametrize(
    ("small", "width", "shared", "banded"),
    [(1200, 6, 0, False), (10, 6, 0, True), (10, 6, 2, True), (10, 30, 0, False)],
)
def test_products_and_solves(small, width, shared, banded, monkeypatch):
    monkeypatch.setattr(module, "_SMALL", small)
    monkeypatch.setattr(module, "_GATHERED", 200)
    rng, forms, weighed = problem(0, 80, width, shared)
    penalty, free = sparse.csr_array(np.diff(np.eye(80), axis=0)[:2]), rng.random(80) < 0.8
    exact = weighed.T @ weighed + (penalty.T @ penalty).toarray()
    moves, rows, ridge = rng.normal(size=(80, 3)), rng.normal(size=(240, 3)), np.full(80, 0.5)
    solved = np.zeros((80, 3))
    solved[free] = np.linalg.solve((exact + np.diag(ridge))[np.ix_(free, free)], moves[free])
    assert bool(len(forms[0].normal(penalty)._inner)) == banded
    for form in forms:
        np.testing.assert_allclose(form.push(moves), weighed @ moves, atol=1e-10)
        np.testing.assert_allclose(form.pull(rows[:, 0]), weighed.T @ rows[:, 0], atol=1e-10)
        solve = form.normal(penalty).solver(ridge, free, 1e-10)
        np.testing.assert_allclose(solve(moves), solved, atol=1e-7)
        np.testing.assert_allclose(solve(moves[:, 1]), solved[:, 1], atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_step_within_limits_is_scipys(seed):
    rng, (blocks, products), weighed = problem(seed, 40, 8, seed % 2)
    rows, ridge = rng.normal(size=120), np.full(40, 1e-3)
    lower, upper = -rng.uniform(0, 0.3, 40) * (rng.random(40) < 0.8), rng.uniform(0.01, 0.3, 40)
    matrix, sides = np.vstack([weighed, np.diag(np.sqrt(ridge))]), np.append(-rows, np.zeros(40))
    best = optimize.lsq_linear(matrix, sides, (lower, upper), method="bvls").x

    def gain(move):
        return sides @ sides - np.sum((matrix @ move - sides) ** 2)

    for form, share in ((blocks, 0.95), (products, 0.1)):
        move = form.normal(sparse.csr_array((0, 40))).step(weighed.T @ rows, ridge, lower, upper)
        assert (lower <= move).all() and (move <= upper).all() and gain(move) > share * gain(best)

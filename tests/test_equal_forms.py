"""One matrix, however it is written, is one model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from support import scipy_first_firings

import jaxwave as jw

# The link from 0 to 1 is there twice, and one link is 0.
ROWS, COLUMNS, DATA = [1, 1, 2, 0, 0], [0, 0, 1, 2, 1], [5, 5, 8, 4, 0]
DENSE = np.array([[0, 0, 4], [10, 0, 0], [0, 8, 0]])
LINKS = sparse.coo_array((DATA, (ROWS, COLUMNS)), shape=(3, 3))


def edges(weights):
    return jw.EdgeList(nodes=3, senders=COLUMNS, receivers=ROWS, weights=weights)


def normalized(weights):
    coupling = jw.FHNNetwork(weights=weights, normalize=True).coupling()
    return jax.vmap(coupling.gather, 1, 1)(jnp.eye(coupling.nodes))


@pytest.mark.parametrize(
    ("form", "matrix"),
    [
        (DENSE.tolist(), DENSE),
        (DENSE.astype(np.uint8), DENSE),
        (LINKS, DENSE),
        (sparse.csr_matrix(([4, 5, 5, 8], [2, 0, 0, 1], [0, 1, 3, 4])), DENSE),
        (sparse.csc_array(([5, 5, 8, 4], [1, 1, 2, 0], [0, 2, 3, 4])), DENSE),
        (sparse.coo_array((np.array(DATA) > 0, (ROWS, COLUMNS))), DENSE > 0),
        (jw.Graph(weights=LINKS), DENSE),
        (edges(tuple(DATA)), DENSE),
        (edges([12, -2, 8, 4, 0]), DENSE),
        (edges(1), np.array([[0, 1, 1], [2, 0, 0], [0, 1, 0]])),
        (
            jw.Kernel(nodes=2, offsets=[1, -1, 1, 2], weights=[2, 3, 2, 9]),
            np.array([[0, 3], [4, 0]]),
        ),
        (jw.Kernel(nodes=2, offsets=[1, -1, 0], periodic=True), np.array([[1, 2], [2, 1]])),
        (jw.Kernel(nodes=2, offsets=[1, -1], weights=[[9, 2], [1, 9]]), np.array([[0, 1], [2, 0]])),
    ],
)
def test_normalizing_divides_by_the_largest_entry_of_the_matrix(form, matrix):
    np.testing.assert_allclose(normalized(form), matrix / matrix.max(), atol=1e-15)


def test_a_file_with_a_repeated_link_fires_as_its_matrix(tmp_path):
    rows = [f"{m},{n},{w}" for m, n, w in zip(COLUMNS, ROWS, DATA, strict=True)]
    (tmp_path / "links.csv").write_text("\n".join(["from,to,weight", *rows]))
    links = jw.read_array(tmp_path / "links.csv")
    network = jw.FHNNetwork(weights=links, J=0.3, normalize=True, duration=1)
    expected = scipy_first_firings(DENSE / 10, 0.3, 1, np.array([3.0, 0, 0]))
    np.testing.assert_allclose(jw.measure(network).first_firing, expected, atol=2e-6)


def test_both_parts_of_a_repeated_link_share_its_derivative():
    slopes = jax.grad(lambda weights: normalized(edges(weights))[2, 1])(jnp.array(DATA, float))
    np.testing.assert_allclose(slopes, [-0.08, -0.08, 0.1, 0, 0], atol=1e-15)


def test_masks_are_not_read_as_numbers():
    with pytest.raises(jw.InputError, match="flatnonzero"):
        jw.Constant(nodes=[False, False, True])
    with pytest.raises(jw.InputError, match="masked"):
        jw.Graph(weights=np.ma.masked_greater(DENSE, 8))

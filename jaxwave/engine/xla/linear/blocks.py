"""Many small matrices at once, as arrays [rows, columns, ...] with the many axes last.

Written out entry by entry, they fuse with the work around them and can be printed as C.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Larger matrices go to the library, which pivots.
_WRITTEN_OUT = 8

T = TypeVar("T")


class Factored(Protocol):
    """A matrix that is ready to be solved with."""

    def solve(self, vector: Array) -> Array: ...


def identity_like(matrix: Array) -> np.ndarray:
    return np.eye(len(matrix)).reshape(matrix.shape[:2] + (1,) * (matrix.ndim - 2))


def apply(matrix: Array | np.ndarray, vector: Array) -> Array:
    if len(vector) > _WRITTEN_OUT:
        return jnp.einsum("ij...,j...->i...", matrix, vector, precision="highest")
    terms = [matrix[:, k] * vector[k][None] for k in range(len(vector))]
    return sum(terms[1:], terms[0])


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    return apply(left[:, :, None], jnp.asarray(right))


def inverse(matrix: Array | np.ndarray) -> Array:
    """For matrices near the identity or with a heavy diagonal, which need no pivoting."""
    matrix, size = jnp.asarray(matrix), len(matrix)
    if size > _WRITTEN_OUT:
        return jnp.moveaxis(
            jnp.linalg.inv(jnp.moveaxis(matrix, (0, 1), (-2, -1))), (-2, -1), (0, 1)
        )
    if size == 1:
        return 1 / matrix
    if size == 2:
        (a, b), (c, d) = matrix
        return jnp.stack([jnp.stack([d, -b]), jnp.stack([-c, a])]) * (1 / (a * d - b * c))
    # Gauss-Jordan in place: column k of the inverse takes the place of the one just cleared.
    for k, unit in enumerate(identity_like(matrix) > 0):
        pivot_row = jnp.where(unit, 1.0, matrix[k]) * (1 / matrix[k, k])
        cleared = jnp.where(unit[None], 0.0, matrix) - matrix[:, k, None] * pivot_row[None]
        matrix = jnp.where(unit[:, None], pivot_row[None], cleared)
    return matrix


def jacobian(function: Callable[[T], object], inputs: T) -> Array:
    """[outputs, inputs, ...], of a function of pytrees that treats each entry of a leaf apart."""
    leaves, layout = jax.tree.leaves(inputs), jax.tree.structure(inputs)

    def column(k: int) -> Array:
        def of_one(leaf: Array) -> list[Array]:
            return jax.tree.leaves(
                function(jax.tree.unflatten(layout, [*leaves[:k], leaf, *leaves[k + 1 :]]))
            )

        return jnp.stack(jax.jvp(of_one, (leaves[k],), (jnp.ones_like(leaves[k]),))[1])

    return jnp.stack([column(k) for k in range(len(leaves))], axis=1)

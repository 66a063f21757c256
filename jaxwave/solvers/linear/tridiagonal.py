"""Tridiagonal systems of numbers, by lineax, and of small blocks, by cyclic reduction."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax import Array, lax

from jaxwave.solvers.linear.blocks import apply, identity_like, inverse, product


def factor_tridiagonal(lower: Array, diagonal: Array, upper: Array) -> "_Numbers | _Blocks":
    """Each argument is [size, size, rows]. The result solves for vectors [size, rows]."""
    if len(diagonal) == 1:
        operator = lx.TridiagonalLinearOperator(diagonal[0, 0], lower[0, 0, 1:], upper[0, 0, :-1])
        return _Numbers(lx.Tridiagonal().init(operator, {}))
    # Each level eliminates every other row at once, so a GPU has no long chain to wait for.
    levels = []
    while diagonal.shape[-1] > 1:
        if diagonal.shape[-1] % 2:
            lower, upper = _padded(lower), _padded(upper)
            diagonal = jnp.concatenate([diagonal, identity_like(diagonal)], axis=-1)
        pivot, left, right = inverse(_odd(diagonal)), _even(lower), _even(upper)
        back, ahead = product(pivot, _odd(lower)), product(pivot, _odd(upper))
        levels.append((pivot, back, ahead, left, right))
        diagonal = _even(diagonal) - product(left, _shifted(ahead, 1)) - product(right, back)
        lower, upper = -product(left, _shifted(back, 1)), -product(right, ahead)
    return _Blocks(levels, inverse(diagonal))


class _Numbers(eqx.Module):
    state: Any

    def solve(self, vector: Array) -> Array:
        # `lx.linear_solve` would raise in its derivative if one member of a batch were not finite.
        return lx.Tridiagonal().compute(self.state, vector[0], {})[0][None]


class _Blocks(eqx.Module):
    levels: list[tuple[Array, ...]]
    last: Array

    def solve(self, vector: Array) -> Array:
        eliminated = []
        for pivot, _, _, left, right in self.levels:
            rows = vector.shape[-1]
            vector = _padded(vector) if rows % 2 else vector
            odd = apply(pivot, _odd(vector))
            eliminated.append((odd, rows))
            vector = _even(vector) - apply(left, _shifted(odd, 1)) - apply(right, odd)
        even = apply(self.last, vector)
        for (_, back, ahead, _, _), (odd, rows) in zip(
            self.levels[::-1], eliminated[::-1], strict=True
        ):
            odd = odd - apply(back, even) - apply(ahead, _shifted(even, -1))
            even = jnp.stack([even, odd], axis=-1).reshape(len(even), -1)[:, :rows]
        return even


def _even(rows: Array) -> Array:
    return lax.slice_in_dim(rows, 0, None, 2, axis=-1)


def _odd(rows: Array) -> Array:
    return lax.slice_in_dim(rows, 1, None, 2, axis=-1)


def _padded(rows: Array, before: int = 0, after: int = 1) -> Array:
    return lax.pad(rows, jnp.zeros((), rows.dtype), [(0, 0, 0)] * (rows.ndim - 1) + [(before, after, 0)])


def _shifted(rows: Array, by: int) -> Array:
    return _padded(rows, by, -by)

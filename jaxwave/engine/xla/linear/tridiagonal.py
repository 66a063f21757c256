"""Tridiagonal systems of numbers, and of small blocks."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax import Array, lax

from jaxwave.engine.xla.linear.blocks import apply, identity_like, inverse, product


def factor_tridiagonal(lower: Array, diagonal: Array, upper: Array) -> "Numbers | _Blocks":
    """Each argument is [size, size, rows]. The result solves for vectors [size, rows]."""
    if len(diagonal) == 1:
        return Numbers.of(lower[0, 0], diagonal[0, 0], upper[0, 0])
    # Cyclic reduction. Each level eliminates every other row at once, which suits any device.
    levels: list[tuple[Array, ...]] = []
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


class Numbers(eqx.Module):
    """Holds what either device needs; the compiler drops the other part."""

    state: object
    pivots: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, lower: Array, diagonal: Array, upper: Array) -> Self:
        def eliminate(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            pivot = 1 / (row[0] - row[1] * before)
            return pivot, pivot

        pivots = lax.scan(eliminate, jnp.zeros(()), (diagonal, lower * _shifted(upper, 1)))[1]
        operator = lx.TridiagonalLinearOperator(diagonal, lower[1:], upper[:-1])
        return cls(lx.Tridiagonal().init(operator, {}), pivots, lower * pivots, upper * pivots)

    def solve(self, vector: Array) -> Array:
        ways = {"cpu": Numbers.by_sweeps, "default": Numbers.by_library}
        return lax.platform_dependent(self, vector[0], **ways)[None]

    def by_library(self, vector: Array) -> Array:
        # `lx.linear_solve` would raise in its derivative if one member of a batch were not finite.
        return lx.Tridiagonal().compute(self.state, vector, {})[0]

    def by_sweeps(self, vector: Array) -> Array:
        """Thomas's method. Keeping the pivots makes it two to five times as fast as LAPACK."""

        def substitute(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[0] - row[1] * before
            return value, value

        forward = lax.scan(substitute, jnp.zeros(()), (vector * self.pivots, self.lower))[1]
        return lax.scan(substitute, jnp.zeros(()), (forward, self.upper), reverse=True)[1]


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
    return lax.pad(
        rows, jnp.zeros((), rows.dtype), [(0, 0, 0)] * (rows.ndim - 1) + [(before, after, 0)]
    )


def _shifted(rows: Array, by: int) -> Array:
    return _padded(rows, by, -by)

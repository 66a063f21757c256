"""What a fit makes small: weighted residuals less each trial's time origin, and penalties."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.infer.forward.prediction import Predictor

# Forward mode carries this many directions at once.
_DIRECTIONS = 128
# And no more than give so many cells in all.
_CELLS = 2**21
# A wave that cannot exist costs this many times a relative error in its speed of the same size.
_STRAIN = 10.0


class Objective(eqx.Module):
    predictor: Predictor
    observed: np.ndarray
    weights: np.ndarray  # 1 / error
    clocks: np.ndarray | None  # for each observation, the trial whose origin is unknown; or None
    sparsity: np.ndarray  # for each unknown
    roughness: np.ndarray  # rows of differences, times the root of the smoothness

    def signal(self) -> np.ndarray:
        """The weighted observations less their origins: the residuals of predicting nothing."""
        return self.weights * self.centred(self.observed, self.weights)

    def changed(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def centred(self, errors: Any, weights: Any) -> Any:
        """`errors`, along their first axis, less their weighted mean in each trial."""
        if self.clocks is None:
            return errors
        squares = (weights**2).reshape(-1, *[1] * (errors.ndim - 1))
        totals, sizes = (_sums(x, self.clocks) for x in (squares * errors, squares))
        return errors - totals / (sizes + (sizes == 0))

    def strain_weight(self) -> Any:
        return _STRAIN * abs(self.observed * self.weights).max(initial=0.0)

    def penalty(self, x: np.ndarray) -> float:
        return float(np.sum((self.roughness @ x) ** 2) + self.sparsity @ np.abs(x))

    def score(self, x: Array) -> tuple[Array, Array]:
        """The cost, from the observations that the model has a value for; and how many it lacks."""
        return self.score_given(x, *self.predictor(x))

    def score_given(self, x: Array, values: Array, strains: Array) -> tuple[Array, Array]:
        known = jnp.isfinite(values)
        weights = self.weights * known
        residuals = weights * self.centred(jnp.where(known, values - self.observed, 0.0), weights)
        rows = jnp.concatenate([residuals, self.strain_weight() * strains, self.roughness @ x])
        return jnp.sum(rows**2) + self.sparsity @ jnp.abs(x), (~known).sum()


def _sums(values: Any, clocks: Any) -> Any:
    """For each entry, the sum over its trial."""
    if isinstance(values, np.ndarray):
        totals = np.zeros_like(values)
        np.add.at(totals, clocks, values)
        return totals[clocks]
    return jax.ops.segment_sum(values, clocks, len(clocks))[clocks]


@jax.jit
def evaluated(predictor: Predictor, x: Array) -> tuple[Array, Array]:
    return predictor(x)


@jax.jit
def linearised(predictor: Predictor, x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The predictor's results and their Jacobians."""
    if len(x) > 8 * len(predictor.order) and len(x) > _DIRECTIONS:
        return predictor(x), jax.jacrev(predictor)(x)
    directions = int(np.clip(_CELLS // max(predictor.cells(), 1), 1, _DIRECTIONS))
    if len(x) <= directions:
        jacobians, results = jax.jacfwd(lambda x: (predictor(x),) * 2, has_aux=True)(x)
        return results, jacobians
    # Joined, because a batched map cannot return an empty array, as the strains often are.
    columns = lax.map(
        lambda k: jnp.concatenate(jax.jvp(predictor, (x,), (jax.nn.one_hot(k, len(x)),))[1]),
        jnp.arange(len(x)),
        batch_size=directions,
    )
    values, strains = jnp.split(columns.T, [len(predictor.order)])
    return predictor(x), (values, strains)

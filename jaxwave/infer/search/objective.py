"""What a fit makes small: weighted residuals less each trial's time origin, and penalties."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.search.origins import weighed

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
        return weighed(self.observed, self.weights, self.clocks)

    def strain_weight(self) -> float:
        return _STRAIN * abs(self.observed * self.weights).max(initial=0.0)

    def penalty(self, x: np.ndarray) -> float:
        return float(np.sum((self.roughness @ x) ** 2) + self.sparsity @ np.abs(x))

    def score(self, x: Array) -> tuple[Array, Array]:
        """The cost, from the observations that the model has a value for; and how many it lacks."""
        return self.score_given(x, *self.predictor(x))

    def score_given(self, x: Array, values: Array, strains: Array) -> tuple[Array, Array]:
        rows = jnp.concatenate([self.traced_residuals(values, strains), self.roughness @ x])
        return jnp.sum(rows**2) + self.sparsity @ jnp.abs(x), (~jnp.isfinite(values)).sum()

    def traced_residuals(self, values: Array, strains: Array) -> Array:
        """`points.residuals` for JAX, without the penalty. A missing value gives 0."""
        known = jnp.isfinite(values)
        weights, errors = known * self.weights, jnp.where(known, values - self.observed, 0.0)
        if self.clocks is not None:
            totals, sizes = (
                jax.ops.segment_sum(terms, self.clocks, len(errors))[self.clocks]
                for terms in (weights**2 * errors, weights**2)
            )
            errors -= totals / (sizes + (sizes == 0))
        return jnp.concatenate([weights * errors, self.strain_weight() * strains])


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

"""A fit's log-likelihood, for a sampler."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxwave.engine.scope import scope
from jaxwave.errors import InputError, unknown
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.search.objective import Objective


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    objective: Objective
    # The estimate, and after its `count` entries any corrections of launch times.
    x: np.ndarray
    count: int
    # Of a weighted residual; NaN if nothing shows it.
    noise: float
    identity: str
    # Whether the model has each value, and where that must be 1 or 0; NaN where it may be either.
    presence: Predictor | None = None
    outcomes: np.ndarray | None = None

    def __call__(
        self, values: Mapping[str, ArrayLike] | ArrayLike, noise: ArrayLike | None
    ) -> Array:
        if noise is None and not self.noise > 0:
            raise InputError("Nothing shows how noisy the data are. Give log_likelihood a noise.")
        x = jnp.asarray(self.x).at[: self.count].set(self._vector(values))
        with scope(self.identity):
            density = _density(self.objective, x, self.noise if noise is None else noise)
            if self.presence is None or self.outcomes is None:
                return density
            found = self.presence(lax.stop_gradient(x))[0]
        return jnp.where(
            ((found == self.outcomes) | np.isnan(self.outcomes)).all(), density, -np.inf
        )

    def _vector(self, values: Mapping[str, ArrayLike] | ArrayLike) -> Array:
        if not isinstance(values, Mapping):
            if jnp.shape(vector := jnp.asarray(values, float)) != (self.count,):
                raise InputError(
                    f"log_likelihood takes values by name, or a vector of the {self.count} in "
                    f"`labels`, not shape {vector.shape}."
                )
            return vector
        blocks = {block.name: block for block in self.objective.predictor.placement.blocks}
        vector = jnp.asarray(self.x[: self.count])
        for name, value in values.items():
            if name not in blocks:
                raise unknown("free parameter", name, blocks, "this fit")
            block, array = blocks[name], jnp.asarray(value, float)
            if array.shape != block.shape:
                raise InputError(f"{name} must have the shape {block.shape}, not {array.shape}.")
            vector = vector.at[block.span].set(array.ravel()[block.entries.array])
        return vector


@jax.jit
def _density(objective: Objective, x: Array, noise: Array) -> Array:
    values, strains = objective.predictor(x)
    weights, counted = jnp.asarray(objective.weights), objective.weights > 0
    squares = jnp.sum(objective.traced_residuals(values, strains) ** 2)

    def normalisers(precisions: Array) -> Array:
        logs = jnp.log(jnp.where(precisions > 0, precisions, 1.0) / (2 * jnp.pi * noise**2))
        return jnp.sum(jnp.where(precisions > 0, logs, 0.0)) / 2

    density = normalisers(weights**2) - squares / (2 * noise**2)
    if objective.clocks is not None:
        # Each trial's time origin is integrated out.
        density -= normalisers(jax.ops.segment_sum(weights**2, objective.clocks, len(weights)))
    return jnp.where((jnp.isfinite(values) | ~counted).all() & (noise > 0), density, -jnp.inf)

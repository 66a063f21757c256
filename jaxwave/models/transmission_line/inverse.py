"""From observations back to a transmission line's weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from jaxwave.errors import InputError
from jaxwave.models.transmission_line.candidates import age_matrix
from jaxwave.models.transmission_line.line import Line

_LONGEST_PERIOD, _MOST_PATTERNS = 6, 512


class Branches(NamedTuple):
    """The speed of the wave that an observed speed belongs to, whichever wave a run would find.

    On one branch the same links are live for all weights, so its speed is smooth in them, and has a
    value even where that wave cannot exist. The *strain* then says how far it is from existing.
    """

    model: Line

    def assign(self, speeds: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray | None]:
        """For each speed: its hop, and for the ramp its possible live links [k, phase, link]."""
        ramp = self.model.shape == "ramp"
        if period > (_LONGEST_PERIOD if ramp else 1):
            raise InputError(
                f"Speeds can be fitted up to period {_LONGEST_PERIOD} with the ramp, and period 1 "
                f"with other shapes, not {period}. Fit arrival times instead."
            )
        if not ramp:
            return 1 / speeds, None
        patterns = [self._patterns(1 / speed, period) for speed in speeds]
        most = max(map(len, patterns))
        return 1 / speeds, np.stack([np.resize(p, (most, *p.shape[1:])) for p in patterns])

    def name(self, speed: float, period: int) -> str:
        if period > 1 or self.model.shape != "ramp":
            return f"period {period}" if period > 1 else "simple"
        return f"links 1 to {self._patterns(1 / speed, 1).sum():.0f}"

    def borders(self) -> np.ndarray:
        """Link j of a ramp is live from the speed j on."""
        return np.arange(2.0, self.model.reach + 1 if self.model.shape == "ramp" else 0)

    def _patterns(self, hop: float, period: int) -> np.ndarray:
        matrix = age_matrix(period, self.model.reach)
        if period == 1:
            return ((matrix[..., 0] * hop <= 1 + 1e-9) | (matrix[..., 0] == 1))[None].astype(float)
        shifts = np.random.default_rng(0).uniform(-1, 1, (20_000, period - 1))
        ages = np.einsum("plu,gu->gpl", matrix, np.insert(shifts, 0, hop, axis=1))
        live = (ages > 0) & (ages <= 1)
        # A node needs a live link, and a pattern that repeats sooner belongs to a shorter wave.
        repeats = [(live == np.roll(live, k, axis=1)).all(axis=(1, 2)) for k in range(1, period)]
        found, counts = np.unique(
            live[live.any(axis=2).all(axis=1) & ~np.any(repeats, axis=0)],
            axis=0,
            return_counts=True,
        )
        if not len(found):
            raise InputError(f"No wave of period {period} has the speed {1 / hop:g} at this range.")
        return found[np.argsort(-counts)[:_MOST_PATTERNS]].astype(float)

    def speed(self, branch: tuple[Array, Array | None]) -> tuple[Array, Array]:
        """The speed and the strain, for one row of `assign`."""
        hop, patterns = branch
        if patterns is None:
            return self._of_any_shape(hop)
        speeds, strains = jax.vmap(self._of_pattern)(patterns)
        nearest = jnp.argmin(jnp.nan_to_num(jnp.abs(speeds * hop - 1) + strains, nan=jnp.inf))
        return speeds[nearest], jnp.nan_to_num(strains[nearest])

    def _of_pattern(self, live: Array) -> tuple[Array, Array]:
        weights, matrix = self.model.weights, age_matrix(len(live), self.model.reach)
        system = jnp.einsum("pl,l,plu->pu", live, weights, matrix)
        # A simple wave's speed is the sum of j w[j] over its live links, even if that is 0.
        speed = system[0, 0]
        regular = jnp.abs(jnp.linalg.det(jax.lax.stop_gradient(system))) > 1e-12
        guess = jnp.linalg.solve(jnp.where(regular, system, np.eye(len(live))), jnp.ones(len(live)))
        if len(live) > 1:
            speed = jnp.where(regular, 1 / guess[0], jnp.nan)
        ages = matrix @ guess
        outside = jnp.maximum(-ages, ages - 1)
        astray = jax.nn.relu(jnp.where(live > 0, outside, -outside)) * jnp.minimum(weights, 1.0)
        # [phase, cut-off, link]: no earlier ramp may end with the input at the threshold.
        earlier = ages[:, None, :] - (ages[:, :, None] - 1)
        inputs = jnp.where((earlier > 0) & (earlier <= 1 + 1e-9), earlier, 0.0) @ weights
        early = jnp.where((ages > 1) & (live == 0), jax.nn.relu(inputs - 1), 0.0)
        return speed, jnp.where(regular, astray.sum() + early.sum(), 0.0)

    def _of_any_shape(self, hop: Array) -> tuple[Array, Array]:
        """One Newton step from the observed hop, which is exact where the fit is."""
        links = jnp.arange(1, self.model.reach + 1)
        level, slope = jax.jvp(
            lambda x: self.model.weights @ jax.vmap(self.model.pulse)(x * links), (hop,), (hop,)
        )
        return (1 + (level - 1) / jnp.where(slope == 0, jnp.nan, slope)) / hop, jnp.zeros(())


def weights_from(model: Line, times: np.ndarray) -> np.ndarray | None:
    """Each firing whose senders were all seen gives one linear equation in the weights."""
    reach = model.reach
    if times.shape[1] <= reach:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(times, reach + 1, axis=1)
    ages = windows[..., -1:] - windows[..., -2::-1]
    pulses = np.asarray(jax.vmap(model.pulse)(np.nan_to_num(ages).ravel())).reshape(ages.shape)
    usable = ~np.isnan(ages).any(axis=2)

    def solved(rows: np.ndarray) -> np.ndarray:
        return nnls(rows, np.ones(len(rows)))[0]

    if not usable.any():
        return None
    if model.weights.ndim == 1:
        return solved(pulses[usable])
    weights = np.array(model.weights)
    for k in np.flatnonzero(usable.any(axis=0)):
        weights[reach + k] = solved(pulses[usable[:, k], k])
    return weights

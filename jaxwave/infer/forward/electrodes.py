"""Firings at x and y on a sheet, between the centres of its cells."""

import jax.numpy as jnp
from jax import Array

from jaxwave.infer.forward.parts import Firings, Rows
from jaxwave.infer.planar.corners import corners
from jaxwave.media.sheet import Sheet


class SheetFirings(Firings):
    """Each place is an x and a y."""

    def _about(self, times: Array, spacing: Array) -> tuple[Array, Rows]:
        sheet = self.family.model
        assert isinstance(sheet, Sheet)
        nodes, weights = corners(sheet, self.place / spacing[self.run, None])
        found = times[self.run[:, None], nodes, self.firing[:, None]]
        return jnp.where(weights > 0, found, 0.0), weights

    def _at_places(self, times: Array, spacing: Array) -> Array:
        found, weights = self._about(times, spacing)
        known = ~jnp.isnan(found).any(axis=1)
        return jnp.where(known, (weights * jnp.nan_to_num(found)).sum(axis=1), jnp.nan)

    def with_ends(self, times: Array, spacing: Array) -> tuple[Array, Array]:
        """The values, and for each run the last firing that one of them needs."""
        last = jnp.nan_to_num(self._about(times, spacing)[0].max(axis=1))
        return self._at_places(times, spacing), jnp.zeros(len(times)).at[self.run].max(last)

"""Barkley's (1991) caricature of an excitable sheet."""

import jax.numpy as jnp
from jax import Array

from jaxwave.limits import MAX_NODES
from jaxwave.media.fields import Number, as_flag, option, parameter, scalar, size
from jaxwave.media.flow import State
from jaxwave.media.sheet import Sheet


class Barkley(Sheet):
    """A spiral wave, from a front that is broken at the centre.

        u' = div(grad u) + u (1 - u) (u - (v + b) / a) / eps + drive
        v' = delta div(grad v) + u - v

    It starts with u = 1 on the left half and v = 0.5 on the lower half, and fires at u = 0.5.
    With spiral=False it starts at rest, and waits for a stimulus.
    """

    name = "barkley"
    variables = ("u", "v")
    threshold = 0.5

    a: Number = parameter(0.7, "a larger one makes the pulse longer", above=0)
    b: Number = parameter(0.001, "a times the threshold at rest")
    eps: Number = parameter(0.02, "time scale of u", above=0)
    delta: Number = parameter(0.2, "diffusion of v", at_least=0)
    length: Number = scalar(30.0, "extent along a row", above=0)
    rows: int = size(300, "number of cells along y", at_most=MAX_NODES)
    columns: int = size(300, "number of cells along x", at_most=MAX_NODES)
    duration: Number = scalar(45.0, "length of the run", above=0)
    spiral: bool = option(True, "start from the broken front; otherwise at rest", as_flag)

    def reaction(self, state: State, above: Array, drive: Array) -> State:
        u, v = state
        return u * (1 - u) * (u - (v + self.b) / self.a) / self.eps + drive, u - v

    def diffusion(self) -> list[Number]:
        return [1.0, self.delta]

    def time_step(self) -> Array:
        return jnp.min(self.eps) / 2

    def initial_state(self, key: Array) -> State:
        x, y = self.positions()
        left, lower = x < self.length / 2, y < self.rows * self.spacing() / 2
        return jnp.where(left & self.spiral, 1.0, 0.0), jnp.where(lower & self.spiral, 0.5, 0.0)

"""Sheets as a user would write them."""

import jax.numpy as jnp
import numpy as np
from membranes import squid

import jaxwave as jw


class Front(jw.Sheet):
    """Nagumo's front, whose normal is at `heading`. It starts in its exact shape."""

    variables = ("u",)
    threshold = 0.5
    length: float = 40.0
    duration: float = 10.0
    a: float = 0.2
    along: float = 1.0
    across: float = 0.3
    angle: float = 0.0
    heading: float = 0.0

    def reaction(self, state, above, drive):
        (u,) = state
        return (u * (1 - u) * (u - self.a) + drive,)

    def diffusion(self):
        return jw.Fibres(self.along, self.across, self.angle)

    def normal_diffusion(self):
        turn = self.heading - self.angle
        return self.along * jnp.cos(turn) ** 2 + self.across * jnp.sin(turn) ** 2

    def distances(self):
        x, y = (z - self.length / 2 for z in self.positions())
        return x * jnp.cos(self.heading) + y * jnp.sin(self.heading)

    def initial_state(self, key):
        return (1 / (1 + jnp.exp((self.distances() + 1) / jnp.sqrt(2 * self.normal_diffusion()))),)


class Ink(Front):
    """Diffusion alone, from a random start."""

    def reaction(self, state, above, drive):
        return (0.0,)

    def initial_state(self, key):
        return (np.random.default_rng(0).random((self.rows, self.columns)),)


class Squid(jw.Sheet):
    variables = ("V", "m", "h", "n")
    length: float = 0.6
    rows: int = 9
    columns: int = 14
    duration: float = 2.5
    g_Na: float = 120.0
    g_K: float = 36.0
    D: float = 0.025

    def reaction(self, state, above, drive):
        dV, dm, dh, dn = squid(self, state, drive)
        return dV, dm, dh * jnp.where(state[0] < -30, 1.0, 1.3), dn

    def diffusion(self):
        return self.D

    def initial_state(self, key):
        x, y = self.positions()
        return -65 + 55 * jnp.exp(-(x**2 + y**2) / 0.1), 0.053, 0.596, 0.318


class Switched(jw.Sheet):
    """McKean's front."""

    variables = ("u", "v")
    threshold = 0.25
    length: float = 12.0
    duration: float = 3.0
    D: float = 1.0

    def reaction(self, state, above, drive):
        return above - state[0] + drive, state[0] - state[1] ** 2

    def diffusion(self):
        return self.D

    def initial_state(self, key):
        x, y = self.positions()
        return jnp.exp(-(x**2 + y**2) / 15), 0.0


def holed(rows, columns):
    row, column = np.indices((rows, columns))
    return np.hypot(row - rows / 2, column - columns / 2) > min(rows, columns) / 4

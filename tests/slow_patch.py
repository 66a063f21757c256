"""A sheet with a slow patch, and its activation maps from an independent solver."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import jaxwave as jw

LENGTH, RADIUS = 32.0, 3.0
SITES = [(4.0, 4.0), (28.0, 4.0), (4.0, 28.0), (28.0, 28.0)]


class Tissue(jw.Sheet):
    variables = ("u",)
    threshold = 0.5
    length: float = LENGTH
    rows: int = 64
    columns: int = 64
    duration: float = 150.0
    D: float = 1.0
    rate: float = 2.0

    def reaction(self, state, above, drive):
        (u,) = state
        return (self.rate * u * (1 - u) * (u - 0.1) + drive,)

    def diffusion(self):
        return self.D

    def initial_state(self, key):
        return (0.0,)


def bump(x, y):
    return jw.At(jw.Bump(height=1.0, width=RADIUS), x=x, y=y)


def patch(x, y):
    return 1 - 0.6 * np.exp(-((x - 19) ** 2 + (y - 13) ** 2) / (2 * 3.5**2))


def centres(count):
    return np.meshgrid(*[(np.arange(count) + 0.5) * LENGTH / count] * 2)


def activation(diffusion, site, points=97):
    """A function of x and y, by Heun's method on the vertices of a mesh with mirrored edges."""
    axis, h = np.linspace(0, LENGTH, points, retstep=True)
    x, y = np.meshgrid(axis, axis)
    east, north = diffusion(x[:, 1:] - h / 2, y[:, 1:]), diffusion(x[1:], y[1:] - h / 2)

    def rates(u):
        total = 2 * u * (1 - u) * (u - 0.1)
        for values, faces, into in ((u, north, total), (u.T, east.T, total.T)):
            flux = faces * np.diff(values, axis=0) / h**2
            into += np.diff(flux, axis=0, prepend=-flux[:1], append=-flux[-1:])
        return total

    u = np.exp(-((x - site[0]) ** 2 + (y - site[1]) ** 2) / (2 * RADIUS**2))
    times, t, dt = np.where(u >= 0.5, 0.0, np.nan), 0.0, 0.2 * h**2 / east.max()
    while np.isnan(times).any():
        slope = rates(u)
        new = u + dt / 2 * (slope + rates(u + dt * slope))
        rose = np.isnan(times) & (new >= 0.5)
        times[rose] = t + dt * (0.5 - u[rose]) / (new - u)[rose]
        u, t = new, t + dt
    between = RegularGridInterpolator((axis, axis), times)
    return lambda x, y: between((y, x))

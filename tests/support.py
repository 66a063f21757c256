"""Independent solutions, and cells that are not built in."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxwave as jw

ROOT = Path(__file__).parent.parent
OUTSIDE = ROOT.parent / "shared" / "outside"


def reference_cases(name, kind):
    cases = json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
    return [case for case in cases if case["kind"] == kind]


def sweep(model, over=None, **options):
    return jw.sweep(model, over or {}, progress=False, **options)


def difference(function, x, step):
    return (function(x + step) - function(x - step)) / (2 * step)


def approx(expected, **tolerance):
    return pytest.approx(float(expected), **tolerance)


def assert_same(one, other, tolerance=1e-9):
    for name in one:
        np.testing.assert_allclose(
            np.asarray(one[name], float),
            np.asarray(other[name], float),
            rtol=tolerance,
            atol=tolerance,
            err_msg=name,
        )


def assert_identical(one, other):
    """Two sweeps, bit for bit."""
    assert set(one.variables) == set(other.variables)
    for name, variable in one.variables.items():
        assert variable.dims == other[name].dims, name
        assert variable.dtype.kind == other[name].dtype.kind, name
        np.testing.assert_array_equal(variable.values, other[name].values, err_msg=name)


def scipy_firings(weights, J, duration, bump, eps=0.01, a=1.3):
    """Each node's upward crossings of u = 0 in the FitzHugh-Nagumo network, by SciPy."""
    nodes = len(weights)
    laplacian = weights - np.diag(weights.sum(axis=0))

    def field(t, y):
        u, v = y[:nodes], y[nodes:]
        return np.concatenate([(u - u**3 / 3 - v + J * (laplacian @ u)) / eps, u + a])

    def crossing(node):
        def event(t, y):
            return y[node]

        event.direction = 1
        return event

    u = -a * np.ones(nodes)
    start = np.concatenate([u + bump, u - u**3 / 3 + J * (laplacian @ u)])
    events = [crossing(node) for node in range(nodes)]
    solution = solve_ivp(
        field, (0, duration), start, "DOP853", events=events, rtol=1e-11, atol=1e-11
    )
    return [
        np.append([0.0][: int(u0 >= 0)], t) for u0, t in zip(start, solution.t_events, strict=False)
    ]


def scipy_first_firings(*args, **kwargs):
    return np.array([t[0] if len(t) else np.nan for t in scipy_firings(*args, **kwargs)])


def ring_arrivals(weights, J, duration):
    nodes = len(weights)
    matrix = np.roll(np.diag(weights), -1, axis=1)
    bump = 2 * np.exp(-0.5 * ((np.arange(nodes) - nodes / 2) / (nodes / 100)) ** 2)
    firings = scipy_firings(matrix, J, duration, bump)
    # As in a recording, the nodes that the bump lifts have no firing at time 0.
    rows = [(node, time + 12.5) for node, times in enumerate(firings) for time in times if time > 0]
    return pd.DataFrame(rows, columns=["node", "time"])


def line_firings(weights, start, nodes):
    """A transmission line of ramps, by trying the pieces between their edges in order."""
    times = list(start)
    while len(times) < nodes:
        heard = np.array(times[: -len(weights) - 1 : -1])
        for edge in np.sort([*heard, *(heard + 1)])[1:]:
            live = np.where((heard < edge) & (edge <= heard + 1), weights, 0)
            if live @ (edge - heard) >= 1:
                times.append((1 + live @ heard) / live.sum())
                break
        else:
            raise ValueError("the wave dies")
    return np.array(times)


def ei_front(coupling, u_th, nodes, u_ee=100.0):
    """An E-I chain's front: below its threshold, a node is linear between its inputs."""
    times = [0.0] * len(coupling)
    for _ in range(nodes):
        onsets = times[-len(coupling) :]
        v = 0.0
        for start, stop, g in zip(
            onsets, [*onsets[1:], np.inf], np.cumsum(coupling[::-1]), strict=True
        ):
            level = u_ee * g / (1 + g)
            end = level + (v - level) * np.exp(-(1 + g) * (stop - start))
            if end > u_th:
                times.append(start + np.log((level - v) / (level - u_th)) / (1 + g))
                break
            v = end
    return np.array(times[len(coupling) :])


class MorrisLecar(jw.Lattice):
    """A line of conductance-based cells, with synapses."""

    variables = ("V", "w")

    nodes: int = 12
    g: float = jw.parameter(1.2, at_least=0)
    current: float = 0.0
    duration: float = 60.0

    def cell(self, state, coupled, drive):
        V, w = state
        calcium = 0.55 * (1 + jnp.tanh((V + 0.01) / 0.15)) * (1 - V)
        dV = self.current + calcium - 2 * w * (V + 0.7) - 0.5 * (V + 0.5)
        target = 0.5 * (1 + jnp.tanh((V - 0.1) / 0.145))
        dw = 0.2 * jnp.cosh((V - 0.1) / 0.29) * (target - w)
        return dV + self.g * coupled * (0.5 - V) + drive, dw

    def emit(self, state):
        return 1 / (1 + jnp.exp(-state[0] / 0.05))

    def coupling(self):
        return jw.Kernel(nodes=self.nodes, offsets=[1, 2], weights=[0.5, 0.1], diffusive=False)

    def initial_state(self, key):
        return -0.49, 0.0

    def own_stimuli(self):
        return [jw.Bump(height=0.6)]

    def time_step(self):
        return 0.02


class Integrator(jw.Lattice):
    """x' = drive - leak x, with no links: its solution is known for every signal."""

    variables = ("x",)
    threshold = 1.0

    nodes: int = 3
    leak: float = 0.0
    duration: float = 10.0

    def cell(self, state, coupled, drive):
        return (drive - self.leak * state[0],)

    def coupling(self):
        return jw.EdgeList(nodes=self.nodes, senders=[], receivers=[])

    def initial_state(self, key):
        return (0.0,)

    def time_step(self):
        return 0.05


class Blowup(Integrator):
    """x' = leak x^2 from x = 1/2: infinite at t = 2 / leak, and at the threshold at 1 / leak."""

    def cell(self, state, coupled, drive):
        return (self.leak * state[0] ** 2,)

    def initial_state(self, key):
        return (0.5,)


def ring_multipliers(wave, nodes, J, eps=0.01, a=1.3):
    """All Floquet multipliers of a FitzHugh-Nagumo ring's pulse, from the map over one hop."""

    def variation(t, y):
        du, dv = y.reshape(2, nodes, -1)
        u = wave.profile(t - wave.hop * np.arange(nodes))["u"][:, None]
        return np.ravel([((1 - u**2 - J) * du - dv + J * np.roll(du, 1, axis=0)) / eps, du])

    start = np.eye(2 * nodes).ravel()
    end = solve_ivp(variation, (0, wave.hop), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    hop_map = np.roll(end.reshape(2, nodes, -1), -1, axis=1).reshape(2 * nodes, -1)
    multipliers = np.linalg.eigvals(hop_map) ** nodes
    multipliers = np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
    return multipliers[np.argsort(-np.abs(multipliers))]

"""Mitchell and Schaeffer's model, as a user would write it, and SciPy's solution of it."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxwave as jw


def rates(xp, v, h, drive, tau_in, tau_close):
    # The gate switches smoothly, so that every solver has its full order.
    shut = (1 + xp.tanh((v - 0.13) / 0.02)) / 2
    dh = (1 - shut) * (1 - h) / 120 - shut * h / tau_close
    return h * v**2 * (1 - v) / tau_in - v / 6 + drive, dh


class Cell(jw.Lattice):
    variables = ("v", "h")
    threshold = 0.5
    tau_in: float = 0.3
    tau_close: float = 150.0
    duration: float = 2000.0

    def cell(self, state, coupled, drive):
        return rates(jnp, *state, drive, self.tau_in, self.tau_close)

    def initial_state(self, key):
        return 0.0, 1.0

    def time_step(self):
        return 0.1


class Fibre(jw.Cable):
    variables = ("v", "h")
    threshold = 0.5
    tau_in: float = 0.3
    tau_close: float = 150.0
    D: float = 0.1
    length: float = 12.0
    nodes: int = 40
    duration: float = 2000.0

    def reaction(self, state, above, drive):
        return rates(jnp, *state, drive, self.tau_in, self.tau_close)

    def diffusion(self):
        return self.D

    def initial_state(self, key):
        return 0.0, 1.0

    def time_step(self):
        return 0.1


def pulses(period, nodes=0, **options):
    return jw.PulseTrain(period=period, nodes=nodes, **({"width": 1.0, "amplitude": 0.6} | options))


def by_scipy(model, starts, probes, level):
    """For each probe, when it fires and when it falls through `level`."""
    train, nodes = model.stimulus[0], model.node_count()
    spread = model.D / (model.length / nodes) ** 2 if nodes > 1 else 0.0
    paced = np.isin(np.arange(nodes), train.nodes.array)

    def field(t, y, drive):
        v, h = y.reshape(2, nodes)
        dv, dh = rates(np, v, h, drive * paced, model.tau_in, model.tau_close)
        return np.r_[dv + spread * np.diff(np.r_[v[0], v, v[-1]], 2), dh]

    def event(node, height, direction):
        def crossing(t, y, drive):
            return y[node] - height

        crossing.direction = direction
        return crossing

    events = [event(node, *each) for node in probes for each in ((0.5, 1), (level, -1))]
    edges = np.unique([0, *starts, *np.add(starts, train.width), model.duration])
    y, found = np.repeat([0.0, 1.0], nodes), [[] for _ in events]
    for span in itertools.pairwise(edges):
        drive = train.amplitude * (span[0] in starts)
        done = solve_ivp(
            field, span, y, "LSODA", events=events, args=[drive], rtol=1e-9, atol=1e-11
        )
        y, found = done.y[:, -1], [[*a, *b] for a, b in zip(found, done.t_events, strict=True)]
    return [(np.array(a), np.array(b)) for a, b in zip(found[::2], found[1::2], strict=True)]

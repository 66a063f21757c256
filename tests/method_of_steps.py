"""Delayed networks by SciPy's method of steps, which shares nothing with the engine."""

import bisect

import numpy as np
from scipy.integrate import solve_ivp


def firing_times(rates, emit, weights, delays, rest, start, end, *, edges=(), reset=None, level=0):
    """Each node's firings. `rates(t, y, heard)` and `emit(y)` take all nodes, as [..., nodes].

    `t` is the middle of a stretch between `edges`. A delay is 0, or no shorter than a stretch.
    """
    nodes, late = rest.shape[1], (weights != 0) & (delays > 0)
    instant, links = np.where(late, 0, weights), np.argwhere(late)
    starts, pieces, firings = [], [], [[] for _ in range(nodes)]
    stops = {end, *edges, *delays[late]}

    def past(t):
        k = bisect.bisect(starts, t) - 1
        return rest if k < 0 else pieces[k](t).reshape(rest.shape)

    def field(t, flat, low, high):
        y, t = flat.reshape(rest.shape), np.clip(t, low + 1e-13, high - 1e-13)
        heard = emit(y) @ instant.T
        for n, m in links:
            heard[:, n] += weights[n, m] * emit(past(t - delays[n, m]))[:, m]
        return np.ravel(rates((low + high) / 2, y, heard))

    def rising(node):
        def event(t, flat, *_):
            return flat[node] - level

        event.direction, event.terminal = 1, reset is not None
        return event

    t, y, events = 0.0, start.copy(), [rising(node) for node in range(nodes)]
    for node in np.flatnonzero(y[0] >= level):
        firings[node].append(0.0)
        y[:, node] = y[:, node] if reset is None else reset(y[:, node])
    while t < end:
        span = t, min(t + delays[late].min(), *(stop for stop in stops if stop > t + 1e-12), end)
        found = solve_ivp(
            field, span, y.ravel(), "DOP853", None, True, events, args=span, rtol=1e-10, atol=1e-10
        )
        starts.append(t)
        pieces.append(found.sol)
        t, y = found.t[-1], found.y[:, -1].reshape(rest.shape).copy()
        for node, times in enumerate(found.t_events):
            firings[node] += list(times)
            if len(times) and reset is not None:
                y[:, node] = reset(y[:, node])
                stops |= {*(t + delays[late[:, node], node])}
    return firings

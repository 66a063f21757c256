"""A delayed network of 94 regions: a sweep beside Numba and JiTCDDE, and the cost of its gradient.

Each method gets the loosest setting at which no first firing is further than WANTED from that of a
fine run. The peers are too slow for the whole sweep, so they are timed on two opposite corners.
"""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import Array
from scipy.interpolate import CubicHermiteSpline

import jaxwave as jw
from benchmarks.timing import print_table, race, timed

FOLDER = Path(__file__).parents[2] / "shared" / "outside" / "connectome-gw"
NODES, LINKS, EPS, A, HEIGHT, DURATION = 94, 8368, 0.01, 1.1, 3.0, 1.0
VELOCITIES, JS = np.geomspace(500, 2000, 8), np.linspace(0.15, 0.3, 4)
CORNERS = [(VELOCITIES[0], JS[0]), (VELOCITIES[-1], JS[-1])]
WANTED = 3e-4


def network() -> tuple[np.ndarray, np.ndarray, str]:
    if FOLDER.exists():
        weights, lengths = (
            np.loadtxt(FOLDER / name, delimiter=",") for name in ("weights.csv", "lengths_mm.csv")
        )
        return weights / weights.max(), lengths, "the measured connectome"
    rng = np.random.default_rng(0)
    places, linked = rng.uniform(0, 100, (NODES, 3)), np.zeros(NODES**2)
    linked[rng.choice(np.flatnonzero(1 - np.eye(NODES)), LINKS, replace=False)] = 1
    lengths = linked.reshape(NODES, NODES) * np.linalg.norm(places - places[:, None], axis=-1)
    weights = (lengths > 0) * np.exp(-lengths / 8)
    weights *= 1.5 / weights.sum(axis=0)
    return weights, lengths, "a seeded stand-in, since ../shared/outside/connectome-gw is absent"


WEIGHTS, LENGTHS, ORIGIN = network()
MODEL = jw.FHNNetwork(weights=WEIGHTS, lengths=LENGTHS, a=A, duration=DURATION)
OUTFLOW = WEIGHTS.sum(axis=0)


def ours(dt: float | None) -> np.ndarray:
    """The whole sweep, of which it returns the corners."""
    found = jw.sweep(MODEL, {"velocity": VELOCITIES, "J": JS}, dt=dt, progress=False)
    return found.first_firing.values[[0, -1], [0, -1]]


def rest_and_start(J: float) -> tuple[np.ndarray, np.ndarray]:
    u = np.full(NODES, -A)
    rest = np.stack([u, u - u**3 / 3 + J * (WEIGHTS @ u - OUTFLOW * u)])
    start = rest.copy()
    start[0, 0] += HEIGHT
    return rest, start


@numba.njit(fastmath=True)
def euler(
    weights: np.ndarray, lags: np.ndarray, state: np.ndarray, J: float, dt: float
) -> np.ndarray:
    """neurolib's method: Euler steps, and delays rounded to steps."""
    depth, steps, outflow = lags.max() + 1, round(DURATION / dt), weights.sum(axis=0)
    past, first = np.full((NODES, depth + steps + 1), -A), np.zeros(NODES)
    past[:, depth], v = state[0], state[1].copy()
    for now in range(depth, depth + steps):
        for n in range(NODES):
            u, heard = past[n, now], 0.0
            for m in range(NODES):
                heard += weights[n, m] * past[m, np.uint64(now - lags[n, m])]
            rise = dt * (u - u**3 / 3 - v[n] + J * (heard - outflow[n] * u)) / EPS
            past[n, now + 1] = u + rise
            v[n] += dt * (u + A)
            if n and not first[n] and u < 0 <= u + rise:
                first[n] = dt * (now - depth - u / rise)
    return first


def by_euler(dt: float) -> np.ndarray:
    def run(velocity: float, J: float) -> np.ndarray:
        lags = np.rint(LENGTHS / velocity / dt).astype(np.int32)
        return euler(WEIGHTS, lags, rest_and_start(J)[1], J, dt)

    return np.array([run(*corner) for corner in CORNERS])


class Jitcdde:
    """Compiled once, with the velocity and J as control parameters."""

    def __init__(self) -> None:
        import symengine
        from jitcdde import jitcdde, t, y

        slowness, J = symengine.symbols("slowness J")

        def fast(n: int) -> symengine.Expr:
            senders, u = np.flatnonzero(WEIGHTS[n]).tolist(), y(n)
            heard = sum(WEIGHTS[n, m] * y(m, t - LENGTHS[n, m] * slowness) for m in senders)
            return (u - u**3 / 3 - y(NODES + n) + J * (heard - OUTFLOW[n] * u)) / EPS

        field = [*map(fast, range(NODES)), *(y(n) + A for n in range(NODES))]
        self.dde = jitcdde(field, control_pars=[slowness, J], max_delay=DURATION, verbose=False)
        self.dde.compile_C(simplify=False, chunk_size=10)

    def run(self, velocity: float, J: float, tolerance: float) -> np.ndarray:
        rest, start = rest_and_start(J)
        (u, v), still = start, np.zeros(2 * NODES)
        slope = np.append((u - u**3 / 3 - v + J * (WEIGHTS @ rest[0] - OUTFLOW * u)) / EPS, u + A)
        self.dde.purge_past()
        self.dde.add_past_points(
            [
                (-DURATION, rest.ravel(), still),
                (-1e-8, rest.ravel(), still),
                (0, start.ravel(), slope),
            ]
        )
        self.dde.set_parameters(1 / velocity, J)
        self.dde.set_integration_parameters(rtol=tolerance, atol=tolerance, first_step=1e-3)
        self.dde.initial_discontinuities_handled = True
        self.dde.integrate(DURATION)
        times, states, slopes = map(np.array, zip(*self.dde.DDE.get_full_state(), strict=True))
        first = np.zeros(NODES)
        for n in range(1, NODES):
            for k in np.flatnonzero((states[:-1, n] < 0) & (states[1:, n] >= 0))[:1]:
                piece = CubicHermiteSpline(
                    *(x[k : k + 2] for x in (times, states.T[n], slopes.T[n]))
                )
                first[n] = piece.roots(extrapolate=False).min()
        return first

    def corners(self, tolerance: float) -> np.ndarray:
        return np.array([self.run(*corner, tolerance) for corner in CORNERS])


def sweep() -> None:
    first = race({"": lambda: ours(None)}, 1)[""]
    exact = ours(1e-4)

    def error(times: np.ndarray) -> float:
        """A region that does not fire counts as 0."""
        return float(np.abs(np.nan_to_num(times) - np.nan_to_num(exact)).max())

    def loosest(method: Callable[[float], np.ndarray], settings: Iterable[float]) -> float:
        return next(setting for setting in settings if error(method(setting)) <= WANTED)

    peer, building = timed(Jitcdde)
    jitting = timed(lambda: by_euler(1e-3))[1]
    dt = loosest(ours, 4e-3 / 2 ** np.arange(0, 4, 0.25))
    # Euler's error is in proportion to its step, so one coarse run says where to look.
    guess = 1e-4 * WANTED / error(by_euler(1e-4))
    short = loosest(by_euler, guess / 1.25 ** np.arange(8))
    tolerance = loosest(peer.corners, 10 ** -np.arange(3, 9, 0.5))
    timings = race(
        {
            f"jaxwave, dt = {dt:.2g}": lambda: ours(dt),
            "jaxwave, default step": lambda: ours(None),
            f"Numba, Euler, dt = {short:.2g}": lambda: by_euler(short),
            f"JiTCDDE, tolerance {tolerance:.1g}": lambda: peer.corners(tolerance),
        },
        3,
    )
    members = [VELOCITIES.size * JS.size] * 2 + [len(CORNERS)] * 2
    compiling, best = [first.compiling] * 2 + [jitting, building], next(iter(timings.values()))
    rows = [
        (name, error(t.result), 1e3 * t.seconds / count, seconds, t.over(best) * members[0] / count)
        for (name, t), count, seconds in zip(timings.items(), members, compiling, strict=True)
    ]
    header = ["How", "worst error in a firing", "ms a member", "compiling, s", "times as long"]
    reached = np.isfinite(exact).sum(axis=1).min()
    print_table(f"Velocity and J on {ORIGIN}; at least {reached} regions fire", header, rows)


def gradient() -> None:
    model = MODEL.replace(velocity=1000.0, J=0.2)

    def total(weights: Array, lengths: Array) -> Array:
        return jnp.nansum(jw.measure(model.replace(weights=weights, lengths=lengths)).first_firing)

    def calling(function: Callable) -> Callable[[], object]:
        compiled = jax.jit(function)
        return lambda: jax.block_until_ready(compiled(WEIGHTS, LENGTHS))

    timings = race({"value": calling(total), "gradient": calling(jax.grad(total, (0, 1)))}, 15)
    rows = [
        (name, 1e3 * t.seconds, t.compiling, t.over(timings["value"]))
        for name, t in timings.items()
    ]
    header = ["What", "ms", "compiling, s", "times the value"]
    print_table("The sum of first firings, in all weights and lengths", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gradient()
    sweep()

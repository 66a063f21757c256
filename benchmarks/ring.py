"""fhn-ring, 250 nodes, 64 values of J: jaxwave beside diffrax, Numba and SciPy at equal error.

Each peer gets the loosest setting that makes its worst error in speed no more than twice
jaxwave's. The peers time laps at one node only, which is less work than locating every firing.
"""

from collections.abc import Callable, Iterable

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.sparse
from jax import Array
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline

import jaxwave as jw
from benchmarks.timing import print_table, race, timed

NODES, EPS, A, DURATION = 250, 0.01, 1.3, 12.0
JS = np.linspace(0.3, 1.5, 64)
RING = jw.FHNRing(nodes=NODES, duration=DURATION)
BUMP = 2 * np.exp(-((np.arange(NODES) - NODES / 2) ** 2) / (2 * (NODES / 100) ** 2))
START = np.stack([BUMP - A, np.full(NODES, A**3 / 3 - A)])
# Node 0 is sampled over a little more than the two slowest laps.
SAMPLED = np.arange(DURATION - 11, DURATION, 0.001)


def ours(backend: str, **options: float) -> Callable[[], np.ndarray]:
    return lambda: (
        jw.sweep(RING, {"J": JS}, backend=backend, progress=False, **options).speed.values
    )


def tsit5(tolerance: float, Js: np.ndarray = JS) -> Callable[[], np.ndarray]:
    def field(t: Array, y: Array, J: Array) -> Array:
        u, v = y
        return jnp.stack([(u - u**3 / 3 - v + J * (jnp.roll(u, 1) - u)) / EPS, u + A])

    def keep(t: Array, y: Array, J: Array) -> Array:
        return jnp.stack(
            [y[0, 0], (y[0, 0] - y[0, 0] ** 3 / 3 - y[1, 0] + J * (y[0, -1] - y[0, 0])) / EPS]
        )

    @jax.jit
    @jax.vmap
    def solve(J: Array) -> Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, DURATION, 1e-3, jnp.asarray(START), J,
            saveat=diffrax.SaveAt(ts=SAMPLED, fn=keep),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            max_steps=10**6,
        ).ys  # fmt: skip

    def speed(u: np.ndarray, rate: np.ndarray) -> float:
        steps = np.flatnonzero((u[:-1] < 0) & (u[1:] >= 0))[-2:]
        cubics = (CubicHermiteSpline(*(x[k : k + 2] for x in (SAMPLED, u, rate))) for k in steps)
        earlier, later = (cubic.roots(extrapolate=False)[0] for cubic in cubics)
        return NODES / (later - earlier)

    return lambda: np.array([speed(*member.T) for member in np.asarray(solve(Js))])


@numba.njit(fastmath=True, inline="always")
def _stage(J: float, h: float, y: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    u, v, u0, v0, u1, v1 = before[0], before[1], y[0], y[1], after[0], after[1]
    u[0], fast = u[NODES], h / EPS
    for n in range(1, NODES + 1):
        u1[n] = u0[n] + fast * (u[n] * (1 - J - u[n] * u[n] * (1 / 3)) - v[n] + J * u[n - 1])
        v1[n] = v0[n] + h * (u[n] + A)


@numba.njit(fastmath=True)
def _numba_speed(J: float, h: float, start: np.ndarray) -> float:
    """RK4 with the nodes in vector lanes and a ghost node, all in the first cache."""
    y, second, third, fourth, last = [np.zeros((2, NODES + 6)) for _ in range(5)]
    y[:, 1 : NODES + 1] = start
    earlier = later = 0.0
    for step in range(int(DURATION / h)):
        _stage(J, h / 2, y, y, second)
        _stage(J, h / 2, y, second, third)
        _stage(J, h, y, third, fourth)
        _stage(J, h / 6, y, fourth, last)
        u0, slope0, slope1 = y[0, 1], 2 * (second[0, 1] - y[0, 1]), 6 * (last[0, 1] - y[0, 1])
        a, b, c, d, e = y.ravel(), second.ravel(), third.ravel(), fourth.ravel(), last.ravel()
        for n in range(len(a)):
            a[n] = e[n] + (b[n] + 2 * c[n] + d[n] - 4 * a[n]) * (1 / 3)
        if u0 < 0 <= y[0, 1]:
            rise, x = y[0, 1] - u0, 0.5
            square, cube = 3 * rise - 2 * slope0 - slope1, slope0 + slope1 - 2 * rise
            for _ in range(5):
                x -= (u0 + x * (slope0 + x * (square + x * cube))) / (
                    slope0 + x * (2 * square + 3 * x * cube)
                )
            earlier, later = later, (step + x) * h
    return NODES / (later - earlier)


def by_numba(steps_per_eps: float, Js: np.ndarray = JS) -> Callable[[], np.ndarray]:
    return lambda: np.array(
        [_numba_speed(J, EPS / (steps_per_eps * (1 + J / 2)), START) for J in Js]
    )


def radau(J: float, tolerance: float, duration: float) -> np.ndarray:
    """When node 0 fires, with the exact sparse Jacobian."""
    identity = scipy.sparse.eye_array(NODES)
    shift = scipy.sparse.eye_array(NODES, k=-1) + scipy.sparse.eye_array(NODES, k=NODES - 1)

    def field(t: float, y: np.ndarray) -> np.ndarray:
        u, v = y[:NODES], y[NODES:]
        return np.concatenate([(u - u**3 / 3 - v + J * (np.roll(u, 1) - u)) / EPS, u + A])

    def jacobian(t: float, y: np.ndarray) -> scipy.sparse.csc_array:
        fast = (scipy.sparse.diags_array(1 - J - y[:NODES] ** 2) + J * shift) / EPS
        return scipy.sparse.block_array([[fast, -identity / EPS], [identity, None]], format="csc")

    def firing(t: float, y: np.ndarray) -> float:
        return y[0]

    firing.direction = 1
    options = {"jac": jacobian, "events": firing, "rtol": tolerance, "atol": tolerance}
    return solve_ivp(field, (0, duration), START.ravel(), "Radau", **options).t_events[0]


def main() -> None:
    # All read the same lap, so that what is left of the transient does not count as error.
    exact_ours, exact_at_node_0 = ours("native", dt=1e-4)(), by_numba(80)()
    compiling = timed(lambda: _numba_speed.recompile())[1]

    def error(speeds: np.ndarray, exact: np.ndarray) -> float:
        return float(np.abs(speeds / exact - 1).max())

    allowed = 2 * error(ours("native")(), exact_ours)

    def loosest(peer: Callable, settings: Iterable[float]) -> float:
        some = slice(None, None, 9)
        errors = ((s, error(peer(s, JS[some])(), exact_at_node_0[some])) for s in settings)
        return next(setting for setting, worst in errors if worst <= allowed)

    tolerance = loosest(tsit5, [3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8])
    steps = loosest(by_numba, range(6, 20))
    peers = {
        f"diffrax Tsit5, vmapped, tolerance {tolerance:g}": tsit5(tolerance),
        "Numba RK4": by_numba(steps),
    }
    jax.clear_caches()
    timings = race({"jaxwave, native": ours("native"), "jaxwave, XLA": ours("xla"), **peers}, 2)
    native = timings["jaxwave, native"]
    rows = [
        (
            name,
            t.seconds,
            t.over(native),
            compiling if "Numba" in name else t.compiling,
            error(t.result, exact_at_node_0 if name in peers else exact_ours),
        )
        for name, t in timings.items()
    ]

    short, J = 6.0, 0.5
    exact = np.diff(jw.simulate(RING.replace(J=J, duration=short), dt=5e-5).firing_times[0, :2])
    for tolerance in (3e-4, 1e-4, 3e-5, 1e-5, 1e-6):
        firings, seconds = timed(lambda tolerance=tolerance: radau(J, tolerance, short))
        if error(np.diff(firings), exact) <= allowed:
            break
    scaled = seconds * len(JS) * DURATION / short
    name = f"SciPy Radau, tolerance {tolerance:g}: {seconds:.1f} s for one run of {short:g}, scaled"
    rows.append(
        (name, round(scaled), round(scaled / native.seconds), 0, error(np.diff(firings), exact))
    )
    print_table(
        f"fhn-ring, 250 nodes, 64 values of J, duration {DURATION:g}, one core "
        "(target: Tsit5 at least 5)",
        ["How", "Seconds", "Time / native", "Compiling, s", "Worst relative error in speed"],
        rows,
    )


if __name__ == "__main__":
    main()

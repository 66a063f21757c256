"""A sweep of `fhn-delay` beside JiTCDDE, and its memory as the run gets longer."""

import sys
import warnings

import numpy as np

import jaxwave as jw
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race, timed

MODEL = jw.FHNDelay(duration=100)
JS = np.linspace(0.5, 1.5, 256)
WANTED = 1e-5


def ours(dt: float | None, backend: str = "auto", model: jw.FHNDelay = MODEL) -> np.ndarray:
    return jw.sweep(model, {"J": JS}, dt=dt, backend=backend, progress=False).gap.values


class Peer:
    """Compiled once, with J as a control parameter. Python is entered only for the last laps."""

    def __init__(self) -> None:
        import symengine
        from chspy import CubicHermiteSpline
        from jitcdde import jitcdde, t, y

        J, m = symengine.Symbol("J"), MODEL
        u, v, eps, a, tau = y(0), y(1), float(m.eps), float(m.a), float(m.tau)
        field = [(u - u**3 / 3 - v + J * (y(0, t - tau) - u)) / eps, u + a]
        self.dde = jitcdde(field, control_pars=[J], max_delay=3 * tau, verbose=False)
        self.dde.compile_C(simplify=False)
        self.past = CubicHermiteSpline(n=2)
        for time in np.linspace(-3 * tau, 0, 451):
            pulse = m.amplitude * np.exp(-0.5 * ((time + tau / 2) / m.sigma) ** 2)
            slope = -pulse * (time + tau / 2) / m.sigma**2
            self.past.add((time, [pulse - a, a**3 / 3 - a], [slope, 0.0]))

    def gap(self, J: float, tolerance: float) -> float:
        from scipy.interpolate import CubicHermiteSpline

        self.dde.purge_past()
        self.dde.add_past_points(self.past)
        self.dde.set_parameters(J)
        self.dde.set_integration_parameters(rtol=tolerance, atol=tolerance, first_step=1e-3)
        self.dde.adjust_diff()
        self.dde.integrate(MODEL.duration)
        times, states, slopes = map(np.array, zip(*self.dde.DDE.get_full_state(), strict=True))
        rises = np.flatnonzero((states[:-1, 0] < 0) & (states[1:, 0] >= 0))
        firings = [
            CubicHermiteSpline(times[k : k + 2], states[k : k + 2, 0], slopes[k : k + 2, 0])
            .roots(extrapolate=False)
            .min()
            for k in rises
        ]
        return np.diff([time for time in firings if time <= MODEL.duration])[-1] - MODEL.tau

    def gaps(self, tolerance: float) -> np.ndarray:
        return np.array([self.gap(J, tolerance) for J in JS])


def speed() -> None:
    first = race({"": lambda: ours(None)}, 1)[""]
    exact = ours(2.5e-4)

    def error(gaps: np.ndarray) -> float:
        return float(np.abs(gaps / exact - 1).max())

    peer, building = timed(Peer)
    tolerance = next(t for t in 10 ** -np.arange(4, 9, 0.5) if error(peer.gaps(t)) <= WANTED)
    dt = next(1 / steps for steps in range(200, 1000, 25) if error(ours(1 / steps)) <= WANTED)
    timings = race(
        {
            f"jaxwave, dt = {dt:.3g}": lambda: ours(dt),
            "jaxwave, default step": lambda: ours(None),
            f"jaxwave on XLA, dt = {dt:.3g}": lambda: ours(dt, "xla"),
            f"JiTCDDE, tolerance {tolerance:.1g}": lambda: peer.gaps(tolerance),
        },
        3,
    )
    *_, xla, last = timings.values()
    compiling = [first.compiling, first.compiling, xla.compiling, building]
    rows = [
        (name, error(t.result), 1e3 * t.seconds / len(JS), seconds, last.over(t))
        for (name, t), seconds in zip(timings.items(), compiling, strict=True)
    ]
    header = ["How", "worst error in gap", "ms a member", "compiling, s", "times as fast"]
    print_table("256 values of J, 100 delays each", header, rows)


def memory() -> None:
    rows = [(d, in_new_process("benchmarks.delay", d, cores=1).strip()) for d in ("100", "10000")]
    print_table("Peak memory of that sweep", ["duration", "MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        ours(None, model=MODEL.replace(duration=float(sys.argv[1])))
        print(peak_megabytes())
    else:
        memory()
        speed()

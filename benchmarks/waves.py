"""Waves solved directly: against a run to convergence, and whole branches."""

import json
import sys

import numpy as np

import jaxwave as jw
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race
from jaxwave.waves.wave import Wave

EPS, TOLERANCE = 1e-4, 1e-5
LAPS = 2400


def cost_of_running(model: jw.FHNDelay, exact: float, dt: float) -> tuple[float, float, float]:
    """The laps that a run needs, and the seconds a lap on the native path and on XLA.

    That is more steps than one run may take, so two shorter runs give the error's rate of decay.
    """

    def native(laps: int) -> float:
        run = jw.sweep(model.replace(duration=laps), dt=dt, backend="native", progress=False)
        return abs(run.gap.item() / exact - 1)

    timings = race(
        {
            "native": lambda: native(LAPS // 2),
            "xla": lambda: jw.measure(model.replace(duration=10), dt=dt, backend="xla").gap.item(),
        },
        2,
    )
    halfway, error = timings["native"].result, native(LAPS)
    laps = LAPS + LAPS / 2 * np.log(error / TOLERANCE) / np.log(halfway / error)
    return laps, timings["native"].seconds / (LAPS / 2), timings["xla"].seconds / 10


def longest_accurate_step(model: jw.FHNDelay, wave: Wave) -> float:
    """Tried on runs that start on the wave; half the tolerance is left for the transient."""
    started = model.replace(**wave.stimulus, duration=8 * model.tau)
    steps = float(model.time_step()) * np.arange(3, 0.9, -0.25)
    return next(
        dt for dt in steps if abs(jw.measure(started, dt=dt).gap / wave.gap - 1) < TOLERANCE / 2
    )


def gap() -> None:
    model = jw.FHNDelay(J=1.5, eps=EPS)
    timings = race(
        {
            "`find_waves`, `partner=False`": lambda: jw.find_waves(model, partner=False)[-1],
            "`find_waves`, with the unstable partner": lambda: jw.find_waves(model)[-1],
        },
        5,
    )
    wave = next(iter(timings.values())).result
    dt = longest_accurate_step(model, wave)
    laps, *paces = cost_of_running(model, wave.gap, dt)
    native, xla = (laps * pace for pace in paces)
    print_table(
        f"fhn-delay, J = 1.5, eps = {EPS:g}: the gap {wave.gap:.9g} to {TOLERANCE:g}. A run needs "
        f"{laps:,.0f} laps at dt = {dt / EPS:.2f} eps: {native:.0f} s native, {xla:.0f} s on XLA",
        ["How", "Seconds", "Compiling", "Native run / this", "XLA run / this"],
        [
            (k, t.seconds, t.compiling, native / t.seconds, xla / t.seconds)
            for k, t in timings.items()
        ],
    )


def branch(nodes: int) -> None:
    (timing,) = race({"": lambda: jw.follow(jw.FHNRing(nodes=nodes), "J", (0.04, 2))}, 1).values()
    found, peak = timing.result, peak_megabytes()
    assert found.complete
    fold = f"{found.J[found.fold].item():.7f}"
    print(json.dumps([nodes, found.sizes["point"], fold, timing.seconds, timing.compiling, peak]))


def main() -> None:
    gap()
    print_table(
        "fhn-ring: the whole branch over J from 0.04 to 2, with multipliers at every point",
        ["Nodes", "Points", "Fold at J", "Seconds", "Compiling", "Peak MB"],
        [
            json.loads(in_new_process("benchmarks.waves", str(nodes), cores=1))
            for nodes in (100, 1000, 100_000)
        ],
    )


if __name__ == "__main__":
    branch(int(sys.argv[1])) if sys.argv[1:] else main()

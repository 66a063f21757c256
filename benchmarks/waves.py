"""Waves solved directly: against a run to convergence, and whole branches."""

import dataclasses
import json
import resource
import sys

import jax
import numpy as np

import jaxwave as jw
from benchmarks.timing import in_new_process, print_table, race, timed
from jaxwave.waves.wave import Wave

EPS, TOLERANCE = 1e-4, 1e-5
LAPS_A_RUN = 500


def run_to_convergence(model: jw.FHNDelay, exact: float, dt: float) -> tuple[int, float]:
    """The laps and seconds until the gap is within the tolerance, for a run that is told when."""
    model, laps, seconds = model.replace(duration=LAPS_A_RUN * model.tau), 0, 0.0
    for start in (model, model.continued(jw.simulate(model.replace(duration=3), dt=dt))):
        jw.simulate(start.replace(duration=3), dt=dt, max_firings=2 * LAPS_A_RUN)
    while True:
        run, took = timed(
            lambda model=model: jax.block_until_ready(
                jw.simulate(model, dt=dt, max_firings=2 * LAPS_A_RUN)
            )
        )
        laps, seconds = laps + LAPS_A_RUN, seconds + took
        times = np.asarray(run.firing_times[0, : int(run.firing_counts[0])])
        if abs((times[-1] - times[-2] - model.tau) / exact - 1) < TOLERANCE:
            return laps, seconds
        model = model.continued(run)


def longest_accurate_step(model: jw.FHNDelay, wave: Wave) -> float:
    """Tried on runs that start on the wave; half the tolerance is left for the transient."""
    started = model.replace(**wave.stimulus, duration=8 * model.tau)
    steps = float(model.time_step()) * np.arange(3, 0.9, -0.25)
    return next(
        dt for dt in steps if abs(jw.measure(started, dt=dt).gap / wave.gap - 1) < TOLERANCE / 2
    )


def gap() -> None:
    model = jw.FHNDelay(J=1.5, eps=EPS)
    near = jw.find_waves(model.replace(eps=0.01))[-1]
    solvers = {
        "`find_waves`, with the unstable partner": lambda: jw.find_waves(model)[-1],
        # A copy, so that nothing is remembered from one round to the next.
        "`find_waves`, `near` the wave at eps = 0.01": lambda: jw.find_waves(
            model, near=dataclasses.replace(near)
        )[0],
    }
    timings = race(solvers, 3)
    wave = next(iter(timings.values())).result
    dt = longest_accurate_step(model, wave)
    laps, seconds = run_to_convergence(model, wave.gap, dt)
    rows = [(f"run of {laps:,} laps, dt = {dt / EPS:.2f} eps", seconds, "", 1.0)]
    rows += [(name, t.seconds, t.compiling, seconds / t.seconds) for name, t in timings.items()]
    print_table(
        f"fhn-delay, J = 1.5, eps = {EPS:g}: the gap {wave.gap:.9g} to {TOLERANCE:g}",
        ["How", "Seconds", "Compiling", "Times as fast"],
        rows,
    )


def branch(nodes: int) -> None:
    (timing,) = race({"": lambda: jw.follow(jw.FHNRing(nodes=nodes), "J", (0.04, 2))}, 1).values()
    found, peak = timing.result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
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

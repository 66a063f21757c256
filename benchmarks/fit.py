"""What `fit` recovers, how long it takes, and a hundred link weights beside SciPy."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxwave as jw
from benchmarks.timing import peak_megabytes, print_table, race

# The independent solvers that make the data are the tests'.
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support import ei_front, line_firings, ring_arrivals

KERNEL = np.array([0.5, 0.3, 0.2])


class Isotropic(jw.PWLAdEx):
    D: float = 0.3

    def diffusion(self) -> Any:
        return [self.D, self.D]


# Each has a model, its data and the true values.
STEPPED = {
    "delay J and tau, period and area": (
        jw.FHNDelay(J=1.4, tau=0.7),
        {"period": [2.0168683], "area": [2.2992075]},
        {"J": 0.5, "tau": 2.0},
    ),
    "cable diffusion, speed": (Isotropic(), {"speed": [1.198828164 * 2**0.5]}, {"D": 2.0}),
}


def arrivals(times: np.ndarray) -> dict[str, np.ndarray]:
    return {"node": np.arange(len(times)), "time": times + 100}


def hundred_links() -> None:
    truth = np.random.default_rng(0).uniform(0.7, 1.3, 100)
    table = ring_arrivals(truth, 0.3, 3.5)
    ring = jw.FHNRing(nodes=100, J=0.3, weights=np.full(100, 0.7), duration=6)
    # The table leaves out the firings at time 0 of the nodes that the bump lifts.
    lifted = np.asarray(jw.simulate(ring).firing_times[:, 0] == 0)
    nodes, times = table.node.to_numpy(), table.time.to_numpy()
    firing = table.groupby("node").cumcount().to_numpy() + lifted[nodes]

    @jax.jit
    def residuals(weights: jax.Array) -> jax.Array:
        run = jw.simulate(ring.replace(weights=weights), max_firings=8)
        errors = run.firing_times[nodes, firing] - times
        return errors - errors.mean()

    def peer() -> np.ndarray:
        return least_squares(residuals, ring.weights, bounds=(0, np.inf)).x

    timings = race(
        {
            "jaxwave": lambda: jw.fit(ring, table, "weights", progress=False).estimate["weights"],
            "SciPy, finite differences": peer,
        },
        3,
    )
    ours = timings["jaxwave"]
    rows = [
        (name, float(np.abs(t.result / truth - 1).max()), t.seconds, t.over(ours), t.compiling)
        for name, t in timings.items()
    ]
    header = ["How", "worst relative error", "s", "time / jaxwave", "compiling, s"]
    print_table(f"100 link weights from {len(table)} arrivals", header, rows)
    print(f"\nPeak memory: {peak_megabytes():.0f} MB")


def recoveries() -> None:
    long = np.random.default_rng(8).uniform(0.3, 1, 8)
    thresholds = [10.0, 25.0, 40.0]
    fronts = [1 / np.diff(ei_front(KERNEL, u_th, 60))[-1] for u_th in thresholds]
    chain = jw.EIChain(coupling=[0.05, 0.05, 0.1])
    problems: dict[str, tuple] = {
        "line, three speeds": (
            jw.TransmissionLine(weights=[5, 0, 0.1]),
            {"speed": [1.2, 2.4, 3.3]},
            {"weights": [1.2, 0.6, 0.3]},
        ),
        "line, range 8, arrivals": (
            jw.TransmissionLine(weights=[0.05] * 8, nodes=24),
            arrivals(line_firings(long, np.linspace(0, 0.3, 8), 24)),
            {"weights": long},
        ),
        "E-I kernel, three thresholds": (
            chain,
            {"u_th": thresholds, "speed": fronts},
            {"coupling": KERNEL},
        ),
        "E-I kernel, 8 arrivals": (
            chain,
            arrivals(ei_front(KERNEL, 30.0, 8)),
            {"coupling": KERNEL},
        ),
        "ring J, speed": (
            jw.FHNRing(nodes=100, J=0.9, duration=20),
            {"speed": [100 / 3.291319]},
            {"J": 0.2},
        ),
        **STEPPED,
    }
    rows = []
    for name, (model, data, truth) in problems.items():

        def fitted(model: Any = model, data: Any = data, truth: Any = truth) -> float:
            estimate = jw.fit(model, data, list(truth), progress=False).estimate
            return max(
                float(np.abs(estimate[key] / np.array(truth[key]) - 1).max()) for key in truth
            )

        timing = race({name: fitted}, 1)[name]
        rows.append((name, timing.result, timing.seconds, timing.compiling))
    print_table("From far starts", ["Problem", "worst relative error", "s", "compiling, s"], rows)


def coverage() -> None:
    rng, truth = np.random.default_rng(0), np.array([1.2, 0.6, 0.3])
    exact = line_firings(truth, [0, 0, 0], 16)
    line = jw.TransmissionLine(weights=[1, 1, 1], nodes=16)
    covered = []
    for _ in range(200):
        table = pd.DataFrame(arrivals(exact + rng.normal(0, 2e-3, 16)))
        low, high = jw.fit(line, table, "weights", progress=False).intervals["weights"]
        covered.append((low <= truth) & (truth <= high))
    print(f"\nCoverage of each weight in 200 noisy repeats: {np.mean(covered, 0)}")


if __name__ == "__main__":
    hundred_links()
    recoveries()
    coverage()

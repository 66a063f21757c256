"""Kvaerno5 beside diffrax as it ships; its scaling; and the picture of work against precision."""

import json
import sys
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxwave as jw
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race
from jaxwave.engine.xla.lattice.system import System

SHORT_RUN = 0.25
PICTURE = Path("work-precision.png")


def beside_diffrax() -> None:
    ring = jw.FHNRing(nodes=250, J=0.5, duration=SHORT_RUN)
    exact = jw.simulate(ring, dt=1e-5).final["u"]

    def field(t: Any, y: jax.Array, args: None) -> jax.Array:
        u, v = y
        du = (u - u**3 / 3 - v + ring.J * (jnp.roll(u, 1) - u)) / ring.eps
        return jnp.stack([du, u + ring.a])

    @jax.jit
    def shipped(y0: jax.Array) -> jax.Array:
        controller = diffrax.PIDController(rtol=1e-6, atol=1e-6)
        term, solver = diffrax.ODETerm(field), diffrax.Kvaerno5()
        return diffrax.diffeqsolve(
            term, solver, 0, SHORT_RUN, None, y0, stepsize_controller=controller, max_steps=None
        ).ys[0, 0]

    def ours(rtol: float) -> np.ndarray:
        return np.asarray(jw.simulate(ring, solver="kvaerno5", rtol=rtol, max_firings=4).final["u"])

    y0 = jnp.stack(System.of(ring, 0).initial)
    first = race({"": lambda: ours(1e-6)}, 1)[""]
    peer = race({"": lambda: np.asarray(shipped(y0))}, 1)[""]
    wanted = np.abs(peer.result - exact).max()
    tolerances = 10 ** -np.arange(5, 11, 0.25)
    rtol = next(rtol for rtol in tolerances if np.abs(ours(rtol) - exact).max() <= wanted)
    timings = race({"ours": lambda: ours(rtol), "peer": lambda: np.asarray(shipped(y0))}, 3)
    rows = [
        (name, tolerance, np.abs(timings[key].result - exact).max().item(), *figures)
        for name, tolerance, key, figures in [
            ("jaxwave", rtol, "ours", (timings["ours"].seconds, first.compiling, 1.0)),
            (
                "diffrax",
                1e-6,
                "peer",
                (timings["peer"].seconds, peer.compiling, timings["peer"].over(timings["ours"])),
            ),
        ]
    ]
    header = ["Kvaerno5", "tolerance", "largest error in u", "s", "compiling, s", "times jaxwave"]
    print_table(f"A ring of 250 nodes for {SHORT_RUN} time units", header, rows)


def one_size(nodes: int) -> None:
    ring = jw.FHNRing(nodes=nodes, duration=3)

    def speed(ring: jw.FHNRing) -> jax.Array:
        return jw.measure(ring, solver="kvaerno5", rtol=1e-6).speed

    work = {"value": lambda: float(speed(ring)), "grad": lambda: float(jax.grad(speed)(ring).J)}
    value, grad = race(work, 3).values()
    peak = peak_megabytes()
    figures = [value.seconds, grad.seconds, grad.over(value), value.compiling, grad.compiling]
    print(json.dumps([nodes, *figures, round(peak)]))


def scaling() -> None:
    sizes = (250, 1000, 4000)
    rows = [json.loads(in_new_process("benchmarks.stiff", str(n), cores=1)) for n in sizes]
    header = [
        "nodes",
        "value, s",
        "gradient, s",
        "ratio",
        "compiling, s",
        "and gradient",
        "peak MB",
    ]
    print_table("Kvaerno5 at 1e-6 on a ring, for 3 time units", header, rows)


class Nagumo(jw.Cable):
    variables = ("u",)
    threshold = 0.5
    length: float = 60.0
    duration: float = 100.0

    def reaction(self, state: Any, above: Any, drive: Any) -> Any:
        return (state[0] * (1 - state[0]) * (state[0] - 0.25),)

    def diffusion(self) -> float:
        return 1.0

    def initial_state(self, key: Any) -> Any:
        return (1 / (1 + jnp.exp(self.positions() - 5)),)

    def time_step(self) -> float:
        return 0.2


def work_and_precision() -> None:
    from matplotlib import pyplot as plt

    from jaxwave.plots.style import COLOURS, DPI

    problems = {
        "fhn-ring, 250 nodes": jw.FHNRing(duration=3),
        "Nagumo cable, 150 cells": Nagumo(nodes=150),
        "Nagumo cable, 1,200 cells": Nagumo(nodes=1200),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained", sharey=True)
    for ax, (title, model) in zip(axes, problems.items(), strict=True):

        def firings(model: Any = model, **settings: Any) -> np.ndarray:
            return np.asarray(jw.simulate(model, max_firings=4, **settings).firing_times)

        exact, step = firings(solver="kvaerno5", rtol=1e-13), float(np.min(model.explicit_step()))
        solvers = ("rk4", "tsit5", "kvaerno3", "kvaerno4", "kvaerno5")
        for solver, colour, marker in zip(solvers, COLOURS, "osv^D", strict=False):
            choices = [{"rtol": 10.0**-k} for k in range(4, 9)]
            if solver == "rk4":
                choices = [{"dt": step * 2.0**-k} for k in range(-2 * ("ring" in title), 3)]
            work = {str(c): lambda c=c, s=solver: firings(solver=s, **c) for c in choices}
            timings = race(work, 2).values()
            errors = [np.nanmax(np.abs(timing.result - exact)) for timing in timings]
            seconds = [timing.seconds for timing in timings]
            ax.loglog(errors, seconds, marker=marker, color=colour, label=solver)
        ax.set(title=title, xlabel="largest error in a firing time")
    axes[0].set_ylabel("seconds on one core")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(PICTURE, dpi=DPI)
    print(f"\nWrote {PICTURE}")


if __name__ == "__main__":
    if sys.argv[1:]:
        one_size(int(sys.argv[1]))
    else:
        beside_diffrax()
        scaling()
        work_and_precision()

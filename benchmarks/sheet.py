"""Barkley's spiral beside C by hand, plain JAX, py-pde and Finitewave; cores, size and gradient.

FINITEWAVE_PYTHON names the Python of an environment that has Finitewave.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxwave as jw
from benchmarks.timing import compiled, in_new_process, peak_megabytes, print_table, race, timed

# The Sandstede laboratory's solution.
PERIOD = 3.344425
CELLS, DX, DT, DURATION, PROBE = 300, 0.1, 0.002, 45.0, 75
A, B, EPS, DELTA = 0.7, 0.001, 0.02, 0.2
STEPS = round(DURATION / DT)


def period_of(trace: np.ndarray, interval: float = DT) -> float:
    k = np.flatnonzero((trace[:-1] < 0.5) & (trace[1:] >= 0.5))
    return float(np.diff(interval * (k + (0.5 - trace[k]) / (trace[k + 1] - trace[k])))[-3:].mean())


def broken_front() -> np.ndarray:
    fields = np.zeros((2, CELLS, CELLS))
    fields[0, :, : CELLS // 2], fields[1, : CELLS // 2] = 1.0, 0.5
    return fields


def by_hand() -> Callable[[], float]:
    call = compiled("sheet_by_hand.c")

    def run() -> float:
        fields, trace = np.pad(broken_front(), [(0, 2), (1, 1), (1, 1)]), np.zeros(STEPS)
        numbers = np.array([DT, DX, A, B, EPS, DELTA])
        call("barkley", CELLS, STEPS, (PROBE + 1) * (CELLS + 3), numbers, fields, trace)
        return period_of(trace)

    return run


def plain_jax() -> Callable[[], float]:
    def spread(f: jax.Array) -> jax.Array:
        g = jnp.pad(f, 1, "edge")
        return (g[:-2, 1:-1] + g[2:, 1:-1] + g[1:-1, :-2] + g[1:-1, 2:] - 4 * f) / DX**2

    def step(fields: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, jax.Array]:
        u, v = fields
        du = spread(u) + u * (1 - u) * (u - (v + B) / A) / EPS
        return (u + DT * du, v + DT * (DELTA * spread(v) + u - v)), u[PROBE, PROBE]

    trace = jax.jit(lambda fields: jax.lax.scan(step, fields, length=STEPS)[1])
    return lambda: period_of(np.asarray(trace(tuple(broken_front()))))


def py_pde() -> Callable[[], float]:
    import pde

    grid, every = pde.CartesianGrid([[0, CELLS * DX]] * 2, CELLS), 10
    equations = pde.PDE(
        {
            "u": f"laplace(u) + u * (1 - u) * (u - (v + {B}) * {1 / A}) * {1 / EPS}",
            "v": f"{DELTA} * laplace(v) + u - v",
        }
    )

    def start() -> pde.FieldCollection:
        return pde.FieldCollection([pde.ScalarField(grid, f) for f in broken_front()])

    stepper = pde.EulerSolver(equations, backend="numba", adaptive=False).make_stepper(start(), DT)
    stepper(start(), 0, DT)

    def run() -> float:
        state, trace = start(), []
        for k in range(0, STEPS, every):
            trace.append(state.data[0, PROBE, PROBE])
            stepper(state, k * DT, (k + every) * DT)
        return period_of(np.array(trace), every * DT)

    return run


def finitewave() -> tuple[float, float] | None:
    """Its seconds and period. Its v cannot diffuse."""
    if not (python := os.environ.get("FINITEWAVE_PYTHON")):
        return None
    script = Path(__file__).with_name("sheet_finitewave.py")
    command = [python, "-I", script, json.dumps([CELLS, DT, DX, DURATION, PROBE])]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    seconds, trace = json.loads(printed.splitlines()[-1])
    return seconds, period_of(np.array(trace))


def ours(cells: int = CELLS, steps: int = STEPS, **changes: object) -> Callable[[], float]:
    mesh = {"rows": cells, "columns": cells, "length": cells * DX}
    sheet = jw.model("barkley", duration=steps * DT, **mesh, **changes)
    return lambda: float(jw.measure(sheet, dt=DT).period)


def peers() -> None:
    works = {"jaxwave": ours(), "jaxwave, check_mesh=False": ours(check_mesh=False)}
    quick = race(works | {"C by hand": by_hand(), "no delta": ours(delta=0.0)}, 3)
    still = quick.pop("no delta")
    found = {name: (timing.seconds, timing.result) for name, timing in quick.items()}
    for name, work in (("plain JAX", plain_jax()), ("py-pde, Numba", py_pde())):
        period, seconds = timed(work)
        found[name] = seconds, period

    def row(name: str, seconds: float, period: float, own: float) -> list[object]:
        return [name, f"{period:.5f}", seconds, 1e9 * seconds / CELLS**2 / STEPS, seconds / own]

    rows = [row(name, *each, found["jaxwave"][0]) for name, each in found.items()]
    rows.append(row("jaxwave, delta = 0", still.seconds, still.result, still.seconds))
    if (peer := finitewave()) is None:
        print("Finitewave is left out: set FINITEWAVE_PYTHON.")
    else:
        rows.append(row("Finitewave, delta = 0", *peer, still.seconds))
    header = ["How", "period", "s", "ns a cell and step", "over jaxwave"]
    print_table(f"barkley on one core; the true period is {PERIOD}", header, rows)
    print(f"\njaxwave first compiled for {quick['jaxwave'].compiling:.1f} s.")


def sizes() -> None:
    steps, sides = 3000, (162, 512, 1620)
    timings = race({str(cells): ours(cells, steps) for cells in sides}, 2)
    seconds = [timing.seconds for timing in timings.values()]
    rows = [
        (cells, seconds[k], seconds[k] / seconds[k - 1] if k else "")
        for k, cells in enumerate(sides)
    ]
    print_table(f"Ten times the cells, for {steps} steps", ["Side", "s", "over the last"], rows)


class Mapped(jw.Barkley):
    D: float = 1.0

    def diffusion(self) -> list[float]:
        return [self.D, self.delta]


def gradient() -> None:
    sheet, D = Mapped(rows=256, columns=256, length=25.6, duration=10.0), np.ones((256, 256))

    def mean_arrival(D: jax.Array) -> jax.Array:
        return jnp.nanmean(jw.measure(sheet.replace(D=D), dt=DT).first_firing)

    value, both = jax.jit(mean_arrival), jax.jit(jax.value_and_grad(mean_arrival))
    times = race({"value": lambda: float(value(D)), "both": lambda: np.asarray(both(D)[1])}, 3)
    assert np.isfinite(times["both"].result).all()
    row = (
        *(t.seconds for t in times.values()),
        times["both"].over(times["value"]),
        peak_megabytes(),
    )
    header = ["value, s", "with the gradient, s", "ratio", "peak, MB"]
    print_table("The gradient in a 256 by 256 map, over 5,000 steps", header, [row])


def cores() -> None:
    print(race({"": ours(512, 10_000)}, 3)[""].seconds)


def main() -> None:
    for part in (peers, sizes, gradient):
        print(in_new_process(__spec__.name, part.__name__, cores=1), flush=True)
    one, two = (float(in_new_process(__spec__.name, "cores", cores=k)) for k in (1, 2))
    header = ["one core, s", "two cores, s", "ratio"]
    print_table("One 512 by 512 run of 10,000 steps", header, [(one, two, one / two)])


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    globals()[sys.argv[1] if sys.argv[1:] else "main"]()

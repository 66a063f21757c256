"""The Rallpack 3 axon of docs/your-own-model.md: runs beside NEURON, a gradient beside Jaxley."""

import ast
import functools
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxwave as jw
from benchmarks.axon_peers import Jaxley, Neuron
from benchmarks.equal_error import longest_step, rises, worst_error
from benchmarks.timing import print_table, race

# Half of what is allowed against the published spike times, which differ by as much themselves.
WANTED = 0.05
# At this step, the error of NEURON's rate tables happens to cancel most of the step's own.
LUCKY = 0.05
CONVERGED = 0.002
SODIUM = np.linspace(110, 130, 64)
# NEURON's work does not depend on the conductance, so a few of them tell its time for all.
SAMPLE = SODIUM[::21]
PARAMETERS = ("length", "g_Na", "g_K", "current")


def documented_axon() -> jw.Cable:
    page = (Path(__file__).parent.parent / "docs" / "your-own-model.md").read_text()
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    code.body = [node for node in code.body if isinstance(node, ast.Import | ast.ClassDef)]
    names: dict[str, Any] = {"__name__": __name__}
    exec(ast.unparse(code), names)
    return names["Axon"]()


def spikes(axon: jw.Cable, dt: float) -> jax.Array:
    return jw.simulate(axon, solver="split", dt=dt, max_firings=32).firing_times[-1]


def one_axon(axon: jw.Cable, neuron: Neuron, exact: np.ndarray, dt: float) -> None:
    def error(times: np.ndarray) -> float:
        return worst_error(np.asarray(times), exact)

    untabled = functools.cache(functools.partial(neuron.spikes, tables=False))
    plain = longest_step(lambda dt: error(untabled(dt)), WANTED, dt, order=2)
    limit = (4 * untabled(plain) - untabled(2 * plain)) / 3
    print(f"NEURON with no tables, extrapolated to a step of 0, differs by {error(limit):.2g} ms.")
    lucky_error = error(neuron.spikes(LUCKY, tables=True))
    finer = longest_step(lambda dt: error(spikes(axon, dt)), lucky_error, dt, order=2)
    steps = {
        "jaxwave": dt,
        "jaxwave, within the error of NEURON's tables": finer,
        "NEURON, rate tables": LUCKY,
        "NEURON, no tables": plain,
    }
    works = (
        lambda: np.asarray(spikes(axon, dt)),
        lambda: np.asarray(spikes(axon, finer)),
        lambda: neuron.spikes(LUCKY, tables=True),
        lambda: neuron.spikes(plain, tables=False),
    )
    timings = race(dict(zip(steps, works, strict=True)), 3)
    peer = timings["NEURON, rate tables"]
    print_table(
        "Rallpack 3: 1,000 compartments for 250 ms (target: 2 times as fast)",
        ["How", "Step, ms", "Worst spike's error, ms", "Seconds", "Times as fast as the tables"],
        [
            (name, steps[name], error(t.result), t.seconds, peer.over(t))
            for name, t in timings.items()
        ],
    )


def many_axons(axon: jw.Cable, neuron: Neuron, dt: float) -> None:
    ours, peer = race(
        {
            "ours": lambda: jw.sweep(axon, {"g_Na": SODIUM}, solver="split", dt=dt, progress=False),
            "peer": lambda: [neuron.spikes(LUCKY, g, tables=True) for g in SAMPLE],
        },
        1,
    ).values()
    assert not ours.result.status.any()
    members = [axon.replace(g_Na=g) for g in SAMPLE]
    exact = [np.asarray(spikes(member, CONVERGED)) for member in members]
    found = [np.asarray(spikes(member, dt)) for member in members]
    errors = [max(map(worst_error, times, exact)) for times in (found, peer.result)]
    scaled = peer.seconds * len(SODIUM) / len(SAMPLE)
    print_table(
        f"The same steps at {len(SODIUM)} conductances (target: 4 times as fast)",
        ["How", f"Worst error in {len(SAMPLE)}, ms", "Seconds", "Times as fast", "Compiling, s"],
        [
            ("jaxwave, `sweep`", errors[0], ours.seconds, scaled / ours.seconds, ours.compiling),
            (f"NEURON, rate tables, scaled from {len(SAMPLE)}", errors[1], scaled, 1, ""),
        ],
    )


def gradients(axon: jw.Cable, exact: np.ndarray, dt: float) -> None:
    values = {name: float(getattr(axon, name)) for name in PARAMETERS}
    last, jaxley = np.isfinite(exact).sum() - 1, Jaxley()
    far_end = jax.jit(jaxley.far_end, static_argnums=1)

    @functools.cache
    def jaxley_error(dt: float) -> float:
        return worst_error(rises(np.asarray(far_end(values, dt)), dt), exact)

    its_dt = longest_step(jaxley_error, WANTED, dt, order=2)
    rows, slopes = [], []
    for name, step, error, last_spike, rounds in (
        (
            "jaxwave",
            dt,
            worst_error(np.asarray(spikes(axon, dt)), exact),
            lambda values: spikes(axon.replace(**values), dt)[last],
            3,
        ),
        ("Jaxley", its_dt, jaxley_error(its_dt), lambda v: jaxley.last_spike(v, its_dt), 1),
    ):
        jitted = {"value": jax.jit(last_spike), "gradient": jax.jit(jax.grad(last_spike))}
        works = {key: lambda f=f: jax.block_until_ready(f(values)) for key, f in jitted.items()}
        value, gradient = race(works, rounds).values()
        times = value.seconds, gradient.seconds, gradient.over(value)
        rows.append((name, step, error, *times, f"{value.compiling:.2g}, {gradient.compiling:.2g}"))
        slopes.append(np.array([gradient.result[name] for name in PARAMETERS]))
    header = ["How", "Step, ms", "Error, ms", "Value, s", "Gradient, s", "Gradient / value"]
    print_table(
        f"The last spike's gradient in {', '.join(PARAMETERS)} (target: at most 8 values)",
        [*header, "Compiling each, s"],
        rows,
    )
    print(
        f"\nThe gradients' entries differ by at most {np.abs(slopes[1] / slopes[0] - 1).max():.2%}."
    )


def main() -> None:
    axon, neuron = documented_axon(), Neuron()
    first = race({"": lambda: np.asarray(spikes(axon, LUCKY))}, 1)[""]
    print(f"jaxwave compiles the axon in {first.compiling:.2g} s.")
    exact = np.asarray(spikes(axon, CONVERGED))
    dt = longest_step(
        lambda dt: worst_error(np.asarray(spikes(axon, dt)), exact), WANTED, LUCKY, order=2
    )
    one_axon(axon, neuron, exact, dt)
    many_axons(axon, neuron, dt)
    gradients(axon, exact, dt)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    main()

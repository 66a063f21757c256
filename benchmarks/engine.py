"""What one run, its derivatives and a fit cost on the compiled loops, beside XLA."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxwave as jw
from benchmarks.fit import STEPPED
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race, timed
from jaxwave.engine import kinds
from jaxwave.runs.identity import known

RING = jw.FHNRing(nodes=250)
MEMBERS = 64
BACKENDS = ("native", "xla")


def finished(function: Callable, *arguments: object) -> Callable[[], object]:
    return lambda: jax.block_until_ready(function(*arguments))


def ring_gradient(backend: str, ring: jw.FHNRing = RING) -> Callable[[], object]:
    weighted = ring.replace(weights=np.ones(ring.nodes))
    return finished(
        jax.jit(jax.grad(lambda ring: jw.measure(ring, backend=backend).speed)), weighted
    )


def ring() -> None:
    couplings = np.linspace(0.95, 1.05, MEMBERS) * RING.J

    def work(backend: str) -> dict[str, Callable[[], object]]:
        def speed(J: jax.Array) -> jax.Array:
            return jw.measure(RING.replace(J=J), backend=backend).speed

        return {
            "measure": finished(speed, RING.J),
            "vmap, each of 8": finished(jax.jit(jax.vmap(speed)), couplings[4::8]),
            "jacfwd": finished(jax.jit(jax.jacfwd(speed)), RING.J),
            "grad, in all parameters and 250 weights": ring_gradient(backend),
        }

    contenders = {(name, b): call for b in BACKENDS for name, call in work(b).items()}
    contenders["sweep", "native"] = lambda: jw.sweep(
        RING, {"J": couplings}, backend="native", progress=False
    )
    timings = race(contenders, 5)
    sweep, rows = timings["sweep", "native"], []
    for name in work("xla"):
        native, xla = (timings[name, backend] for backend in BACKENDS)
        members = MEMBERS / (8 if "vmap" in name else 1)
        costs = [members * timing.over(sweep) for timing in (native, xla)]
        rows.append(
            (name, *costs, apart(native.result, xla.result), native.compiling, xla.compiling)
        )
    header = ["Work", *BACKENDS, "difference", "compiling native, s", "compiling xla, s"]
    member = 1e3 * sweep.seconds / MEMBERS
    print_table(
        f"fhn-ring, 250 nodes, in members of a native sweep ({member:.1f} ms)", header, rows
    )


class OwnRing(jw.FHNRing):
    """To jaxwave, a user's model."""


def identity(rounds: int = 100) -> None:
    def cpu_time(model: jw.FHNRing) -> float:
        start = time.process_time()
        jax.block_until_ready(jw.measure(model))
        return time.process_time() - start

    rows = []
    for name, model in {"fhn-ring": RING, "a subclass of it": OwnRing()}.items():
        settings = kinds.settings_for(model)
        found = known.identified(model, settings)
        cpu_time(model)
        checked, unchecked = [], []
        for _ in range(rounds):
            checked.append(cpu_time(model))
            with mock.patch.object(known, "identified", lambda *_, found=found: found):
                unchecked.append(cpu_time(model))
        added = statistics.median(a / b for a, b in zip(checked, unchecked, strict=True)) - 1
        times = (1e3 * statistics.median(each) for each in (checked, unchecked))
        rows.append((name, *times, 100 * added))
    header = ["Model", "measure, ms", "without the check, ms", "added, %"]
    print_table("Checking a model's identity, in CPU time", header, rows)


def apart(one: object, other: object) -> float:
    """The largest difference, as a share of the largest entry."""
    a, b = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]) for tree in (one, other))
    return float(np.abs(a - b).max() / np.abs(b).max())


def against_xla() -> None:
    def output(model: object, name: str, backend: str) -> jax.Array:
        return jw.measure(model, backend=backend)[name]

    def gradient(model: object, name: str, backend: str) -> Callable[[], object]:
        return finished(jax.jit(jax.grad(lambda model: output(model, name, backend))), model)

    def fitted(problem: tuple, backend: str) -> Callable[[], object]:
        model, data, truth = problem
        return lambda: jw.fit(model, data, list(truth), backend=backend, progress=False).estimate

    delay = jw.FHNDelay()
    works = {
        "mckean, grad": lambda backend: gradient(jw.McKean(), "speed", backend),
        "fhn-delay, measure": lambda backend: finished(output, delay, "period", backend),
        "fhn-delay, grad": lambda backend: gradient(delay, "period", backend),
    }
    for name, problem in STEPPED.items():
        works[f"fit: {name}"] = lambda backend, problem=problem: fitted(problem, backend)
    rows = []
    for name, work in works.items():
        rounds = 1 if name.startswith("fit") else 5
        native, xla = race({backend: work(backend) for backend in BACKENDS}, rounds).values()
        times = (native.seconds, xla.seconds, xla.over(native))
        rows.append(
            (name, *times, apart(native.result, xla.result), native.compiling, xla.compiling)
        )
    header = ["Work", "native, s", "xla, s", "times as fast", "difference"]
    print_table("Against XLA", [*header, "compiling native, s", "compiling xla, s"], rows)


def first_gradient(backend: str, nodes: int, duration: float) -> None:
    _, seconds = timed(ring_gradient(backend, RING.replace(nodes=nodes, duration=duration)))
    print(json.dumps([seconds, peak_megabytes()]))


def first_calls() -> None:
    usual = float(RING.duration)
    sizes = [(backend, 250, usual) for backend in BACKENDS]
    sizes += [("native", 2500, usual), ("native", 250, 10 * usual)]
    rows = [
        (*size, *json.loads(in_new_process("benchmarks.engine", json.dumps(size), cores=1)))
        for size in sizes
    ]
    header = ["Backend", "nodes", "duration", "s", "peak memory, MB"]
    print_table("The ring's first gradient, in a new process with empty caches", header, rows)


def second_command() -> None:
    def running(*command: object) -> Callable[[], object]:
        clean = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
        return lambda: subprocess.run(command, check=True, capture_output=True, env=clean)

    timings = race(
        {
            "jaxwave run fhn-ring": running(
                Path(sys.executable).with_name("jaxwave"), "run", "fhn-ring"
            ),
            'python -c "import jax.numpy"': running(sys.executable, "-c", "import jax.numpy"),
        },
        9,
    )
    least = list(timings.values())[-1]
    rows = [(name, t.first, t.seconds, t.over(least)) for name, t in timings.items()]
    print_table("Whole commands", ["Command", "first, s", "again, s", "time / import"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        first_gradient(*json.loads(sys.argv[1]))
    else:
        ring()
        identity()
        against_xla()
        first_calls()
        second_command()

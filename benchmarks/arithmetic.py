"""The arithmetic and memory traffic of one step of each workload, counted in its jaxpr."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from benchmarks.timing import print_table
from jaxwave.bench.workloads import WORKLOADS, Workload
from jaxwave.engine.kinds import settings_for
from jaxwave.engine.settings import Choices
from jaxwave.media.parameters import as_arrays
from jaxwave.runs.measure import run_and_read

ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "integer_pow", "sqrt", "max", "min", "abs"}


def size(variables: Any) -> int:
    return sum(v.aval.size * v.aval.dtype.itemsize for v in variables if hasattr(v.aval, "dtype"))


def counted(jaxpr: Any) -> np.ndarray:
    """Operations on floats, and the bytes that they read and write if none are fused."""
    total = np.zeros(2, int)
    for equation in jaxpr.eqns:
        inner = [counted(part) for part in jaxprs_in_params(equation.params)]
        if inner:
            # The costliest branch, or one pass through a loop.
            total += max(inner, key=tuple)
        elif equation.primitive.name in ARITHMETIC and equation.outvars[0].aval.dtype.kind == "f":
            total += equation.outvars[0].aval.size, size([*equation.invars, *equation.outvars])
    return total


def live(jaxpr: Any) -> Any:
    """Without the operations whose results are never used."""
    return dce_jaxpr(jaxpr, True)[0]


def innermost_scans(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        within = [s for part in jaxprs_in_params(equation.params) for s in innermost_scans(part)]
        yield from within or ([equation] if equation.primitive.name == "scan" else [])


def row(name: str, workload: Workload) -> tuple:
    first = {key: column[0] for key, column in workload.cases(1)[0].items() if "." not in key}
    model = workload.model.replace(**first)
    model, settings = as_arrays((model, settings_for(model, Choices(backend="xla"))))

    def value(varied: dict[str, Any]) -> Any:
        outputs = run_and_read(model.replace_unchecked(**varied), settings, 0)
        return outputs[workload.gradient or workload.checked]

    def slope(varied: dict[str, Any]) -> Any:
        return jax.jvp(value, (varied,), (varied,))

    jaxpr = jax.make_jaxpr(slope if workload.gradient else value)(first).jaxpr
    bodies = [live(scan.params["jaxpr"].jaxpr) for scan in innermost_scans(live(jaxpr))]
    step = max(bodies, key=lambda body: counted(body)[0])
    steps = settings.expected_steps(model) if settings.takes_steps else model.node_count()
    operations, unfused = counted(step)
    return name, *(f"{n:,.0f}" for n in (steps, operations, 2 * size(step.outvars), unfused))


def main() -> None:
    header = ["Workload", "Steps", "Operations", "Bytes carried", "Bytes unfused"]
    print_table("One step of one run, in doubles", header, map(row, WORKLOADS, WORKLOADS.values()))


if __name__ == "__main__":
    main()

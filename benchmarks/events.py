"""The event lines beside scalar C loops that only step, and how they scale."""

import functools
import sys
from collections.abc import Callable

import jax
import numpy as np

import jaxwave as jw
from benchmarks.timing import compiled, in_new_process, peak_megabytes, print_table, race
from jaxwave.engine.xla.events import propagate
from jaxwave.media.record import Plan

LINE = jw.TransmissionLine()
CHAIN = jw.EIChain(coupling=[4], c_ee=0.5, c_ie=15, c_ei=3, pulse=0.5)
COUPLINGS = np.linspace(4, 10, 10_000)


def axes(members: int) -> dict[str, np.ndarray]:
    """All these lines propagate, so that no loop could stop early."""
    ranges = ((1.2, 1.6, members // 1000), (0.6, 0.9, 40), (0.3, 0.5, 25))
    return {f"weights.{k}": np.linspace(*span) for k, span in enumerate(ranges)}


def lines(members: int, nodes: int = 200) -> Callable[[], object]:
    return lambda: jw.sweep(LINE.replace(nodes=nodes), axes(members), progress=False)


def main() -> None:
    weights = np.stack(np.meshgrid(*axes(100_000).values(), indexing="ij"), -1).reshape(-1, 3)
    peer = compiled("events_by_hand.c")

    def by_hand(name: str, nodes: int, values: np.ndarray) -> np.ndarray:
        results = np.empty(len(values))
        peer(name, len(values), nodes, values, results)
        return results

    @functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})
    @jax.vmap
    def last_firing(row: jax.Array) -> jax.Array:
        return propagate(LINE.replace_unchecked(weights=row), Plan(tail=1)).crossings[-1, 0, 0]

    t = race(
        {
            "lines, scalar C": lambda: by_hand("lines", 200, weights),
            "lines, stepping alone": lambda: np.concatenate(
                list(map(last_firing, np.split(weights, 100)))
            ),
            "lines, sweep": lines(100_000),
            "lines of 2,000 nodes, sweep": lines(100_000, 2000),
            "E-I chains, scalar C": lambda: by_hand("chains", 30, COUPLINGS),
            "E-I chains, sweep": lambda: (
                jw.sweep(CHAIN, {"coupling": COUPLINGS}, progress=False).width
            ),
        },
        rounds=5,
    )
    np.testing.assert_allclose(
        t["lines, stepping alone"].result, t["lines, scalar C"].result, rtol=1e-9
    )
    np.testing.assert_allclose(
        t["E-I chains, sweep"].result, t["E-I chains, scalar C"].result, rtol=1e-9
    )
    print_table(
        "100,000 three-link lines of 200 nodes, and 10,000 E-I chains of 30, one core",
        ["How", "Seconds", "Compiling, s"],
        ((name, timing.seconds, timing.compiling) for name, timing in t.items()),
    )
    ratios = [
        ("lines, scalar C", "lines, sweep", "at least 1"),
        ("lines, scalar C", "lines, stepping alone", "at least 2"),
        ("lines of 2,000 nodes, sweep", "lines, sweep", "about 10"),
        ("E-I chains, scalar C", "E-I chains, sweep", ""),
    ]
    rows = [(f"{a} / {b}", t[a].over(t[b]), target) for a, b, target in ratios]
    peak = int(in_new_process("benchmarks.events", "memory", cores=1))
    rows.append(("peak memory of a million lines, MB", peak, "under 1,000"))
    print_table("Ratios of time", ["Ratio", "Measured", "Target"], rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        lines(1_000_000)()
        print(peak_megabytes())
    else:
        main()

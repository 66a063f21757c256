"""The Rallpack 3 axon of docs/your-own-model.md beside NEURON: one axon, and a sweep of 64."""

import ast
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxwave as jw
from benchmarks.timing import print_table, race

# Half of what is allowed against the published spike times, which differ by as much themselves.
WANTED = 0.05
SODIUM = np.linspace(110, 130, 64)


def documented_axon() -> Any:
    page = (Path(__file__).parent.parent / "docs" / "your-own-model.md").read_text()
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    code.body = [node for node in code.body if isinstance(node, ast.Import | ast.ClassDef)]
    names: dict[str, Any] = {"__name__": __name__}
    exec(ast.unparse(code), names)
    return names["Axon"]()


class Peer:
    """NEURON's built-in channels with their rate tables, stepped by Crank-Nicolson in C++."""

    def __init__(self) -> None:
        os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
        from neuron import h

        self.h, self.axon = h, h.Section()
        self.axon.L, self.axon.diam, self.axon.nseg, self.axon.Ra = 1000, 1, 1000, 100
        self.axon.insert("hh")
        self.axon.gl_hh, self.axon.el_hh, self.axon.ena, self.axon.ek = 25e-6, -65, 50, -77
        self.clamp = h.IClamp(self.axon(0.0005))
        self.clamp.amp, self.clamp.dur = 0.1, 1e9
        self.far = h.Vector().record(self.axon(0.9995)._ref_v)
        self.runner = h.ParallelContext()
        self.runner.set_maxstep(10)
        h.secondorder = 2

    def spikes(self, dt: float, tables: bool, g_Na: float = 120.0) -> np.ndarray:
        self.h.dt, self.h.usetable_hh, self.axon.gnabar_hh = dt, tables, g_Na / 1000
        self.h.finitialize(-65)
        self.runner.psolve(250)
        V = self.far.as_numpy()
        k = np.flatnonzero((V[:-1] < 0) & (V[1:] >= 0))
        return dt * (k + V[k] / (V[k] - V[k + 1]))


def main() -> None:
    axon, peer = documented_axon(), Peer()

    def spikes(rtol: float, g_Na: Any = 120.0) -> Any:
        return jw.simulate(axon.replace(g_Na=g_Na), rtol=rtol, max_firings=32).firing_times[-1]

    first = race({"": lambda: np.asarray(spikes(1e-3))}, 1)[""]
    exact = np.asarray(spikes(1e-8))[:17]

    def error(times: np.ndarray) -> float:
        return float(np.abs(times[:17] - exact).max()) if len(times) >= 17 else np.inf

    print(
        f"NEURON with no tables at dt = 0.002 differs by {error(peer.spikes(0.002, False)):.2g} ms"
    )
    rtol = next(r for r in 10 ** -np.arange(2, 7, 0.5) if error(np.asarray(spikes(r))) <= WANTED)
    steps = (0.1, 0.07, 0.05, 0.035, 0.025, 0.0125)
    choices = ((dt, tables) for dt in steps for tables in (True, False))
    dt, tables = next(choice for choice in choices if error(peer.spikes(*choice)) <= WANTED)
    names = (
        f"jaxwave, kvaerno5 at {rtol:.1g}",
        f"NEURON, dt = {dt}, tables {'on' if tables else 'off'}",
    )
    alone = race(
        {"ours": lambda: np.asarray(spikes(rtol)), "peer": lambda: peer.spikes(dt, tables)}, 5
    )
    swept = race(
        {
            "ours": lambda: jw.sweep(axon, {"g_Na": SODIUM}, rtol=rtol, progress=False),
            "peer": lambda: [peer.spikes(dt, tables, g) for g in SODIUM],
        },
        1,
    )
    rows = [
        (name, error(alone[key].result), alone[key].seconds, swept[key].seconds, compiling)
        for name, key, compiling in zip(names, alone, (first.compiling, 0.0), strict=True)
    ]
    header = ["How", "worst spike's error, ms", "one axon, s", "64 axons, s", "compiling, s"]
    print_table("Rallpack 3: 1,000 compartments for 250 ms", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    main()

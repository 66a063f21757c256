"""Cell files: a paced Luo-Rudy cable beside Myokit, and the wait for a first answer."""

import functools
import json
import os
import sys
from pathlib import Path
from unittest import mock

import jax
import myokit
import myokit.formats
import numpy as np

import jaxwave as jw
from benchmarks.equal_error import longest_step, rises, worst_error
from benchmarks.timing import in_new_process, print_table, race, timed

ROOT = Path(__file__).parents[1]
FOLDER = ROOT.parent / "shared" / "outside" / "cell-models"
LUO_RUDY, TEN_TUSSCHER = FOLDER / "LuoRudy1991.cellml", FOLDER / "TenTusscher2006Epi.cellml"
CASES = json.loads((ROOT / "tests" / "reference" / "ionic-cables.json").read_text())
CASE = next(case for case in CASES if case["file"] == LUO_RUDY.name)
CABLE, PULSES, PROBES = CASE["params"], CASE["pulses"], CASE["probes"]
# A loose bound, in ms, suits Myokit's first order best.
WANTED = 0.1
DEFAULT, CONVERGED = 0.01, 0.002


class Myokit:
    """`Simulation1d`: Euler steps in C, with Rush-Larsen steps for the gates."""

    def __init__(self) -> None:
        model = myokit.formats.importer("cellml").model(str(LUO_RUDY))
        membrane = model.get("membrane")
        membrane["V"].set_label(None)
        membrane["V"].set_label("membrane_potential")
        for name in ("pace", "diffusion_current"):
            variable = membrane.add_variable(name)
            variable.set_rhs(0)
            variable.set_binding(name)
        membrane["I_stim"].set_rhs(f"C * (diffusion_current - {PULSES['amplitude']} * pace)")
        pacing = myokit.pacing.blocktrain(PULSES["period"], PULSES["width"])
        with mock.patch.dict(os.environ, CFLAGS="-O3 -march=native"):
            self.cable = myokit.Simulation1d(model, pacing, CABLE["nodes"], rl=True)
        self.cable.set_paced_cells(len(PULSES["nodes"]))
        self.cable.set_conductance(CABLE["D"] * (CABLE["nodes"] / CABLE["length"]) ** 2)

    def arrivals(self, dt: float) -> np.ndarray:
        self.cable.reset()
        self.cable.set_step_size(dt)
        # At any interval that is no multiple of the step, logging would add steps.
        names = [f"{node}.membrane.V" for node in PROBES]
        log = self.cable.run(CABLE["duration"], log=names, log_interval=dt)
        return np.concatenate([rises(np.asarray(log[name]), dt) for name in names])


def paced_cable() -> None:
    cable = jw.model(f"{LUO_RUDY}:cable", **CABLE, amplitude=0, stimulus=jw.PulseTrain(**PULSES))

    def arrivals(dt: float) -> np.ndarray:
        return np.asarray(jw.simulate(cable, dt=dt, max_firings=4).firing_times)[PROBES].ravel()

    first = race({"": lambda: arrivals(DEFAULT)}, 1)[""]
    exact = arrivals(CONVERGED)
    error = functools.partial(worst_error, exact=exact)
    reference = np.ravel(CASE["firing_times"])
    print(f"The reference case's arrivals differ from converged ones by {error(reference):.2g} ms.")
    peer, building = timed(Myokit)
    dt = longest_step(lambda dt: error(arrivals(dt)), WANTED, DEFAULT, order=2)
    its_dt = longest_step(lambda dt: error(peer.arrivals(dt)), WANTED, DEFAULT, order=1)
    contenders = {
        "jaxwave": (arrivals, dt, first.compiling),
        "jaxwave, at its default step": (arrivals, DEFAULT, ""),
        "Myokit": (peer.arrivals, its_dt, building),
    }
    timings = race({name: functools.partial(*how[:2]) for name, how in contenders.items()}, 2)
    print_table(
        "A paced Luo-Rudy cable: {nodes} nodes for {duration:g} ms".format(**CABLE)
        + " (target: 10 times as fast)",
        [
            "How",
            "Step, ms",
            "Worst arrival's error, ms",
            "Seconds",
            "Times as fast",
            "Compiling, s",
        ],
        [
            (name, step, error(t.result), t.seconds, timings["Myokit"].over(t), compiling)
            for (name, t), (_, step, compiling) in zip(
                timings.items(), contenders.values(), strict=True
            )
        ],
    )


def first_answer() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    print(float(jw.measure(jw.model(f"{TEN_TUSSCHER}:cable")).speed))


def cold_start() -> None:
    before = os.times()
    speed, seconds = timed(lambda: in_new_process("benchmarks.cells", "first", cores=1))
    after = os.times()
    busy = after.children_user + after.children_system
    busy -= before.children_user + before.children_system
    print_table(
        "A ten Tusscher cable, in a new process with empty caches (target: under 20 s)",
        ["Work", "Seconds", "CPU seconds", "Speed, m/s"],
        [("From the file to the first answer", seconds, busy, float(speed))],
    )


def main() -> None:
    if absent := [file.name for file in (LUO_RUDY, TEN_TUSSCHER) if not file.is_file()]:
        print(f"Not run: `cells` needs {' and '.join(absent)} in ../shared/outside/cell-models.")
        print("They are in heart/src/odes/cellml of https://github.com/Chaste/Chaste.")
        return
    paced_cable()
    cold_start()


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    first_answer() if sys.argv[1:] == ["first"] else main()

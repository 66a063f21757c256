"""Finitewave's Barkley sheet. It needs NumPy below 2, so it runs in an environment of its own.

It takes the arguments of `run` as a JSON list, and prints its results as one.
"""

import json
import sys
import time

import finitewave as fw
import numpy as np


def run(cells: int, dt: float, dx: float, duration: float, probe: int) -> tuple[float, list[float]]:
    model = fw.Barkley()
    model.dt, model.dr, model.t_max, model.prog_bar = dt, dx, duration, False
    model.a, model.b, model.eps = 0.7, 0.001, 0.02
    # Its outermost cells are not tissue.
    model.cardiac_tissue = fw.CardiacTissue([cells + 2, cells + 2])
    tracker = fw.ActionPotentialTracker()
    tracker.cell_ind, tracker.step = [[probe + 1, probe + 1]], 1
    model.tracker_sequence = fw.TrackerSequence()
    model.tracker_sequence.add_tracker(tracker)
    model.initialize()
    model.u[:, : 1 + cells // 2], model.v[: 1 + cells // 2] = 1.0, 0.5
    # The first steps compile.
    model.t_max = 10 * dt
    model.run(initialize=False, num_of_threads=1)
    model.t_max, start = duration, time.perf_counter()
    model.run(initialize=False, num_of_threads=1)
    return time.perf_counter() - start, np.ravel(tracker.output).tolist()


if __name__ == "__main__":
    print(json.dumps(run(*json.loads(sys.argv[1]))))

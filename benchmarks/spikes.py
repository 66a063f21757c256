"""`speeds` on files of ten million spikes, beside what pandas takes only to read them."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxwave as jw
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race

SPIKES, PLACES, LINES = 10_000_000, 8, 10
FORMS = {
    "one line": ["position_um", "time_ms"],
    "ten lines, in x and y": ["channel", "electrode", "x_um", "y_um", "time_ms"],
}


def write(path: Path, columns: list[str]) -> None:
    """Every spike is in a wave of 0.5 m/s, which makes the most work. A third go backward."""
    random, waves = np.random.default_rng(0), SPIKES // PLACES // LINES
    for line in range(LINES):
        steps = np.tile(np.arange(PLACES), (waves, 1))
        places = np.where(random.random((waves, 1)) < 1 / 3, steps[:, ::-1], steps).ravel()
        starts = 10 * (line * waves + np.arange(waves)) + random.uniform(0, 4, waves).round(2)
        frame = pd.DataFrame(
            {
                "channel": f"C{line}",
                "electrode": np.array([f"E{place}" for place in range(PLACES)])[places],
                "position_um": 100 * places,
                "x_um": 60 * places + 1000 * line,
                "y_um": 80 * places,
                "time_ms": (starts[:, None] + 0.2 * steps).ravel().round(2),
            }
        )
        frame[columns].to_csv(path, mode="a", header=not line, index=False)


def measure(path: str) -> None:
    def error() -> float:
        waves = jw.speeds(path)
        assert len(waves) == SPIKES // PLACES
        return float((waves.speed_m_per_s.abs() / 0.5 - 1).abs().max())

    timings = race({"jaxwave": error, "pandas": lambda: len(pd.read_csv(path))}, 3)
    ours, theirs = timings["jaxwave"], timings["pandas"]
    print(
        json.dumps([ours.result, ours.seconds, theirs.seconds, ours.over(theirs), peak_megabytes()])
    )


def main() -> None:
    rows = []
    for name, columns in FORMS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "spikes.csv")
            write(path, columns)
            rows.append([name, *json.loads(in_new_process(__spec__.name, str(path), cores=1))])
    print_table(
        f"speeds on {SPIKES:,} spikes (targets: at most 15 times pandas, and under 2,000 MB)",
        ["File", "worst relative error", "speeds, s", "read_csv, s", "Ratio", "Peak MB"],
        rows,
    )


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()

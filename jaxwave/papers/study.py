"""What a section of a paper is given to save its figures, its data and its claims."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import matplotlib
import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from matplotlib import rcsetup
from matplotlib.figure import Figure

import jaxwave as jw
from jaxwave.files.writing import replacing, write_csv
from jaxwave.media.model import Model
from jaxwave.papers.claims import Claim
from jaxwave.plots.style import COLOURS, DPI
from jaxwave.runs.simulate import Run
from jaxwave.sweeps.store.table import export

T = TypeVar("T")

# What computes a section. The first line of its docstring is the section's title.
Work = Callable[["Study"], Iterable[Claim]]


class Paper(NamedTuple):
    models: tuple[str, ...]
    citation: str
    # What the paper leaves open, and what was chosen.
    inferred: list[str]
    sections: list[Work]


class Study:
    """Figures go in `folder`, and their data in `folder/data`."""

    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        self.figures: list[tuple[str, str]] = []
        self.files: list[str] = []
        (folder / "data").mkdir(parents=True, exist_ok=True)

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def sweep(
        self,
        name: str,
        model: Model,
        over: Mapping[str, npt.ArrayLike] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """`jw.sweep`, with a store so that it resumes, and saved as CSV."""
        store = self.folder / ".progress" / f"{name}{'-quick' * self.quick}.zarr"
        store.parent.mkdir(exist_ok=True)
        grid = jw.sweep(model, over, store=store, progress=False, **options)
        with self._writing(f"data/{name}.csv") as file:
            export(grid, file)
        return grid

    def simulate(self, name: str, model: Model, **options: Any) -> Run:
        """`jw.simulate`, with its firings saved, and the traces of its first and last nodes."""
        run = jw.simulate(model, **options)
        times = np.asarray(run.firing_times)
        node, order = np.nonzero(~np.isnan(times))
        self.table(f"{name}-firings", {"node": node, "time": times[node, order]})
        if run.traces is not None:
            traces = {
                f"{variable}.{run.trace_nodes[k]}": np.asarray(values[:, k])
                for variable, values in run.traces.items()
                for k in (0, -1)
            }
            self.table(f"{name}-traces", {"time": np.asarray(run.times), **traces})
        return run

    def table(
        self,
        name: str,
        columns: Mapping[str, object] | Iterable[Mapping[str, object]] | pd.DataFrame,
    ) -> pd.DataFrame:
        frame = pd.DataFrame(columns)
        with self._writing(f"data/{name}.csv") as file:
            write_csv(frame, file)
        return frame

    @contextlib.contextmanager
    def figure(self, name: str, caption: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
        """Yields the axes, as `plt.subplots` does."""
        colours = rcsetup.cycler(color=COLOURS)
        with matplotlib.rc_context({"axes.prop_cycle": colours, "legend.frameon": False}):
            size = (2.6 + 3.9 * columns, 1.2 + 2.7 * rows)
            figure = Figure(size, layout="constrained")
            yield figure.subplots(rows, columns)
            with self._writing(f"{name}.png") as file:
                figure.savefig(file, dpi=DPI)
        self.figures.append((self.files.pop(), caption))

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[Path]:
        with replacing(self.folder / name, force=True) as scratch:
            yield scratch
        self.files.append(name)


def edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Where `holds` stops being true between two values, to 1e-7; NaN if they do not bracket it."""
    if not holds(inside) or holds(outside):
        return np.nan
    while abs(inside - outside) > 1e-7:
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return (inside + outside) / 2

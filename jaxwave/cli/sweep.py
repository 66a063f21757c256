"""`jaxwave sweep`."""

import collections
import contextlib
import math
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxwave.cli import options
from jaxwave.cli.reporting import report
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError, unknown

if TYPE_CHECKING:
    import numpy.typing as npt
    import xarray as xr

    from jaxwave.media.model import Model

EXAMPLES = options.examples(
    "jaxwave sweep fhn-ring nodes=100 --over J=0.05:0.6:64 --over eps=0.01,0.02 --out ring.zarr",
    "jaxwave sweep fhn-chain realizations=16 --over omega=0.1:3:30 --plot bands.png",
    "jaxwave sweep fhn-network weights=brain.csv normalize=true --over J=0.01:1:40:log",
    "jaxwave sweep fhn-ring nodes=100 --sobol 256 --over J=0.05:0.6 --over eps=0.003:0.05:log",
    "jaxwave sweep fhn-ring nodes=100 --over eps=0.01:0.05:9 --boundary J=0.02:0.3",
)

# With the whole table in a file, the screen gets this many rows.
_ROWS_SHOWN = 20

Columns = Mapping[str, "npt.ArrayLike"]


def command(
    model: options.ModelName,
    parameters: options.Assignments = None,
    over: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=RANGE",
            help="An axis: start:stop:count, with :log for geometric steps, or a,b,c. Repeatable.",
        ),
    ] = None,
    points: Annotated[
        Path | None, Option(metavar="FILE", help="A table with a column for each parameter.")
    ] = None,
    sobol: Annotated[
        int | None, Option(metavar="COUNT", help="Sample the axes given as low:high[:log].")
    ] = None,
    seeds: Annotated[int | None, Option(metavar="COUNT", help="Repeat with so many seeds.")] = None,
    gradient: Annotated[
        str | None, Option(metavar="OUTPUT", help="Keep this output's derivatives too.")
    ] = None,
    wrt: Annotated[
        str | None, Option(metavar="NAMES", help="In these parameters, not the swept ones.")
    ] = None,
    boundary: Annotated[
        str | None, Option(metavar="NAME=LOW:HIGH", help="Find where propagation fails.")
    ] = None,
    tolerance: Annotated[float | None, Option(help="To within this much.")] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write a store that resumes (.zarr), or a .csv or .nc file."),
    ] = None,
    plot: options.Picture = None,
    show: options.Shown = None,
    device: Annotated[
        str | None,
        Option(help="cpu, gpu or tpu; or with --backend opencl, one from `jaxwave devices`."),
    ] = None,
    precision: Annotated[str | None, Option(help="double or single.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Run on a new local cluster of so many processes.")
    ] = None,
    backend: Annotated[
        str,
        Option(
            help="native (compiled C, on a CPU), xla, auto for the faster of these that can run, "
            "or opencl."
        ),
    ] = "auto",
    batch_size: Annotated[int | None, Option(help="Runs computed together.")] = None,
    solver: options.Solver = None,
    dt: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_steps: options.MaxSteps = None,
    errors: options.Errors = False,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Run a model at every point of a grid or a table, and print the results."""
    store = out if out is not None and out.suffix.lower() == ".zarr" else None
    destinations = Destinations(None if store else out, plot, force, (".csv", ".nc", ".zarr"))
    if not (over or points or seeds or boundary):
        raise InputError("Say what to vary, with --over, --points, --seeds or --boundary.")
    if scheduler is not None and workers is not None:
        raise InputError("--scheduler joins a cluster and --workers starts one. Give only one.")
    from jaxwave import sweep
    from jaxwave.cli.parsing import axis_values, bounded, build_model, pairs

    fixed, ranges = pairs(parameters, "J=0.5"), pairs(over, "J=0.1:1:10")
    edge = None if boundary is None else dict([bounded(boundary, "J=0.02:0.3")])
    built = build_model(model, fixed)
    table = _table(built, points, sobol, ranges)
    for name in fixed.keys() & {*ranges, *table, *(edge or ())}:
        raise InputError(f"{name} is both fixed and swept.")
    axes = {
        name: axis_values(name, text)
        for name, text in ranges.items()
        if not sobol or name not in table
    }
    if plot is not None and not (axes or table or seeds):
        raise InputError("This boundary is one number. To draw it, add an axis with --over.")
    if plot is not None:
        _require_picture(built, axes, table, None if gradient or edge or errors else show)
    if out is not None and out.suffix.lower() == ".nc" and not edge:
        _require_netcdf(built, axes, table, seeds or 1)
    with _client(scheduler, workers) as client, _stopped_gently(store):
        grid = sweep(
            built, axes, points=table or None, seeds=seeds, store=store, client=client,
            gradient=gradient, wrt=options.names_in(wrt),
            boundary=edge, tolerance=tolerance, device=device, precision=precision,
            backend=backend, batch_size=batch_size, errors=errors,
            solver=solver, dt=dt, rtol=rtol, atol=atol, max_steps=max_steps,
        )  # fmt: skip
    report(grid, destinations, json, show, rows=None if out is None else _ROWS_SHOWN)
    if errors:
        _report_doubts(grid)


def _report_doubts(grid: "xr.Dataset") -> None:
    from jaxwave.runs.accuracy import doubts
    from jaxwave.sweeps.store.reading import blocks

    counts = collections.Counter[str]()
    for block in blocks(grid):
        counts.update(doubts({str(name): values.values for name, values in block.items()}))
    for doubt, count in counts.items():
        print(f"At {count} of {grid.status.size} points {doubt}.", file=sys.stderr)


def _table(
    model: "Model", points: Path | None, count: int | None, ranges: dict[str, str]
) -> Columns:
    from jaxwave.cli.parsing import bounded
    from jaxwave.sweeps.points.samples import columns_of, sobol

    if count is None:
        return {} if points is None else columns_of(model, points.expanduser())
    if points is not None:
        raise InputError("--sobol makes the table of points, so leave --points out.")
    boxes: dict[str, tuple[float | str, ...]] = {
        name: (*bounded(f"{name}={text.removesuffix(':log')}", "J=0.1:1")[1], *text.split(":")[2:])
        for name, text in ranges.items()
        if text.removesuffix(":log").count(":") == 1
    }
    if not boxes:
        raise InputError("--sobol needs axes with no count, as in --over J=0.1:1.")
    return columns_of(model, sobol(boxes, count))


def _client(scheduler: str | None, workers: int | None) -> contextlib.AbstractContextManager:
    from jaxwave.sweeps.hosts import cluster

    if scheduler is not None:
        return cluster.joined(scheduler)
    return contextlib.nullcontext() if workers is None else cluster.local_cluster(workers)


@contextlib.contextmanager
def _stopped_gently(store: Path | None) -> Iterator[None]:
    """A batch system's warning before its time limit acts like Ctrl-C, and saves what is done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        if store is not None and store.exists():
            print(f"Stopped. The same command resumes {store}.", file=sys.stderr)
        raise
    finally:
        signal.signal(signal.SIGTERM, before)


def _require_netcdf(model: "Model", axes: Columns, table: Columns, seeds: int) -> None:
    import numpy as np

    from jaxwave.observe import readout_of
    from jaxwave.sweeps.store.table import require_netcdf_room

    readout, rows = readout_of(model), max(map(np.size, table.values()), default=1)
    points = math.prod(map(np.size, axes.values())) * rows * seeds
    extents = (readout.extent(name, model.node_count()) for name in readout.meanings)
    require_netcdf_room([8 * points * math.prod(extent.values()) for extent in extents])


def _require_picture(model: "Model", axes: Columns, table: Columns, output: str | None) -> None:
    import numpy as np

    from jaxwave.observe import readout_of
    from jaxwave.observe.beats import BEAT
    from jaxwave.plots.grids import require_drawable

    varied = [name for name, values in {**axes, **table}.items() if len(np.unique(values)) > 1]
    require_drawable(max(1, len(set(varied) - {"seed"})))
    readout = readout_of(model)
    drawable = [
        name for name in readout.all_meanings() if readout.dimensions.get(name, BEAT) == BEAT
    ]
    if output is not None and output not in drawable:
        raise unknown("output", output, drawable)

"""`jaxwave sweep`."""

import json as json_module
import sys
from typing import Annotated, Any

import typer
from typer import Option

from jaxwave.cli import options
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError, unknown

EXAMPLES = options.examples(
    "jaxwave sweep fhn-ring nodes=100 --over J=0.05:0.6:64 --over eps=0.01,0.02 --out ring.csv",
    "jaxwave sweep fhn-chain realizations=16 --over omega=0.1:3:30 --plot bands.png",
    "jaxwave sweep fhn-network weights=brain.csv normalize=true --over J=0.01:1:40:log",
)

# With the whole table in a file, the screen gets this many rows.
_ROWS_SHOWN = 20


def command(
    model: options.ModelName,
    over: Annotated[
        list[str],
        Option(
            metavar="NAME=RANGE",
            help="An axis: start:stop:count, with :log for geometric steps, or a,b,c. Repeatable.",
        ),
    ],
    parameters: options.Assignments = None,
    out: options.Csv = None,
    plot: options.Picture = None,
    show: options.Shown = None,
    backend: Annotated[str, Option(help="auto, native or xla.")] = "auto",
    batch_size: Annotated[int | None, Option(help="Runs computed together.")] = None,
    solver: options.Solver = None,
    dt: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_steps: options.MaxSteps = None,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Run a model at every point of a grid, and print a table."""
    destinations = Destinations(out, plot, force)
    from jaxwave import sweep
    from jaxwave.cli.parsing import axis_values, build_model, pairs

    fixed, ranges = pairs(parameters, "J=0.5"), pairs(over, "J=0.1:1:10")
    for name in fixed.keys() & ranges.keys():
        raise InputError(f"{name} is both fixed and swept.")
    axes = {name: axis_values(name, text) for name, text in ranges.items()}
    built = build_model(model, fixed)
    if plot is not None:
        _require_picture(built, axes, show)
    grid = sweep(
        built, axes, backend=backend, batch_size=batch_size,
        solver=solver, dt=dt, rtol=rtol, atol=atol, max_steps=max_steps,
    )  # fmt: skip
    report(grid, destinations, json, show, rows=None if out is None else _ROWS_SHOWN)


def _require_picture(model: Any, axes: dict[str, Any], output: str | None) -> None:
    from jaxwave.observe import readout_of
    from jaxwave.plots.grids import require_drawable

    varied = [name for name, values in axes.items() if len(set(values)) > 1]
    require_drawable(max(1, len(set(varied) - {"seed"})))
    readout = readout_of(model)
    drawable = [name for name in readout.all_meanings() if name not in readout.dimensions]
    if output is not None and output not in drawable:
        raise unknown("output", output, drawable)


def report(
    grid: Any, destinations: Destinations, json: bool, output: str | None, rows: int | None
) -> None:
    """Save and print a sweep. The exit code is 1 only if every point failed."""
    from jaxwave.cli.printing import cell, print_frame, print_json
    from jaxwave.sweeps.table import as_table

    table = as_table(grid)
    try:
        destinations.save_table(table)
    finally:
        # Even if the disk is full, the work reaches the screen.
        if json:
            attrs = grid.attrs | {"parameters": json_module.loads(grid.attrs["parameters"])}
            print_json(attrs | {"points": table.to_dict("records")})
        else:
            shown = table[[name for name in table if name in grid.variables]]
            if rows is not None and len(shown) > rows:
                shown = shown.iloc[[k * (len(shown) - 1) // (rows - 1) for k in range(rows)]]
            print_frame(shown)
            if len(shown) < len(table):
                print(f"({len(shown)} of {len(table):,} rows)")
    if "native path cannot" in grid.attrs["backend_reason"]:
        print(f"Ran on XLA, because {grid.attrs['backend_reason']}.", file=sys.stderr)
    failures = table.status[table.status != 0]
    for status, count in failures.value_counts().items():
        print(f"{count} of {len(table)} points failed: {cell('status', status)}.", file=sys.stderr)
    destinations.save_picture(grid, output)
    if len(failures) == len(table):
        raise typer.Exit(1)

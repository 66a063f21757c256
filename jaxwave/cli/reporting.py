"""Saving and printing a sweep, which need not fit in memory."""

import sys
from typing import TYPE_CHECKING

import typer

from jaxwave.cli.saving import Destinations

if TYPE_CHECKING:
    import xarray as xr


def report(
    grid: "xr.Dataset", destinations: Destinations, json: bool, output: str | None, rows: int | None
) -> None:
    """The exit code is 1 only if every point failed."""
    from jaxwave.cli.printing import print_frame, print_points
    from jaxwave.sweeps.store.reading import blocks
    from jaxwave.sweeps.store.table import as_table, some_rows

    size = grid.status.size
    try:
        destinations.save_sweep(grid)
    finally:
        # Even if the disk is full, the work reaches the screen.
        if json:
            points = (row for block in blocks(grid) for row in as_table(block).to_dict("records"))
            print_points(grid, points)
        else:
            shown = some_rows(grid, rows or size)
            print_frame(shown)
            if len(shown) < size:
                print(f"({len(shown)} of {size:,} rows)")
    if "native path cannot" in grid.attrs["backend_reason"]:
        print(f"Ran on XLA, because {grid.attrs['backend_reason']}.", file=sys.stderr)
    good = report_statuses(grid)
    destinations.save_picture(grid, output)
    if not good:
        raise typer.Exit(1)


def report_statuses(grid: "xr.Dataset") -> int:
    """Say how many points have no result, and return how many have one."""
    from jaxwave.media.status import Status
    from jaxwave.sweeps.store.reading import status_counts

    counts = status_counts(grid)
    for status, count in counts.items():
        if status != Status.OK:
            what = (
                "are not computed yet"
                if status == Status.NOT_COMPUTED
                else f"failed: {status.label}"
            )
            print(f"{count} of {grid.status.size} points {what}.", file=sys.stderr)
    return counts.get(Status.OK, 0)

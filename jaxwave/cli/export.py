"""`jaxwave export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxwave.cli import options
from jaxwave.cli.reporting import report_statuses
from jaxwave.cli.saving import Destinations

EXAMPLES = options.examples("jaxwave export ring.zarr ring.csv", "jaxwave export ring.zarr ring.nc")


def command(
    store: options.StorePath,
    file: Annotated[Path, Argument(metavar="FILE", help="A .csv or .nc file.")],
    force: options.Force = False,
) -> None:
    """Write a stored sweep, finished or not, as CSV or NetCDF."""
    destinations = Destinations(file, None, force, (".csv", ".nc"))
    from jaxwave.sweeps.store.damage import damage_reported
    from jaxwave.sweeps.store.reading import open_store

    grid = open_store(store)
    with damage_reported(store):
        destinations.save_sweep(grid)
        report_statuses(grid)

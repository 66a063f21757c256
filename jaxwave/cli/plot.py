"""`jaxwave plot`."""

import contextlib
import math
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxwave.cli import options
from jaxwave.cli.reporting import report_statuses
from jaxwave.cli.saving import Destinations
from jaxwave.errors import InputError, unknown

EXAMPLES = options.examples(
    "jaxwave plot ring.zarr", "jaxwave plot ring.zarr --show period --at eps=0.01 --out period.pdf"
)


def command(
    store: options.StorePath,
    out: Annotated[
        Path | None,
        Option("--out", "--plot", metavar="FILE", help="The picture; by default STORE's name.png."),
    ] = None,
    show: options.Shown = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Hold an axis at its nearest value. Repeatable."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Draw a stored sweep, finished or not."""
    destinations = Destinations(None, out or Path(store.resolve().stem + ".png"), force)
    from jaxwave.cli.parsing import pairs
    from jaxwave.sweeps.store.damage import damage_reported
    from jaxwave.sweeps.store.reading import open_store

    grid = open_store(store)
    for name, text in pairs(at, "eps=0.01").items():
        if name not in grid.status.dims:
            raise unknown("axis", name, map(str, grid.status.dims))
        distances = abs(grid[name] - _finite(name, text)).fillna(math.inf)
        grid = grid.isel({name: int(distances.values.argmin())})
    with damage_reported(store):
        report_statuses(grid)
        destinations.save_picture(grid, show)


def _finite(name: str, text: str) -> float:
    """Every value of an axis is equally far from an infinite one."""
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise InputError(f"--at {name} needs one number, not {text!r}.")

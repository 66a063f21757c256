"""Saving a command's table and picture."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from jaxwave.cli.options import PICTURES
from jaxwave.files.writing import replacing, require_writable, write_csv

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from jax.typing import ArrayLike

    from jaxwave.plots import Drawable

T = TypeVar("T")


class Destinations:
    """Creating this checks the names, before any work is done."""

    def __init__(
        self,
        table: Path | None,
        picture: Path | None,
        force: bool,
        formats: tuple[str, ...] = (".csv",),
        pictures: tuple[str, ...] = PICTURES,
    ) -> None:
        self.table, self.picture, self.force = table, picture, force
        if table is not None:
            require_writable(table, formats, force)
        if picture is not None:
            require_writable(picture, pictures, force)

    def save_table(self, frame: "pd.DataFrame") -> None:
        self.save_table_with(write_csv, frame)

    def save_sweep(self, grid: "xr.Dataset") -> None:
        from jaxwave.sweeps.store.table import export

        self.save_table_with(export, grid)

    def save_table_with(self, write: Callable[[T, Path], None], result: T) -> None:
        if self.table is not None:
            with replacing(self.table, self.force) as scratch:
                write(result, scratch)
            print(f"Wrote {self.table}", file=sys.stderr)

    def save_picture(
        self, result: "Drawable", output: str | None = None, totals: "ArrayLike | None" = None
    ) -> None:
        def draw(result: "Drawable", file: Path) -> None:
            from matplotlib import pyplot

            from jaxwave.plots import plot

            pyplot.switch_backend("agg")
            pyplot.close(plot(result, output=output, totals=totals, file=file))

        self.save_picture_with(draw, result)

    def save_picture_with(self, draw: Callable[[T, Path], object], result: T) -> None:
        if self.picture is not None:
            with replacing(self.picture, self.force) as scratch:
                draw(result, scratch)
            print(f"Wrote {self.picture}", file=sys.stderr)

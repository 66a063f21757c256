"""Saving a command's table and picture."""

import sys
from pathlib import Path
from typing import Any

from jaxwave.cli.options import PICTURES
from jaxwave.files.writing import replacing, require_writable, write_csv


class Destinations:
    """Creating this checks the names, before any work is done."""

    def __init__(self, table: Path | None, picture: Path | None, force: bool) -> None:
        self.table, self.picture, self.force = table, picture, force
        if table is not None:
            require_writable(table, [".csv"], force)
        if picture is not None:
            require_writable(picture, PICTURES, force)

    def save_table(self, frame: Any) -> None:
        if self.table is not None:
            with replacing(self.table, self.force) as scratch:
                write_csv(frame, scratch)
            print(f"Wrote {self.table}", file=sys.stderr)

    def save_picture(self, result: Any, output: str | None = None, **options: Any) -> None:
        if self.picture is not None:
            from matplotlib import pyplot

            from jaxwave.plots import plot

            pyplot.switch_backend("agg")
            with replacing(self.picture, self.force) as scratch:
                pyplot.close(plot(result, output=output, file=scratch, **options))
            print(f"Wrote {self.picture}", file=sys.stderr)

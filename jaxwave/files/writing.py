"""Writing results so that nothing is lost."""

import contextlib
import os
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxwave.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def require_writable(path: Path, suffixes: Collection[str], force: bool) -> None:
    """Called before the work, so that a bad name costs nothing."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: the name must end in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists already. Add --force to overwrite it.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder is read-only.")


@contextlib.contextmanager
def replacing(path: Path, force: bool) -> Iterator[Path]:
    """Yields a scratch file that takes the place of `path` once it is complete."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".jaxwave-") as folder:
        scratch = Path(folder, path.name)
        yield scratch
        if path.exists() and not force:
            handle, spare = tempfile.mkstemp(path.suffix, f"{path.stem}-", path.parent)
            os.close(handle)
            scratch.replace(spare)
            raise InputError(f"{path} appeared during the run, so the result is in {spare}.")
        scratch.replace(path)


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """A label that a spreadsheet would run as a formula gets an apostrophe in front."""

    def as_text(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    labels = {
        name: frame[name].map(as_text) for name in frame if frame[name].dtype.kind not in "biuf"
    }
    frame.assign(**labels).rename(columns=as_text).to_csv(path, index=False)

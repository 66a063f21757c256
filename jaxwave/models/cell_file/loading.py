"""The class that `path/to/file.cellml:cable` stands for."""

import functools
import importlib
from pathlib import Path

from jaxwave.errors import InputError, unknown
from jaxwave.models.cell_file.cell import Cell
from jaxwave.models.cell_file.kinds import SHAPES, Membrane, class_of


def load_cell_class(file: str, shape: str) -> type[Membrane]:
    if not shape:
        choices = " or ".join(f"{file}:{each}" for each in SHAPES)
        raise InputError(f"Say what to make of the cell, as in {choices}.")
    if shape not in SHAPES:
        raise unknown("shape", shape, SHAPES, file)
    if not (path := Path(file).expanduser()).is_file():
        remote = " Nothing is downloaded: save it first." * ("://" in file)
        raise InputError(f"There is no file {file}.{remote}")
    try:
        importlib.import_module("myokit")
    except ImportError:
        raise InputError(
            f'Reading {path.name} needs Myokit: pip install ".[cells]" in a clone of jaxwave.'
        ) from None
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    return class_of(_read(Path(path.name), data), shape)


@functools.lru_cache(maxsize=32)
def _read(name: Path, data: bytes) -> Cell:
    from jaxwave.models.cell_file.translation import read_cell

    return read_cell(name, data)

"""Telling a user's code from a library's. Only the first is sent to workers, or marks a store."""

import site
import sysconfig
import types
from pathlib import Path

from jaxwave.media.parameters import Parameters

_LIBRARIES = [
    Path(str(folder)).resolve()
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
    )
]


def in_a_library(file: str) -> bool:
    """Whether it is a part of Python, of an installed package or of jaxwave."""
    return any(map(Path(file).resolve().is_relative_to, _LIBRARIES))


def packages_of(model: Parameters) -> set[str]:
    """The package that defines a model is the user's even if it is installed."""
    kinds = (kind for kind in type(model).__mro__ if issubclass(kind, Parameters))
    return {kind.__module__.partition(".")[0] for kind in kinds} - {"jaxwave"}


def closure_of(function: types.FunctionType) -> dict[int, object]:
    """What its cells hold, by their numbers."""
    # An empty cell is unequal to a filled one, whatever that holds.
    cells = enumerate(function.__closure__ or ())
    return {k: cell.cell_contents for k, cell in cells if cell != types.CellType()}

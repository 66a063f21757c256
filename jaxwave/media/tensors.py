"""How a variable diffuses on a sheet: alike in all directions, along fibres, or by a tensor."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.fields import Number, is_traced
from jaxwave.media.grid import Conduction
from jaxwave.media.maps import Shape, on_mesh, require_map
from jaxwave.media.parameters import Constraint

# The tensor of fibres with no diffusion across them is singular, but for rounding.
_SINGULAR = 1 + 1e-6


class Fibres(NamedTuple):
    """Diffusion that follows fibres, for a sheet's `diffusion` to return.

    Attributes:
        along: the diffusion coefficient along the fibres. Each of these is one number or a map.
        across: that at a right angle to them.
        angle: their direction, in radians from x towards y.
    """

    along: Number
    across: Number
    angle: Number = 0.0


class Tensor(NamedTuple):
    """The diffusion tensor `[[xx, xy], [xy, yy]]`, for a sheet's `diffusion` to return.

    Attributes:
        xx: the diffusion coefficient along x. Each of these is one number or a map.
        yy: that along y.
        xy: the cross term, whose square must be at most `xx * yy`.
    """

    xx: Number
    yy: Number
    xy: Number = 0.0


Diffusion = Number | Fibres | Tensor


def has_direction(given: object) -> bool:
    return isinstance(given, Fibres | Tensor)


def is_uniform(given: Diffusion) -> bool:
    """Whether it is the same at every place and in every direction."""
    return not isinstance(given, Fibres | Tensor) and not jnp.ndim(given)


def diffusions_in(
    given: Number, title: str, variables: Sequence[str], mesh: Shape
) -> list[Diffusion]:
    """From what `diffusion` returned: one for each variable that diffuses."""
    listed = isinstance(given, list | tuple) and not has_direction(given)
    listed |= getattr(given, "ndim", 0) == 1 and len(given) <= len(variables)
    each: list[Diffusion] = list(given) if listed else [given]
    parts = [part for one in each for part in _parts(one).values()]
    if not 0 < len(each) <= len(variables) or not all(map(_is_real, parts)):
        raise InputError(
            f"{title}.diffusion must return a number, a map, Fibres or a Tensor, or a list of "
            f"those for the first few of {', '.join(variables)}. A map is an array, and not a "
            f"list of lists. It returned {given!r:.60}."
        )
    for variable, one in zip(variables, each, strict=False):
        if getattr(one, "shape", ()) == (2, 2) != mesh:
            raise InputError(
                f"The diffusion of {variable} has shape (2, 2). For a tensor, return "
                "jw.Tensor(xx, yy, xy); for so coarse a map, make it a parameter."
            )
        for part, value in _parts(one).items():
            require_map(_name(variable, part), jnp.shape(value), mesh)
    return each


def _parts(given: Diffusion) -> dict[str, Number]:
    return given._asdict() if isinstance(given, Fibres | Tensor) else {"": given}


def _is_real(value: object) -> bool:
    kind = getattr(value, "dtype", None)
    return isinstance(value, int | float) if kind is None else not np.issubdtype(kind, complex)


def _name(variable: str, part: str) -> str:
    return f"The diffusion of {variable}{f' ({part})' if part else ''}"


def positivity(variable: str, given: Diffusion, tissue: np.ndarray) -> Iterator[Constraint]:
    for part, value in _parts(given).items():
        name = _name(variable, part)
        yield _throughout(abs(value) < np.inf, f"{name} must be finite")
        if part not in ("angle", "xy"):
            yield _throughout(value >= 0, f"{name} is below 0, so the tensor is not positive")
    if isinstance(given, Tensor):
        xx, yy, xy = conduction(given, tissue)
        message = f"{_name(variable, '')} has xy^2 above xx yy, so the tensor is not positive"
        yield _throughout(jnp.asarray(xy) ** 2 <= _SINGULAR * xx * yy, message)


def _throughout(holds: Number, message: str) -> Constraint:
    if not is_traced(holds) and np.any(holds) and not np.all(holds):
        row, column = np.argwhere(~np.asarray(holds))[0]
        message += f" in row {row}, column {column}"
    return holds, f"{message}."


def conduction(given: Diffusion, tissue: np.ndarray) -> Conduction:
    def within(value: Number) -> Array:
        return jnp.where(tissue, on_mesh("diffusion", value, tissue.shape), 0.0)

    if isinstance(given, Tensor):
        return Conduction(*map(within, given))
    if not isinstance(given, Fibres):
        return Conduction(within(given), within(given), None)
    along, across, angle = map(within, given)
    excess, cos, sin = along - across, jnp.cos(angle), jnp.sin(angle)
    return Conduction(across + excess * cos**2, across + excess * sin**2, excess * cos * sin)

"""The faces between a cable's cells: a diffusion that varies, and ends that are held."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.fields import Spec, is_traced

# A cell's own values, each for its left face and its right. No attribute can have these names.
RATES, CONTACT, ENDS = "face rates", "face contact", "face is an end"

_SIDES = {"left": (0,), "right": (1,), "both": (0, 1)}


class Hold(NamedTuple):
    parameter: str
    variable: int
    side: int


def holds_of(specs: Mapping[str, Spec], variables: Sequence[str]) -> list[Hold]:
    """What the parameters that are declared with `holds` do."""
    found: dict[tuple[int, int], Hold] = {}
    for name, spec in specs.items():
        if not spec.holds:
            continue
        end, _, variable = (word.strip() for word in spec.holds.partition(":"))
        variable = variable or variables[0]
        if end not in _SIDES or variable not in variables:
            raise InputError(
                f"{name} cannot hold {spec.holds!r}. Give 'left', 'right' or 'both', and after a "
                f"colon perhaps one of {', '.join(variables)}, as in 'left:{variables[-1]}'."
            )
        for side in _SIDES[end]:
            hold = Hold(name, list(variables).index(variable), side)
            if (other := found.setdefault(hold[1:], hold)) != hold:
                raise InputError(f"{other.parameter} and {name} hold {variable} at the same end.")
    return list(found.values())


def as_profile(given: object, nodes: int) -> Array | np.ndarray | None:
    """`given` as [variables, nodes], if it is a value for each cell or a list with such entries."""
    xp = jnp if is_traced(given) else np
    try:
        if isinstance(given, list | tuple) and any(map(np.iterable, given)):
            rows = [xp.asarray(entry, float) for entry in given]
        else:
            whole = xp.asarray(given, float)
            if whole.shape[-1:] != (nodes,):
                return None
            rows = list(xp.atleast_2d(whole))
    except (TypeError, ValueError):
        return None
    if {row.shape for row in rows} - {()} != {(nodes,)}:
        return None
    return xp.stack([xp.broadcast_to(row, nodes) for row in rows])


def faces_of(profile: ArrayLike, periodic: bool) -> tuple[Array, Array]:
    """D at the faces, as [nodes, variables, 2], and how far the first variable is in contact.

    Two half cells conduct in series, which gives the harmonic mean. An end has its own cell's D.
    The contact is 1 between equal cells, and falls to 0 at a wall.
    """
    padded = jnp.pad(
        jnp.asarray(profile, float).T, [(1, 1), (0, 0)], "wrap" if periodic else "edge"
    )
    one, other = padded[:-1], padded[1:]
    mean = (one + other) / 2
    # Below this, the square in a quotient's derivative would underflow.
    conducts = mean > np.sqrt(jnp.finfo(mean.dtype).tiny)
    divisor = jnp.where(conducts, mean, 1.0)
    contact = jnp.where(conducts, (one / divisor) * (other / divisor), 0.0)
    # Within a wall the plain mean is 0 too, and has the derivative of raising both cells.
    diffusion = jnp.where(conducts, contact * mean, mean)
    return _of_cells(diffusion), _of_cells(contact[:, 0])


def _of_cells(faces: Array) -> Array:
    return jnp.stack([faces[:-1], faces[1:]], axis=-1)

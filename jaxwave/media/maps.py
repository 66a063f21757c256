"""Values that differ from place to place on a sheet, as arrays [rows, columns]."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.fields import Indices, Number, as_floats, is_traced

Shape = tuple[int, int]


class Mask(Indices):
    """A map of true and false. It is part of a model's structure, like a size."""

    def __init__(self, name: str, values: object) -> None:
        if is_traced(values):
            raise InputError(f"{name} sets the structure, so jit, vmap and grad cannot trace it.")
        numbers = as_floats(name, values)
        if numbers.ndim != 2 or not np.isin(numbers, (0, 1)).all():
            raise InputError(f"{name} must be an array of rows and columns, each true or false.")
        if not numbers.any():
            raise InputError(f"{name} is false everywhere, so it leaves no tissue.")
        self.array = numbers.astype(bool)
        self.array.flags.writeable = False
        self._bytes = repr(numbers.shape).encode() + np.packbits(self.array).tobytes()

    def __reduce__(self) -> tuple[type, tuple[str, np.ndarray]]:
        return Mask, ("mask", self.array)

    def on(self, name: str, mesh: Shape) -> np.ndarray:
        return blocks_on(name, self.array, mesh)


def blocks_on(name: str, flags: Number, mesh: Shape) -> Number:
    """A mask for each cell. Each entry of a coarser one stands for a square of whole cells."""
    side = mesh[0] // len(flags) if flags.ndim == 2 else 0
    if tuple(side * count for count in flags.shape) != mesh:
        raise InputError(
            f"{name} must have {mesh[0]} rows and {mesh[1]} columns, or both divided by one whole "
            f"number, not shape {flags.shape}."
        )
    return flags if side == 1 else flags.repeat(side, axis=0).repeat(side, axis=1)


def mask_or_none(name: str, value: object) -> Mask | None:
    return value if value is None or isinstance(value, Mask) else Mask(name, value)


def require_map(name: str, given: tuple[int, ...], mesh: Shape) -> None:
    if not given or given == mesh:
        return
    if len(given) == 2 and min(given) > 0 and given[0] <= mesh[0] and given[1] <= mesh[1]:
        # A map that was transposed by mistake must not pass for a coarse one.
        skew = abs(given[0] * mesh[1] - given[1] * mesh[0])
        if not skew or (skew < max(mesh) and 2 * max(given) <= max(mesh)):
            return
    raise InputError(
        f"{name} must be one number, or a map of {mesh[0]} rows and {mesh[1]} columns, or a "
        f"coarser one in the same proportion, not shape {given}."
    )


def on_mesh(name: str, values: ArrayLike, mesh: Shape) -> Array:
    """A value for each cell. A coarser map covers the same area, and is linear between centres."""
    found = jnp.asarray(values, float)
    require_map(name, found.shape, mesh)
    for axis in range(found.ndim):
        if (given := found.shape[axis]) != mesh[axis]:
            place = np.clip((np.arange(mesh[axis]) + 0.5) * given / mesh[axis] - 0.5, 0, given - 1)
            below = place.astype(int)
            low, high = (found.take(k, axis) for k in (below, np.minimum(below + 1, given - 1)))
            found = low + np.expand_dims(place - below, 1 - axis) * (high - low)
    return jnp.broadcast_to(found, mesh)

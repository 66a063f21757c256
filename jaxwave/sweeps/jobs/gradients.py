"""An output's gradient at each point of a sweep."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError, unknown
from jaxwave.media.paths import Path, resolve
from jaxwave.media.record import Values
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family
from jaxwave.runs.measure import outputs_of
from jaxwave.sweeps.jobs.backends import Backend, Members, jit_for_batches
from jaxwave.sweeps.jobs.measuring import Measuring
from jaxwave.sweeps.points.grid import Grid


class Gradient(NamedTuple):
    output: str
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, grid: Grid, output: str, wrt: Sequence[str] | str | None) -> "Gradient":
        readout = readout_of(grid.model)
        numbers = [name for name in readout.meanings if name not in readout.flags]
        if not isinstance(output, str) or output not in numbers:
            raise unknown("output to differentiate", output, numbers)
        if wrt is None:
            wrt = [axis.name for axis in grid.floats if not axis.path.spec.whole]
        names = tuple(dict.fromkeys([wrt] if isinstance(wrt, str) else wrt))
        if not names:
            raise InputError("No float is swept, so name the parameters of the gradient in wrt.")
        for name in names:
            path = resolve(grid.model, name)
            if cause := path.spec.discreteness:
                raise InputError(f"{name} {cause}, so there is no derivative in it.")
        for name in readout.meanings.keys() & cls(output, names).names():
            raise InputError(f"The output {name} has the name of a derivative. Rename it.")
        return cls(output, names)

    def names(self) -> list[str]:
        return [f"d{self.output}_d{parameter}" for parameter in self.parameters]


class Differentiating(Measuring):
    """A unit is a whole point, whose realizations are differentiated together."""

    def __init__(
        self, gradient: Gradient, family: Family, backend: Backend, points: int, size: int | None
    ) -> None:
        self.gradient = gradient
        self.paths = tuple(resolve(family.model, name) for name in gradient.parameters)
        super().__init__(family, backend, points, size)

    @property
    def batch_share(self) -> int:
        return 1

    def bytes_each(self) -> int:
        return super().bytes_each() * self.realizations * (1 + len(self.paths))

    def batch(self, family: Family, members: Members) -> Values:
        return _differentiated(family, members.points, self.gradient, self.paths)


@functools.partial(jit_for_batches, static_argnums=(2, 3))
def _differentiated(
    family: Family, points: Array, gradient: Gradient, paths: tuple[Path, ...]
) -> Values:
    def at(point: Array) -> Values:
        def moved(changes: Array) -> tuple[Array, Values]:
            model = family.at(point)
            for path, change in zip(paths, changes, strict=True):
                model = path.put(model, path.get(model) + change)
            outputs = outputs_of(model, family.settings, family.fineness)
            return outputs[gradient.output], dict(outputs)

        # Forward mode, whose memory does not grow with the run.
        slopes, outputs = jax.jacfwd(moved, has_aux=True)(jnp.zeros(len(paths)))
        # Stored beside a missing value, a derivative of 0 would look like a result.
        slopes = jnp.where(jnp.isfinite(outputs[gradient.output])[..., None], slopes, jnp.nan)
        return outputs | dict(zip(gradient.names(), jnp.moveaxis(slopes, -1, 0), strict=True))

    return jax.vmap(at)(points)

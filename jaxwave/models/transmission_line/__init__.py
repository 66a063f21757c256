"""Tonnelier's (2024) excitable transmission line."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_NODES
from jaxwave.media.events import EventLine, Responder, Response, finite_part
from jaxwave.media.fields import Number, as_floats, option, parameter, scalar, size
from jaxwave.media.parameters import Constraint
from jaxwave.media.record import Readout
from jaxwave.models.transmission_line import firing, theory
from jaxwave.models.transmission_line.inverse import Branches, weights_from
from jaxwave.models.transmission_line.line import Shape
from jaxwave.observe.pattern import Pattern
from jaxwave.waves.wave import Waves

_SHAPES: dict[str, Callable[[Array], Array]] = {
    "ramp": lambda age: jnp.where(age <= 1, age, 0.0),
    "alpha": lambda age: age * jnp.exp(1 - age),
}


def _as_shape(name: str, value: Shape) -> Shape:
    if callable(value):
        result = jax.eval_shape(lambda age: jnp.asarray(value(age)), jnp.zeros(()))
        if result.shape:
            raise InputError(f"{name} must give one number for one age, not shape {result.shape}.")
    elif not isinstance(value, str) or value not in _SHAPES:
        raise unknown("pulse shape", value, _SHAPES)
    return value


def _as_start(name: str, value: object) -> Number | None:
    if value is None:
        return None
    times = as_floats(name, value)
    return times.reshape(times.shape or 1)


class TransmissionLine(EventLine):
    """A line whose nodes fire once, when the pulses of the n nodes before them add up to 1.

        s[i](t) = sum_j weights[j-1] e(t - t[i-j]),   j = 1..n
        t[i]    = the first t with s[i](t) >= 1

    The ramp is e(a) = a for 0 <= a <= 1, and 0 otherwise; alpha is e(a) = a exp(1 - a) from 0 on.
    Nodes 0 to n - 1 fire at the times in start.
    """

    name: ClassVar[str] = "transmission-line"
    variables: ClassVar[tuple[str, ...]] = ("s",)
    launch_is_on_line: ClassVar[bool] = True

    weights: Number = parameter(
        (1.2, 0.6, 0.3), "nearest first; or a row for each node", at_least=0, shape="kernel"
    )
    nodes: int = size(200, "length of the line", at_least=2, at_most=MAX_NODES)
    start: Number = option(
        None, "firing times of the first n nodes; all 0 if not given", _as_start, static=False
    )
    shape: Shape = option(
        "ramp", "ramp, alpha, or from Python a JAX function of the age", _as_shape
    )
    support: Number = scalar(
        10.0, "the age up to which other shapes than the ramp are searched", above=0
    )

    @property
    def reach(self) -> int:
        return self.weights.shape[-1]

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.start is not None and self.start.shape != (self.reach,):
            raise InputError(
                f"start must have {self.reach} times, one for each weight, "
                f"not shape {self.start.shape}."
            )
        if self.nodes <= self.reach:
            raise InputError(f"nodes must be more than the {self.reach} that start the wave.")

    def constraints(self) -> Iterable[Constraint]:
        if self.start is not None:
            yield self.start > -np.inf, "start must be finite times, or inf for a silent node."

    def pulse(self, age: Array) -> Array:
        shape = _SHAPES[self.shape] if isinstance(self.shape, str) else self.shape
        return jnp.where(age >= 0, shape(jnp.where(age >= 0, age, 1.0)), 0.0)

    def launch(self) -> Array:
        return (jnp.zeros(self.reach) if self.start is None else jnp.asarray(self.start))[:, None]

    def responder(self) -> Responder:
        if self.shape == "ramp":
            fire = firing.of_ramps(self.weights)
        else:
            fire = functools.partial(firing.of_any_shape, self.weights, self.pulse, self.support)
        return lambda heard: Response(fire([sender[0] for sender in heard]).reshape(1, 1))

    def scratch_size(self) -> int:
        return self.reach**2 * (1 if self.shape == "ramp" else firing.POINTS_PER_PULSE)

    def trace(self, heard: Sequence[Array], own: Array, times: Array) -> list[Array]:
        fired, senders = finite_part(jnp.concatenate(list(heard)))
        pulses = jax.vmap(jax.vmap(self.pulse))(times[:, None] - senders)
        return [jnp.where(times <= own[0, 0], jnp.sum(fired * self.weights * pulses, axis=1), 0.0)]

    def readout(self) -> Readout:
        return Pattern(self.reach, self.nodes)

    @property
    def launch_is_open(self) -> bool:
        return self.start is None

    def launched_at(self, times: Array) -> Self:
        return self.replace_unchecked(start=times)

    def speed_branches(self) -> Branches | None:
        return Branches(self) if self.weights.ndim == 1 else None

    def guess_from(self, times: np.ndarray) -> Self | None:
        weights = weights_from(self, times)
        return None if weights is None else self.replace(weights=weights)

    def waves(self, max_period: int | None) -> Waves:
        found, search = theory.find(self, max_period)
        return Waves(found, self, search)

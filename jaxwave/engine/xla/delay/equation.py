"""A delay model with its drive and its clock, as a step sees it. Both backends work from this."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.jumps import jumping
from jaxwave.engine.xla.skipping import always_drawing
from jaxwave.engine.xla.switches import Watched, watched
from jaxwave.media.delay import Delay
from jaxwave.media.draws import realization_key
from jaxwave.media.drive import Drive

# What a switch of the time alone reads, of the arguments of `Delay.rates`.
OF_TIME = frozenset([0])


class Equation(eqx.Module):
    rates: Callable[[Array, Array, Array], Array]
    threshold: Array
    # If the rates may jump where a step ends, the size of the times, whose rounding blurs that.
    clock_size: Array | None

    @classmethod
    def of(cls, model: Delay, realization: Array | int, has_edges: bool) -> Self:
        size = jnp.asarray(model.start_age + model.delay_array().max()) if has_edges else None
        rates = _Rates(model, drive_of(model, realization))
        return cls(rates, jnp.asarray(model.threshold, float), size)

    def for_xla(self) -> Self:
        """With a choice between platforms, which a printed loop has no use for."""
        assert isinstance(self.rates, _Rates)
        return dataclasses.replace(self, rates=dataclasses.replace(self.rates, on_xla=True))


class _Rates(eqx.Module):
    model: Delay
    drive: Drive
    on_xla: bool = eqx.field(static=True, default=False)

    def __call__(self, t: Array, state: Array, delayed: Array) -> Array:
        def now(drive: Drive) -> Array:
            return drive.piece(t, jnp.zeros((), int), [jnp.ones(())] * len(drive.sources))(t)

        drive = None
        if self.drive.sources:
            drive = always_drawing(now, self.drive) if self.on_xla else now(self.drive)
        t = t + self.model.start_age if self.model.is_continued else t
        return self.model.rates(t, state, delayed, drive)


def drive_of(model: Delay, realization: Array | int) -> Drive:
    # A user's own `seed` may be anything, and is needed only by a signal.
    return Drive.of(model, realization_key(model.seed if model.signals() else 0, realization))


def watched_rates(model: Delay, t: Array) -> Watched[Array]:
    return watched(model.rates, t, *_zeros(model))


def state_jumps(model: Delay) -> list[int]:
    """The numbers of the switches at which the rates jump, and which depend on a state."""
    switches = watched_rates(model, jnp.zeros(())).switches
    of_state = [k for k, switch in enumerate(switches) if switch.reads != OF_TIME]
    found = jumping(type(model).rates, model, np.zeros(()), *_zeros(model)) if of_state else ()
    return [k for k in of_state if k in found]


def is_kinked(model: Delay) -> bool:
    return watched(lambda *states: model.rates(jnp.zeros(()), *states), *_zeros(model)).kinked


def _zeros(model: Delay) -> tuple[np.ndarray, np.ndarray]:
    delayed = np.zeros((model.delay_array().size, len(model.variables)))
    return delayed[0], delayed

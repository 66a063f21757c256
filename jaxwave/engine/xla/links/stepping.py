"""The step and the room for the past, of a lattice with delayed links."""

import dataclasses
import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxwave.engine.settings import FINER_STEP, Choices, Demand, Outlook
from jaxwave.engine.xla.lattice.integrate import HISTORY_COPIES
from jaxwave.engine.xla.lattice.stepping import Stepping, has_delays
from jaxwave.engine.xla.links.network import SPARE_CELLS, lags_of
from jaxwave.engine.xla.links.stepper import DelayedRK4
from jaxwave.errors import InputError
from jaxwave.limits import require_memory
from jaxwave.media.couplings import Coupling
from jaxwave.media.fields import as_count, is_traced
from jaxwave.media.lattice import Lattice
from jaxwave.media.parameters import as_arrays
from jaxwave.media.status import Status, first_failure

# The ring's size is static. It comes in powers of two, so that new values seldom compile again.
_LEAST_ROOM = 2**8
# Where the step or a delay is traced, the room cannot be worked out, and is at least this.
_GUESSED_ROOM = 2**12
# After so many steps, 32-bit areas give what a link carries to about 1 part in 1,000.
_SINGLE_STEPS = 2**14
_CACHED_LINKS = 2**14
_LESS_HISTORY = "Use shorter delays, a larger dt or fewer nodes."


class DelayedStepping(Stepping):
    needs_room: ClassVar[bool] = True

    stepper: DelayedRK4

    @classmethod
    def of(cls, model: Lattice, choices: Choices) -> Self:
        _require_possible(model, choices)
        plain = Stepping.of(model, choices._replace(solver="rk4"))
        settings = cls(DelayedRK4(_LEAST_ROOM), plain.dt, plain.max_steps)
        if asked := getattr(model, "history_steps", 0):
            return settings.with_room(as_count("history_steps", asked) + SPARE_CELLS)
        with jax.ensure_compile_time_eval():
            # Under `grad` or `jacfwd` alone, the values themselves are at hand.
            known = lax.stop_gradient((settings, model)) if is_traced(model) else (settings, model)
            if not is_traced(known):
                return settings.with_room(float(_room_needed(*as_arrays(known))))
            return settings.with_room(max(_GUESSED_ROOM, 2 * _usual_room(*known)))

    def room_needed(self, model: Lattice) -> Array:
        outlook = super().outlook(model)
        return jnp.where(outlook.status == Status.OK, _depth(model, outlook.dt), 0.0)

    def with_room(self, needed: float) -> Self:
        room = max(_LEAST_ROOM, 1 << max(math.ceil(needed) - 1, 0).bit_length())
        return dataclasses.replace(self, stepper=DelayedRK4(room))

    def refined(self, model: Lattice) -> Self:
        return super().refined(model).with_room(self.stepper.room / FINER_STEP)

    def outlook(self, model: Lattice) -> Outlook:
        outlook, delays = super().outlook(model), _delays(model)
        status = first_failure(
            Status.BAD_PARAMETER.when(~((delays >= 0) & jnp.isfinite(delays)).all()),
            outlook.status,
            Status.HISTORY_TOO_LONG.when(~(_depth(model, outlook.dt) <= self.stepper.room)),
        )
        return dataclasses.replace(outlook, status=status)

    def single_demands(self, model: Lattice, steps: Array) -> Iterator[Demand]:
        yield (
            steps <= _SINGLE_STEPS,
            lambda: (
                f"it takes {float(steps):,.0f} steps, and beyond {_SINGLE_STEPS:,} too much of "
                "what delayed links carry is lost in rounding"
            ),
        )
        yield from super().single_demands(model, steps)

    def require_room(self, model: Lattice) -> None:
        ring, room = 8 * self.stepper.ring_numbers(model), self.stepper.room
        require_memory(
            2 * ring, f"The history of the delayed links, {room:,} steps,", _LESS_HISTORY
        )
        tracers = [x for x in jax.tree.leaves(model) if isinstance(x, jax.core.Tracer)]
        if all(isinstance(x, ad.JVPTracer) for x in tracers):
            return
        # Under `grad` alone, the values themselves are at hand.
        known = lax.stop_gradient((self, model))
        if is_traced(known):
            return
        on_xla = self.backend == "xla" or model.resets
        copies = HISTORY_COPIES if on_xla else 2 * (1 + known[0].expected_steps(known[1]) / room)
        require_memory(
            copies * ring,
            "The history that the gradient of delayed links keeps",
            f"Use jacfwd. {_LESS_HISTORY if on_xla else 'Or shorten the run.'}",
        )

    def advice(self) -> str:
        return "Shorten it, or use a larger dt."

    def cpu_batch_size(self, model: Lattice) -> int:
        return _CACHED_LINKS // len(model.coupling().links().senders)


def _delays(model: Lattice) -> Array:
    return jnp.asarray(Coupling.link_delays(model.coupling()), float)


def _depth(model: Lattice, dt: Array) -> Array:
    """How many grid points the ring must hold."""
    return lags_of(_delays(model).max(), dt, model.end_time()) + SPARE_CELLS


def _require_possible(model: Lattice, choices: Choices) -> None:
    solver, title = choices.solver, model.title()
    if choices.has_tolerance or not (solver is None or str(solver).lower() == "rk4"):
        raise InputError(
            "Delayed links have one solver, 'rk4', at a fixed step: give dt, and neither another "
            "solver nor a tolerance."
        )
    if choices.dt is None and not model.has_time_step:
        raise InputError(f"{title} has delayed links and no time_step, so it needs dt.")
    if model.is_continued:
        raise InputError(
            f"{title} has delayed links, so it cannot be continued: a run does not keep what is "
            "still on its way along them. Make one longer run."
        )
    if type(model.coupling()).hear is not Coupling.hear:
        raise InputError("A coupling with a `hear` of its own cannot have delays.")


def _usual_room(settings: DelayedStepping, model: Lattice) -> float:
    """With each traced number at its default. A traced array's default may not even fit."""
    if any(is_traced(leaf) and jnp.ndim(leaf) for leaf in jax.tree.leaves(model)):
        return 0.0
    usual = model.as_known()
    needed = _room_needed(*as_arrays((settings, usual))) if has_delays(usual) else 0.0
    return 0.0 if is_traced(needed) else float(needed)


@jax.jit
def _room_needed(settings: DelayedStepping, model: Lattice) -> Array:
    return settings.room_needed(model)

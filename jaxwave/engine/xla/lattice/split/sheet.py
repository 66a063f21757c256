"""A sheet's own solvers on XLA."""

import functools
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.engine.xla.lattice.split.explicit import STEPS, Numbers
from jaxwave.engine.xla.lattice.split.kinetics import PAST, Kinetics, Timing
from jaxwave.engine.xla.lattice.split.stepper import Gated, drives_and_timing
from jaxwave.engine.xla.lattice.stepper import Span, Step
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import InputError
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.sheet import Sheet

# The share of the stable step that is taken, which leaves room for the reaction's own decay.
_SAFE = 0.8


class Explicit(Gated):
    solver: str = eqx.field(static=True)

    @classmethod
    def of(cls, model: Lattice, solver: str, share: float) -> Self:
        if not isinstance(model, Sheet) or model.resets:
            raise InputError(
                f"The {solver} solver is for sheets with no reset, and {model.title()} is not one. "
                'Use solver="rk4", or leave it out.'
            )
        return cls(share, solver)

    @property
    def name(self) -> str:
        return self.solver

    @property
    def needs_time_step(self) -> bool:
        # A mesh that resolves the front has a stable step that resolves the reaction.
        return False

    def own_step(self, model: Lattice) -> ArrayLike:
        stable, accurate = _SAFE * jnp.asarray(self.stability_limit(model)), super().own_step(model)
        if accurate is None:
            return jnp.where(stable < jnp.inf, stable, jnp.nan)
        # The decays of diffusion and reaction add up.
        return jnp.minimum(accurate, 1 / (1 / stable + (1 - _SAFE) / accurate))

    def stability_limit(self, model: Lattice) -> ArrayLike:
        assert isinstance(model, Sheet)
        return STEPS[self.solver].reach / model.fastest_decay()

    def prepare(self, system: System, dt: Array) -> System:
        return system.with_structure(STEPS[self.solver](Kinetics.of(system, dt)))

    def start(self, system: System, dt: Array) -> Numbers:
        return system.structure.first_memory(system.initial)

    def step(self, system: System, span: Span, state: State, memory: Numbers) -> Step:
        node = system.structure
        drives, timing = drives_and_timing(system, span.t0, span.t1)
        after = _advanced(system, [*state, *memory], drives, timing)
        middle = list(zip(*node.curves([*state, *memory], after), strict=True))[1:-1]
        return Step((state, *middle, tuple(after[: node.size])), True, span.dt, after[node.size :])

    def shown(self, system: System, step: Step, memory: Numbers) -> Sequence[State]:
        rows = [*step.knots[0], *memory], [*step.knots[-1], *step.memory]
        return list(zip(*system.structure.curves(*rows), strict=True))

    def synchronised(self, system: System, state: State, memory: Numbers) -> State:
        if not system.structure.staggered:
            return state
        zero, none = jnp.zeros(()), jnp.zeros_like(state[0])
        after = _advanced(system, [*state, *memory], [none] * 3, Timing(zero, zero, zero))
        return tuple(after[: len(state)])

    @property
    def degree(self) -> int:
        return 1 + PAST if STEPS[self.solver].staggered else 1


def _advanced(system: System, row: Numbers, drives: Numbers, timing: Timing) -> Numbers:
    node = system.structure
    heard = jax.tree.leaves(system.hear([row[slot] for slot in node.slots()]))
    advance = functools.partial(node.advance, timing=timing)
    return jax.vmap(advance)(row, system.locals(), heard, drives)

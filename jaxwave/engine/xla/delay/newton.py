"""Solving a block of Radau steps by Newton's method.

A CPU iterates on each step until it is solved. An accelerator would wait for its host at every
iteration, so it takes the same iterations in *slots*, of which a fixed number run at a time.
"""

from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.delay.equation import Equation
from jaxwave.engine.xla.delay.radau import ITERATIONS, Step


class Steps(NamedTuple):
    """Consecutive steps, of which only the first has a known start."""

    equation: Equation
    t: Array
    h: Array
    delayed: Array

    def step(self, k: Array, start: Array) -> Step:
        return Step(self.equation, self.t[k], self.h[k], start, self.delayed[k])


class Solved(NamedTuple):
    """For each step."""

    starts: Array
    rises: Array
    converged: Array


class _Iterate(NamedTuple):
    made: Array  # how many iterations
    rises: Array
    size: Array  # of the last change
    converged: Array

    @classmethod
    def first(cls, variables: int) -> Self:
        rises = jnp.zeros((3, variables))
        return cls(jnp.zeros((), jnp.int32), rises, jnp.zeros(()), jnp.zeros((), bool))

    def improved(self, step: Step) -> "_Iterate":
        return _Iterate(self.made + 1, *step.improve(self.rises, self.size))

    def unfinished(self) -> Array:
        return ~self.converged & (self.made < ITERATIONS) & (self.size < jnp.inf)


def solve(steps: Steps, state: Array, differentiated: bool) -> tuple[Array, Solved]:
    """The state after the steps, and what each did."""
    if not differentiated:
        return lax.platform_dependent(steps, state, cpu=_in_turn, default=_in_slots)
    # The choice stays outside the derivative, which would be traced for both sides of it.
    ahead = lax.platform_dependent(
        *lax.stop_gradient((steps, state)), cpu=_left_for_later, default=_in_slots
    )
    return _in_turn(steps, state, ahead[1])


def _in_turn(steps: Steps, state: Array, ahead: Solved | None = None) -> tuple[Array, Solved]:
    """An accelerator only ties derivatives to the rises that it has found `ahead`."""

    def advance(state: Array, inputs: tuple) -> tuple[Array, Solved]:
        t, h, delayed, found = inputs
        step = Step(steps.equation, t, h, state, delayed)
        iterated = partial(_iterated, lax.stop_gradient(step))
        if found is None:
            rises, converged = iterated()
        else:
            rises, converged = lax.platform_dependent(cpu=iterated, default=lambda: found[1:])
        rises = _tied(step, rises)
        return state + rises[-1], Solved(state, rises, converged)

    return lax.scan(advance, state, (steps.t, steps.h, steps.delayed, ahead))


def _iterated(step: Step) -> tuple[Array, Array]:
    first = _Iterate.first(len(step.start))
    last = lax.while_loop(_Iterate.unfinished, lambda now: now.improved(step), first)
    return last.rises, last.converged


def _left_for_later(steps: Steps, state: Array) -> tuple[Array, Solved]:
    count, size = len(steps.t), len(state)
    rises = jnp.zeros((count, 3, size))
    return state, Solved(jnp.zeros((count, size)), rises, jnp.zeros(count, bool))


def _in_slots(steps: Steps, state: Array) -> tuple[Array, Solved]:
    """Each slot is one iteration, on whichever step a member of the batch has reached."""
    count, first = len(steps.t), _Iterate.first(len(state))

    def slot(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Solved]]:
        k, state, now = carry
        now = now.improved(steps.step(jnp.minimum(k, count - 1), state))
        ends = ~now.unfinished() & (k < count)
        carry = (
            k + ends,
            jnp.where(ends, state + now.rises[-1], state),
            jax.tree.map(partial(jnp.where, ends), first, now),
        )
        return carry, (jnp.where(ends, k, count), Solved(state, now.rises, now.converged))

    def some_slots(both: tuple) -> tuple[tuple, Solved]:
        carry, (rows, ended) = lax.scan(slot, both[0], length=count)
        return carry, jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), both[1], ended)

    start = (jnp.zeros((), jnp.int32), state, first), _left_for_later(steps, state)[1]
    (_, state, _), solved = lax.while_loop(lambda both: both[0][0] < count, some_slots, start)
    return state, solved


@eqx.filter_custom_jvp
def _tied(step: Step, rises: Array) -> Array:
    """`rises`, with the derivatives that they have as the solution of the step's equations."""
    return rises


@_tied.def_jvp
def _tied_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    step, rises = primals[0], _tied(*primals)
    _, push = eqx.filter_jvp(lambda step: step.residual(rises), (step,), tangents[:1])
    if push is None:
        return rises, jnp.zeros_like(rises)
    return rises, jnp.linalg.solve(step.stage_matrix(rises), push.ravel()).reshape(rises.shape)

"""Ending a step at the first firing within it, for cells that jump when they fire."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.crossing import evaluate, implicit_root, own_slopes
from jaxwave.engine.xla.lattice.stepper import Stepper
from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.lattice import State


class Cut(NamedTuple):
    fraction: Array
    fired: Array
    state: State


def cut_at_firing(
    system: System, stepper: Stepper, knots: Sequence[State], uncut: State, crossed: Array
) -> Cut:
    """How much of the step holds, which nodes that `crossed` fire then, and the state then."""
    curves = [stepper.polynomial(each) for each in zip(*knots, strict=True)]
    start, *higher = curves[0]
    roots = implicit_root([start - system.model.threshold, *higher], own_slopes(curves[0]))
    fraction = jnp.where(crossed, roots, 1.0).min()
    state = tuple(
        jnp.where(crossed.any(), evaluate(curve, fraction), end)
        for curve, end in zip(curves, uncut, strict=True)
    )
    fired = crossed & ((roots <= fraction) | (state[0] >= system.model.threshold))
    return Cut(fraction, fired, state)

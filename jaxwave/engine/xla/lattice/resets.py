"""Ending a step at the first firing within it, for cells that jump when they fire."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.crossing import evaluate, implicit_root, own_slopes
from jaxwave.engine.xla.lattice.stepper import Step, Stepper
from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.lattice import State


class Cut(NamedTuple):
    fraction: Array
    fired: Array
    state: State


def cut_at_firing(system: System, stepper: Stepper, step: Step, crossed: Array) -> Cut:
    """How much of the step holds, which nodes that `crossed` fire then, and the state then."""
    curves = [stepper.polynomial(knots) for knots in zip(*step.knots, strict=True)]
    start, *higher = curves[0]
    roots = implicit_root([start - system.model.threshold, *higher], own_slopes(curves[0]))
    fraction = jnp.where(crossed, roots, 1.0).min()
    state = tuple(
        jnp.where(crossed.any(), evaluate(curve, fraction), end)
        for curve, end in zip(curves, step.knots[-1], strict=True)
    )
    fired = crossed & ((roots <= fraction) | (state[0] >= system.model.threshold))
    return Cut(fraction, fired, state)

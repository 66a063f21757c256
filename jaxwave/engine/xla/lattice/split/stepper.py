"""The split solver on XLA."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.engine.xla.jumps import jumping
from jaxwave.engine.xla.lattice.split.formulas import Formulas
from jaxwave.engine.xla.lattice.split.kinetics import PAST, Kinetics, Memory, Reacted, Timing, bends
from jaxwave.engine.xla.lattice.split.point import Point
from jaxwave.engine.xla.lattice.split.switching import switches_of
from jaxwave.engine.xla.lattice.stepper import Span, Step, Stepper, Taken
from jaxwave.engine.xla.lattice.switching import Jumps, at_first_node, one_node
from jaxwave.engine.xla.lattice.system import System, node_rates
from jaxwave.engine.xla.linear import blocks
from jaxwave.engine.xla.linear.banded import Banded
from jaxwave.errors import InputError
from jaxwave.media.couplings import Lone, Mesh
from jaxwave.media.lattice import Lattice, State

_ARRAYS = 32


class _Prepared(NamedTuple):
    kinetics: Kinetics
    # A single cell has none.
    links: Banded | None


class Gated(Stepper):
    """A method that reads the traced cell. What it prepares has the `kinetics`."""

    # The share of the model's `time_step` that it takes.
    share: float = eqx.field(static=True)

    @property
    def shifts(self) -> bool:
        return False

    def own_step(self, model: Lattice) -> ArrayLike | None:
        step = model.time_step()
        return None if step is None else self.share * jnp.asarray(step)

    def working_numbers(self, model: Lattice) -> int:
        return _ARRAYS * model.node_count() * len(model.variables)

    def jumps(self, system: System) -> Jumps:
        """The steps make up for the switches that they locate, and there must be no others."""
        if system.structure.kinetics.roles.has_other_switches and _jumps_elsewhere(system):
            raise InputError(
                f"The {self.name} solver has no derivative for {system.model.title()}: its rates "
                "jump at a switch that is not a comparison of one variable with a value. Write it "
                "as one, or use another solver."
            )
        return Jumps((), ())

    def why_first_order(self, system: System) -> str:
        return f"the {self.name} solver's curve between steps is smooth enough only for a first one"

    def polynomial(self, knots: Sequence[Array]) -> list[Array]:
        return polynomial(knots)


class Split(Gated):
    @classmethod
    def of(cls, model: Lattice, share: float) -> Self:
        if not isinstance(model.coupling(), Lone | Mesh):
            raise InputError(
                f"The split solver is for cables, sheets and single cells, and {model.title()} is "
                "none of those. Leave solver out."
            )
        return cls(share)

    @property
    def name(self) -> str:
        return "split"

    def stability_limit(self, model: Lattice) -> ArrayLike:
        return jnp.inf

    def prepare(self, system: System, dt: Array) -> System:
        kinetics = Kinetics.of(system, dt)
        links = Banded.of(system.coupling) if kinetics.roles.heard else None
        return system.with_structure(_Prepared(kinetics, links))

    def start(self, system: System, dt: Array) -> Memory:
        return system.structure.kinetics.blank(jnp.zeros(system.coupling.nodes))

    def step(self, system: System, span: Span, state: State, memory: Memory) -> Step:
        kinetics, links = system.structure
        drives, timing = drives_and_timing(system, span.t0, span.t1)
        reacted = jax.vmap(functools.partial(kinetics.react, timing=timing))(
            state, memory, system.locals(), _heard(system, state), drives
        )
        rises = _solved(reacted, links)
        after = (*(y + rise for y, rise in zip(state, rises, strict=False)), *reacted.lagging)
        straight = (jnp.zeros_like(after[0]),) * (len(state) - 1)
        terms = bends(state[0], after[0], memory, timing.length / kinetics.dt)
        return Step((state, *((x, *straight) for x in terms), after), True, span.dt, reacted.memory)

    def remembered(self, system: System, memory: Memory, step: Step, taken: Taken) -> object:
        if system.model.resets:
            cut = (taken.state[0] != step.knots[-1][0]).any()
            step = step._replace(memory=jax.tree.map(lambda x: jnp.where(cut, 0, x), step.memory))
        return super().remembered(system, memory, step, taken)

    def shown(self, system: System, step: Step, memory: Memory) -> Sequence[State]:
        first = self.synchronised(system, step.knots[0], memory)
        return [first, *step.knots[1:-1], self.synchronised(system, step.knots[-1], step.memory)]

    def synchronised(self, system: System, state: State, memory: Memory) -> State:
        kinetics = system.structure.kinetics
        lagging = jax.vmap(kinetics.caught_up)(
            state, memory, system.locals(), _heard(system, state)
        )
        return (*state[: len(kinetics.roles.leading)], *lagging)

    @property
    def degree(self) -> int:
        return 1 + PAST


def polynomial(knots: Sequence[Array]) -> list[Array]:
    """From a start, the terms in the second and higher powers, and an end."""
    start, *higher, end = knots
    return [start, end - start - sum(higher), *higher]


def drives_and_timing(system: System, t0: Array, t1: Array) -> tuple[list[Array], Timing]:
    """Each node's drive at the start, the middle and the end of a step."""
    h = t1 - t0
    drives = [system.spread(x) for x in system.drives(t0 + h / 2, [t0, t0 + h / 2, t1])]
    return drives, Timing(t0, h, jnp.where(t1 >= system.next_stop(t0), 1.0, 0.0))


def _heard(system: System, state: State) -> list[Array]:
    return [] if system.structure.links is None else jax.tree.leaves(system.heard(state))


def _solved(reacted: Reacted, links: Banded | None) -> Array:
    own, *sides = (jnp.array(side) for side in reacted.gains)
    inverse = blocks.inverse(blocks.identity_like(own) - own)
    rise = blocks.apply(inverse, jnp.array(reacted.rise))
    if links is None:
        return rise
    gain = jnp.stack([blocks.product(inverse, side) for side in sides], axis=2)
    return links.factor(gain).solve(rise)


def _jumps_elsewhere(system: System) -> bool:
    def rates(model: Lattice, *arguments: object) -> list[Array]:
        closed = jax.make_jaxpr(functools.partial(at_first_node, node_rates, model))(*arguments)
        unknowns = jax.tree.leaves(arguments)
        formulas = Formulas(closed, len(unknowns))
        for switch in switches_of(formulas, len(model.variables)):
            switch.test.continuous = True
        return list(map(Point(formulas, unknowns, closed.consts).value, formulas.results))

    return bool(jumping(rates, system.model, *one_node(system)))

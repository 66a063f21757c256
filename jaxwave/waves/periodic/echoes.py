"""Rings and delay equations in one form: a cell that hears its own orbit at shifted times.

The period is `base + excess`, and echo j comes from `slope[j] excess + intercept[j]` later. Where
the period is close to a delay, `excess` is the gap, which then keeps its digits however small.

After the model's floats, `p` has two knobs that every such model has: its size (the number of
nodes, or a factor on the delays) and the strength of its echoes.
"""

import abc
import dataclasses
from typing import Generic, NamedTuple, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.cable import Cable, unevenness
from jaxwave.media.couplings import Stencil
from jaxwave.media.delay import Delay
from jaxwave.media.fields import uses_first_argument
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.waves.equations import floats_of, with_floats

SIZE, STRENGTH = -2, -1
# Points are evaluated this many at a time, so that a new mesh compiles nothing.
_CHUNK = 256

A = TypeVar("A", Array, np.ndarray)


class Timing(NamedTuple, Generic[A]):
    base: A
    slope: A
    intercept: A
    # Of a ring, the length of a lap; of a delay equation, how far `excess` exceeds the gap.
    extent: A


class Echoes(eqx.Module):
    model: Lattice | Delay

    @abc.abstractmethod
    def rates(self, states: Array, p: Array) -> Array:
        """From [1 + echoes, variables], the present first."""

    @abc.abstractmethod
    def timing(self, p: Array) -> Timing[Array]: ...

    def floats(self, model: Model) -> np.ndarray | Array:
        """`p` for an unstimulated model."""
        floats = floats_of(model)
        size = model.node_count() if isinstance(model, Lattice) else 1
        return (np if isinstance(floats, np.ndarray) else jnp).append(floats, np.array([size, 1.0]))

    def for_period(self, period: float, p: np.ndarray) -> Self:
        return self

    def linearised(self, states: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        """At each point, the rates and their derivatives in the states and in p."""
        count = len(states)
        padded = states[np.arange(-(-count // _CHUNK) * _CHUNK) % count]
        parts = [_linearised(self, chunk, p) for chunk in np.split(padded, len(padded) // _CHUNK)]
        return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]

    def timed(self, p: np.ndarray) -> tuple[Timing[np.ndarray], Timing[np.ndarray]]:
        """`timing` and its derivatives in p."""
        return jax.tree.map(np.asarray, _timed(self, p))


@jax.jit
def _linearised(echoes: Echoes, states: Array, p: Array) -> tuple[Array, ...]:
    def at(point: Array) -> tuple[Array, ...]:
        return echoes.rates(point, p), *jax.jacfwd(echoes.rates, (0, 1))(point, p)

    return jax.vmap(at)(states)


@jax.jit
def _timed(echoes: Echoes, p: Array) -> tuple[Timing[Array], Timing[Array]]:
    return echoes.timing(p), jax.jacfwd(echoes.timing)(p)


class RingEchoes(Echoes):
    """Node n is at `U(t - n hop)`, with `hop = winding period / nodes`."""

    model: Lattice
    winding: int = eqx.field(static=True)

    def offsets(self) -> np.ndarray:
        return np.array([offset for offset, _ in _stencil(self.model).bands()])

    def rates(self, states: Array, p: Array) -> Array:
        model = with_floats(self.model, p)
        coupling = _stencil(model)
        coupled = jax.tree.map(
            lambda own, *senders: coupling.hear_alike(own, senders, p[STRENGTH]),
            *(model.emit(tuple(state)) for state in states),
        )
        rates = model.cell(tuple(states[0]), coupled, jnp.zeros(()))
        return jnp.stack(model.per_variable("cell", rates))

    def timing(self, p: Array) -> Timing[Array]:
        model = with_floats(self.model, p)
        slope = jnp.asarray(self.offsets() * self.winding) / p[SIZE]
        lap = model.extent() if isinstance(model, Cable) else p[SIZE]
        return Timing(jnp.zeros(()), slope, 0 * slope, lap)


class DelayEchoes(Echoes):
    """Each delay is counted from a whole number of periods, its `laps`."""

    model: Delay
    laps: np.ndarray

    def rates(self, states: Array, p: Array) -> Array:
        delayed = states[1:] + (p[STRENGTH] - 1) * (states[1:] - states[0])
        return with_floats(self.model, p).rates(jnp.zeros(()), states[0], delayed)

    def timing(self, p: Array) -> Timing[Array]:
        delays = p[SIZE] * jnp.ravel(with_floats(self.model, p).delay_array())
        laps = jnp.asarray(self.laps)
        base = jnp.where(laps.max() == 1, delays.max(), 0.0)
        return Timing(base, laps, laps * base - delays, delays.max() - base)

    def for_period(self, period: float, p: np.ndarray) -> Self:
        delays = p[SIZE] * np.ravel(with_floats(self.model, p).delay_array())
        return dataclasses.replace(self, laps=np.round(delays / period))


def is_periodic(model: Model) -> TypeGuard[Lattice | Delay]:
    """Whether it is a ring or a delay equation."""
    coupling = model.coupling() if isinstance(model, Lattice) else None
    return isinstance(model, Delay) or (isinstance(coupling, Stencil) and coupling.periodic)


def _stencil(ring: Lattice) -> Stencil:
    coupling = ring.coupling()
    assert isinstance(coupling, Stencil)
    return coupling


def require_symmetry(model: Lattice | Delay) -> None:
    """A wave keeps its shape only if every time, and every node, is like every other."""
    fault = ""
    if any(signal.stop == np.inf for signal in model.signals()):
        fault = "it is driven by a signal that does not stop"
    elif isinstance(model, Delay):
        if _uses_time(model):
            fault = "its field depends on the time"
    elif model.node_parameters():
        fault = f"it has a value of {next(iter(model.node_parameters()))} for each node"
    elif isinstance(model, Cable) and unevenness(model):
        fault = unevenness(model)
    elif any(np.ndim(weight) for _, weight in _stencil(model).bands()):
        fault = "it has a weight for each link"
    elif model.resets:
        fault = "its cells are reset, so their orbit is not smooth"
    if fault:
        raise InputError(f"Cannot solve for a wave of this {model.title()}: {fault}. Use measure.")


def _uses_time(model: Delay) -> bool:
    delayed = np.zeros((model.delay_array().size, len(model.variables)))
    return uses_first_argument(model.rates, 0.0, delayed[0], delayed)

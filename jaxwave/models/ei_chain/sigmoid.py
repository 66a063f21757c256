"""The E-I chain with a smooth threshold, which makes it a lattice."""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.bracketing import first_bracket, with_implicit_derivative
from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Coupling, Kernel
from jaxwave.media.fields import Indices, Number, parameter, scalar, size
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.parameters import Constraint
from jaxwave.media.record import Readout
from jaxwave.media.stimuli import Constant, Stimulus
from jaxwave.models.ei_chain import EIChain
from jaxwave.models.ei_chain.node import relaxation, reversal_constraints
from jaxwave.observe.excursion import Excursion


def _uniform(name: str) -> dataclasses.Field[float]:
    """A parameter of the sharp chain, with one value for all nodes."""
    return dataclasses.replace(EIChain.specs()[name], shape="scalar").field(
        EIChain.defaults()[name]
    )


class EISigmoid(Lattice):
    """The E-I chain with H(z) = 1 / (1 + exp(-steepness (z - u_th))).

        v' = -v + (c_ee H(v) + sum_j weights[j-1] H(v[k-j])) (u_ee - v) + c_ie H(u) (u_ie - v)
        u' = -u + c_ei H(v) (u_ei - u)

    All nodes start at the chain's lowest uniform rest. The nodes before node 0 have H = 1 for the
    time pulse, and their resting gain afterwards. A node fires when v rises through u_th.
    """

    name: ClassVar[str] = "ei-sigmoid"
    variables: ClassVar[tuple[str, ...]] = ("v", "u")

    weights: Number = parameter((1.0,), "the coupling, nearest first", at_least=0, shape="kernel")
    c_ee: Number = _uniform("c_ee")
    c_ie: Number = _uniform("c_ie")
    c_ei: Number = _uniform("c_ei")
    u_th: Number = _uniform("u_th")
    u_ee: Number = _uniform("u_ee")
    u_ei: Number = _uniform("u_ei")
    u_ie: Number = _uniform("u_ie")
    steepness: Number = scalar(0.2, "the paper's lambda", above=0)
    nodes: int = size(60, "length of the chain", at_least=2, at_most=MAX_NODES)
    pulse: Number = scalar(jnp.inf, "length of the stimulus", at_least=0, infinite=True)
    duration: Number = scalar(40.0, "length of the run", above=0)

    @property
    def threshold(self) -> Array:
        return self.u_th

    def check_shapes(self) -> None:
        if self.weights.ndim != 1:
            raise InputError(f"weights must be a list, not shape {self.weights.shape}.")
        super().check_shapes()

    def constraints(self) -> Iterable[Constraint]:
        return reversal_constraints(self)

    def gain(self, value: Array) -> Array:
        return jax.nn.sigmoid(self.steepness * (value - self.u_th))

    def emit(self, state: State) -> Array:
        return self.gain(state[0])

    def cell(self, state: State, coupled: Array, drive: Array) -> State:
        v, u = state
        excitation = self.c_ee * self.gain(v) + coupled + drive
        dv = -v + excitation * (self.u_ee - v) + self.c_ie * self.gain(u) * (self.u_ie - v)
        return dv, -u + self.c_ei * self.gain(v) * (self.u_ei - u)

    def coupling(self) -> Coupling:
        offsets = Indices("offsets", range(1, len(self.weights) + 1))
        return Kernel(nodes=self.nodes, offsets=offsets, weights=self.weights, diffusive=False)

    def initial_state(self, key: Array) -> State:
        return _rest(self.replace_unchecked(stimulus=()))

    def own_stimuli(self) -> list[Stimulus]:
        resting = self.gain(_rest(self.replace_unchecked(stimulus=()))[0])
        stimuli: list[Stimulus] = []
        for k in range(min(len(self.weights), self.nodes)):
            missing, node = self.weights[k:].sum(), Indices("nodes", k)
            stimuli.append(Constant(amplitude=missing * resting, nodes=node))
            stimuli.append(Constant(amplitude=missing * (1 - resting), stop=self.pulse, nodes=node))
        return stimuli

    def time_step(self) -> Array:
        # The gain can swing within the time that v takes to move by 1 / steepness.
        conductance = 1 + self.c_ee + self.c_ie + self.c_ei + jnp.sum(self.weights)
        span = jnp.maximum(self.u_ee - self.u_ie, jnp.abs(self.u_ei))
        return 0.2 / (conductance * jnp.maximum(1.0, self.steepness * span / 8))

    def readout(self) -> Readout:
        return Excursion(lasting=self.pulse == jnp.inf)


@jax.jit
def _rest(model: EISigmoid) -> State:
    def targets(v: Array) -> State:
        u = relaxation(model, 0.0, model.gain(v), 0.0)[1][1]
        received = jnp.sum(model.weights) * model.gain(v)
        return relaxation(model, received, model.gain(v), model.gain(u))[1][0], u

    def excess(v: Array) -> Array:
        return v - targets(v)[0]

    grid = jnp.linspace(jnp.minimum(model.u_ie, 0) - 1, model.u_ee, 512)
    v = with_implicit_derivative(excess, first_bracket(excess, grid)[2])
    return v, targets(v)[1]

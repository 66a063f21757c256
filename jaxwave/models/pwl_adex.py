"""Piecewise-linear cables: the AdEx medium of Chakraborty et al., and McKean's."""

import abc
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.cable import Cable, unevenness
from jaxwave.media.fields import Number, as_flag, option, scalar, size
from jaxwave.media.flow import State
from jaxwave.media.parameters import Constraint
from jaxwave.waves.matching import search
from jaxwave.waves.matching.medium import Medium
from jaxwave.waves.wave import Waves

# The default cable, in diffusion lengths: long enough to settle, with a front over ten cells.
_LENGTHS = 110.0
_GIVEN_LENGTH = "has its given length"


class _Switching(Cable):
    """Linear on either side of u = a, and started at rest with u raised near x = 0."""

    variables: ClassVar[tuple[str, ...]] = ("u", "v")

    a: Number = scalar()
    length: Number = scalar(
        jnp.inf, "length of the cable; inf chooses one to suit the wave", above=0, infinite=True
    )
    nodes: int = size(1200, "number of equal cells", at_least=8, at_most=MAX_NODES)
    duration: Number = scalar(80.0, "length of the run", above=0)
    height: Number = scalar(4.0, "the stimulus moves u by this many times its distance from a")
    source: Number = scalar(5.0, "it does so on x < source, or on a fifth of the cable", at_least=0)

    @property
    def threshold(self) -> Array:
        return self.a

    @abc.abstractmethod
    def rest(self) -> tuple[Array, Array]:
        """The uniform state from which a run starts."""

    @abc.abstractmethod
    def rate(self) -> Array:
        """The fastest rate of the reaction, at the switch or away from it."""

    def extent(self) -> Array:
        if _GIVEN_LENGTH in vars(self):
            return self.length
        # A subclass's diffusion may depend on the positions, and so on the extent.
        plain = self.replace_unchecked(**{_GIVEN_LENGTH: True})
        spread = jnp.abs(plain.diffusion_matrix()).sum(axis=1).max()
        suited = _LENGTHS * jnp.sqrt(jnp.where(spread > 0, spread, 1.0) / self.rate())
        return jnp.where(jnp.isfinite(self.length), self.length, suited)

    def initial_state(self, key: Array) -> State:
        u, v = self.rest()
        cells = jnp.minimum(self.source / self.spacing(), self.nodes / 5)
        raised = jnp.clip(cells - jnp.arange(self.nodes), 0.0, 1.0)
        return u + self.height * (self.a - u) * raised, v

    def time_step(self) -> Array:
        return 0.05 / self.rate()

    def medium(self) -> Medium:
        """The two linear branches, read from the reaction."""
        if fault := unevenness(self):
            raise InputError(
                f"Cannot solve for a wave of this {self.title()}: {fault}. Use measure."
            )

        def rates(w: Array, above: Array) -> Array:
            return jnp.stack(self.reaction((w[0], w[1]), above, jnp.zeros(())))

        origins, sides = jnp.zeros((2, 2)), jnp.arange(2.0)
        J, k = jax.vmap(jax.jacfwd(rates))(origins, sides), jax.vmap(rates)(origins, sides)
        D = self.diffusion_matrix()
        return Medium(J, k, jnp.pad(D, (0, 2 - len(D))), self.a)

    def waves(self, max_period: int | None) -> Waves:
        if max_period is not None:
            raise InputError(f"max_period is for transmission lines, not for {self.title()}.")
        return search.find(self)

    def _switch_rate(self, jump: Array) -> Array:
        # The nearer the switch is to rest, the steeper the front.
        return jnp.abs(jump) / (
            4 * jnp.maximum(jnp.abs(self.a - self.rest()[0]), 1e-3 * jnp.abs(jump) + 1e-30)
        )


class PWLAdEx(_Switching):
    """A piecewise-linear AdEx medium, with self- and cross-diffusion.

        u_t = f(u, v)              + D_u u_xx + h_v v_xx
        v_t = eps (beta u - v + b) + D_v v_xx + h_u u_xx

        f = -alpha u - v  for u <= a,    f = alpha u - v - shift  for u > a

    It starts in the lower steady state, or in the upper one if that alone is on its own side of a.
    """

    name: ClassVar[str] = "pwl-adex"

    alpha: Number = scalar(0.5, "slope of f", above=0)
    beta: Number = scalar(1.0, "slope of v's nullcline", above=0)
    b: Number = scalar(-0.9, "offset of v's nullcline")
    eps: Number = scalar(0.2, "rate of v", above=0)
    a: Number = scalar(1.0, "where f switches")
    shift: Number = scalar(0.0, "how far the upper branch is lowered")
    D_u: Number = scalar(1.0, "diffusion of u", at_least=0)
    D_v: Number = scalar(1.0, "diffusion of v", at_least=0)
    h_u: Number = scalar(0.0, "cross-diffusion: u_xx in the equation of v")
    h_v: Number = scalar(0.0, "cross-diffusion: v_xx in the equation of u")
    growth: Number = scalar(
        100.0, "u has diverged beyond this many times its steady states, a and stimulus", above=0
    )
    inverted: bool = option(False, "start in the upper steady state", as_flag)

    def reaction(self, state: State, above: Array, drive: Array) -> State:
        u, v = state
        f = -self.alpha * u - v + above * (2 * self.alpha * u - self.shift)
        return f + drive, self.eps * (self.beta * u - v + self.b)

    def diffusion(self) -> list[list[Number]]:
        return [[self.D_u, self.h_v], [self.h_u, self.D_v]]

    def constraints(self) -> Iterable[Constraint]:
        yield from super().constraints()
        yield (
            (self.D_u + self.D_v > 0) | ((self.h_v >= 0) & (self.h_u <= 0)),
            "The diffusion matrix is ill-posed: with no self-diffusion, short waves grow without "
            "limit unless h_v >= 0 and h_u <= 0.",
        )

    def steady_states(self) -> tuple[Array, Array]:
        """u on the lower branch and on the upper, which has none if alpha = beta."""
        slope = jnp.where(self.alpha == self.beta, 1.0, self.beta - self.alpha)
        upper = jnp.where(self.alpha == self.beta, -jnp.inf, -(self.b + self.shift) / slope)
        return -self.b / (self.alpha + self.beta), upper

    def rest(self) -> tuple[Array, Array]:
        lower, upper = self.steady_states()
        u = jnp.where(((lower > self.a) | self.inverted) & (upper > self.a), upper, lower)
        return u, self.beta * u + self.b

    def run_constraints(self) -> Iterable[Constraint]:
        lower, upper = self.steady_states()
        if self.start_state is None:
            yield (
                ((lower <= self.a) & (not self.inverted)) | (upper > self.a),
                "There is no rest to start from: the steady state lies on the wrong side of a.",
            )

    def ceiling(self) -> Array:
        # Growth above the switch can be slow, so waiting for an overflow would miss it.
        lower, upper = self.steady_states()
        rest = self.rest()[0]
        levels = [self.a, lower, jnp.where(jnp.isfinite(upper), upper, 0.0), self.shift / self.beta]
        levels += [rest + self.height * (self.a - rest)]
        if self.start_state is not None:
            levels += [jnp.abs(self.start_state[0]).max()]
        return self.growth * jnp.abs(jnp.array(levels)).max()

    def rate(self) -> Array:
        smooth = jnp.maximum(jnp.maximum(self.alpha, self.eps), jnp.sqrt(self.eps * self.beta))
        return jnp.maximum(smooth, self._switch_rate(2 * self.alpha * self.a - self.shift))


class McKean(_Switching):
    """McKean's caricature of the FitzHugh-Nagumo cable: a front if b = 0, and otherwise a pulse.

        u_t = u_xx - u - v + H(u - a)
        v_t = b u

    H is 1 above 0, and 0 below. It starts at u = v = 0, with u raised near x = 0.
    """

    name: ClassVar[str] = "mckean"

    a: Number = scalar(0.25, "where the step H switches", above=0)
    b: Number = scalar(0.1, "rate of recovery", at_least=0)

    def reaction(self, state: State, above: Array, drive: Array) -> State:
        u, v = state
        return above - u - v + drive, self.b * u

    def diffusion(self) -> float:
        return 1.0

    def rest(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(())

    def rate(self) -> Array:
        return jnp.maximum(jnp.sqrt(1 + self.b), self._switch_rate(jnp.ones(())))

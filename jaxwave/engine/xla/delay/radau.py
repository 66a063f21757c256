"""One step of the three-stage Radau IIA method: order 5, and L-stable.

The stages are held as rises from the step's start. Both backends use these functions.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import polynomial

from jaxwave.engine.xla.crossing import evaluate, implicit_root, own_slopes
from jaxwave.engine.xla.delay.equation import Equation
from jaxwave.engine.xla.linear import blocks
from jaxwave.media.precision import fresh

ITERATIONS = 50
# The step's start, then its three stages, as fractions of it.
NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.arange(1, 4)
# From the rises to the collocation cubic's coefficients, and to its slopes at the stages.
_CUBIC = np.linalg.inv(NODES[1:, None] ** _POWERS)
_SLOPES = _POWERS * NODES[1:, None] ** (_POWERS - 1) @ _CUBIC
_QUADRATURE = np.linalg.inv(_SLOPES)[-1]
# A quartic that is 0 at both ends, with slope 1 at the start and 0 at the stages.
_BEND = polynomial.polyint(polynomial.polyfromroots(NODES[1:]) / -NODES[1:].prod())


def _decoupled() -> tuple[float, complex, np.ndarray]:
    """The real eigenvalue of `_SLOPES`, a complex one, and the basis that separates them."""
    values, vectors = np.linalg.eig(_SLOPES)
    real, pair = np.argmin(abs(values.imag)), np.argmax(values.imag)
    basis = np.stack([vectors[:, real].real, vectors[:, pair].real, -vectors[:, pair].imag], axis=1)
    return values[real].real, values[pair], basis


_REAL, _PAIR, _BASIS = _decoupled()


def _mixed(matrix: np.ndarray, rows: Sequence[Array] | Array) -> list[Array]:
    return [a * rows[0] + b * rows[1] + c * rows[2] for a, b, c in matrix.tolist()]


def inside(t: Array, h: Array, node: Array | np.ndarray | float, clock_size: Array) -> Array:
    """The time at the fraction `node` of a step, kept a few roundings away from the step's ends.

    So it is on the step's own side of a jump.
    """
    blur = 16 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + clock_size)
    return t + node * h + lax.stop_gradient(jnp.minimum(blur, h / 4) * (1 - 2 * node))


class Step(eqx.Module):
    model: Equation
    t: Array
    h: Array
    start: Array  # [variables]
    delayed: Array  # [nodes, delays, variables]

    def time(self, node: int) -> Array:
        if self.model.clock_size is None:
            return self.t + NODES[node] * self.h
        return inside(self.t, self.h, float(NODES[node]), self.model.clock_size)

    def _rise(self, node: int, state: Array) -> Array:
        return self.h * self.model.rates(self.time(node), state, self.delayed[node])

    def _jacobian(self, node: int, state: Array) -> Array:
        return blocks.jacobian(lambda y: list(self._rise(node, jnp.stack(y))), list(state))

    def residual(self, rises: Array) -> Array:
        slopes = _mixed(_SLOPES, rises)
        return jnp.stack([self._rise(k + 1, self.start + rises[k]) - slopes[k] for k in range(3)])

    def stage_matrix(self, rises: Array) -> Array:
        """Minus the derivative of the flat `residual` in the flat `rises`."""
        size = len(self.start)
        own = [self._jacobian(k + 1, self.start + rises[k]) for k in range(3)]
        apart = [[own[i] if i == j else np.zeros((size, size)) for j in range(3)] for i in range(3)]
        return jnp.subtract(np.kron(_SLOPES, np.eye(size)), jnp.block(apart))

    def improve(self, rises: Array, before: Array) -> tuple[Array, Array, Array]:
        """One Newton iteration: the rises, the size of their change, and whether they converged.

        `before` is the size of the last change, or 0. All stages share the middle one's Jacobian,
        which splits their system into a real and a complex one of the state's size.
        """
        jacobian = self._jacobian(2, self.start + rises[1])
        identity, turn = np.eye(len(jacobian)), _PAIR.imag
        shifted = _PAIR.real * identity - jacobian
        modulus = blocks.inverse(blocks.product(shifted, shifted) + turn**2 * identity)
        alone, real, imaginary = _mixed(np.linalg.inv(_BASIS), self.residual(rises))
        parts = [
            blocks.apply(blocks.inverse(_REAL * identity - jacobian), alone),
            blocks.apply(modulus, blocks.apply(shifted, real) + turn * imaginary),
            blocks.apply(modulus, blocks.apply(shifted, imaginary) - turn * real),
        ]
        change = jnp.stack(_mixed(_BASIS, parts))

        floats = jnp.finfo(change.dtype)
        scale = jnp.abs(self.start) + jnp.abs(rises + change).max(axis=0)
        scale += 1e-3 * scale.max() + float(floats.tiny) ** 0.5
        size = (jnp.abs(change).max(axis=0) / scale).max()
        # At a rate of size / before, what is left is about size^2 / before.
        converged = size * size <= float(floats.eps) ** 0.65 * jnp.maximum(size, before - size)
        return rises + change, size, converged

    def swept(self, rises: Array) -> Array:
        """The integral over the step of the first variable, less the threshold, by the second."""
        if len(self.start) < 2:
            return jnp.zeros(())
        slopes = _mixed(_SLOPES, rises[:, 1])
        heights = self.start[0] - self.model.threshold + rises[:, 0]
        return jnp.sum(fresh(_QUADRATURE) * heights * jnp.stack(slopes))

    def quartic(self, rises: Array) -> list[Array]:
        """The collocation cubic, an order better for also having the right slope at the start."""
        cubic = [*_mixed(_CUBIC, rises), jnp.zeros_like(self.start)]
        # A stiff variable's slope is no guide, so the correction is damped as the stiffness grows.
        damping = blocks.inverse(np.eye(len(self.start)) - self._jacobian(0, self.start) / _REAL)
        missing = blocks.apply(damping, self._rise(0, self.start) - cubic[0])
        return [self.start, *(c + bend * missing for c, bend in zip(cubic, _BEND[1:], strict=True))]

    def firing(self, rises: Array) -> tuple[Array, Array]:
        """The time into the step at which it fires, and `swept` up to then."""
        curve = self.quartic(rises)
        first = [curve[0][0] - self.model.threshold, *(coefficient[0] for coefficient in curve[1:])]
        slopes = own_slopes(first)
        root = implicit_root(first, slopes)
        correction = Step._miss(*lax.stop_gradient((self, curve, root))) / evaluate(slopes, root)
        root -= lax.stop_gradient(jnp.where(jnp.abs(correction) < 0.01, correction, 0.0))
        integral = [jnp.zeros(())] * 9
        for i, j in np.ndindex(5, 4 if len(self.start) > 1 else 0):
            integral[i + j + 1] += (j + 1) / (i + j + 1) * first[i] * curve[j + 1][1]
        return self.h * root, evaluate(integral, root)

    def _miss(self, curve: list[Array], root: Array) -> Array:
        """How far from the threshold a step of its own to `root` ends: the quartic's error."""
        delayed = jnp.stack([between(self.delayed, root * node) for node in NODES])
        short = Step(self.model, self.t, self.h * root, self.start, delayed)
        guess = jnp.stack([evaluate(curve, root * node) - self.start for node in NODES[1:]])
        return self.start[0] + short.improve(guess, jnp.zeros(()))[0][-1, 0] - self.model.threshold


def between(values: Array, fraction: Array) -> Array:
    """A step's cubic, from its values at the nodes."""
    return evaluate([values[0], *_mixed(_CUBIC, values[1:] - values[0])], fraction)


def first_slope(rises: Array, h: Array, lateness: Array) -> Array:
    """Of the first variable, at a time `lateness` into a step."""
    cubic = [jnp.zeros(()), *_mixed(_CUBIC, rises[:, 0])]
    return evaluate(own_slopes(cubic), lateness / h) / h


def node_slopes(values: Array) -> Array:
    """The slope of a step's cubic at each of its nodes, from the values there."""
    rises = values[1:] - values[0]
    return jnp.stack([_mixed(_CUBIC, rises)[0], *_mixed(_SLOPES, rises)])

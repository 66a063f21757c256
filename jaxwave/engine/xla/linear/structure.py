"""How the nodes' equations are solved together, chosen from the coupling's links.

Each structure solves `x - gain * heard(x) = b` for x of shape [channels, nodes], where `gain` is
[channels, channels, ports, nodes]. No solve raises: a failure gives NaN, and spoils one member.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array, lax

from jaxwave.engine.xla.linear import blocks
from jaxwave.engine.xla.linear.banded import Banded, reach_of
from jaxwave.media.couplings import Coupling

# Limits, in unknowns, for a band's reach and for a dense matrix.
_WIDEST_BAND, _LARGEST_DENSE = 16, 400
_KRYLOV_VECTORS, _RESTARTS = 20, 25


def of(coupling: Coupling, channels: int) -> "Banded | _Dense | _Sparse":
    return _kind(coupling, channels).of(coupling)


def working_numbers(coupling: Coupling, channels: int) -> int:
    kind, size = _kind(coupling, channels), coupling.nodes * channels
    if kind is Banded:
        return 24 * size * channels * reach_of(coupling)
    return 4 * size * (size if kind is _Dense else _KRYLOV_VECTORS)


def _kind(coupling: Coupling, channels: int) -> "type[Banded | _Dense | _Sparse]":
    reach = reach_of(coupling)
    if reach * channels <= _WIDEST_BAND and coupling.nodes > 4 * reach:
        return Banded
    return _Dense if coupling.nodes * channels <= _LARGEST_DENSE else _Sparse


class _Dense(eqx.Module):
    links: Array  # [ports, receivers, senders]

    @classmethod
    def of(cls, coupling: Coupling) -> "_Dense":
        empty = jnp.zeros((coupling.nodes, coupling.nodes))
        return cls(jnp.stack([empty.at[r, s].add(w) for s, r, w in coupling.ports()]))

    def factor(self, gain: Array) -> "_LU":
        size = len(gain) * gain.shape[-1]
        matrix = jnp.einsum("cdpn,pnm->cndm", gain, self.links, precision="highest")
        operator = lx.MatrixLinearOperator(np.eye(size) - matrix.reshape(size, size))
        return _LU(lx.LU().init(operator, {}))


class _LU(eqx.Module):
    state: object

    def solve(self, vector: Array) -> Array:
        return lx.LU().compute(self.state, vector.ravel(), {})[0].reshape(vector.shape)


class _Sparse(eqx.Module):
    coupling: Coupling
    outflow: Array
    gain: Array | None = None

    @classmethod
    def of(cls, coupling: Coupling) -> "_Sparse":
        return cls(coupling, coupling.outflow())

    def factor(self, gain: Array) -> "_Sparse":
        return _Sparse(self.coupling, self.outflow, gain.reshape(len(gain), -1, gain.shape[-1]))

    def solve(self, vector: Array) -> Array:
        def times(x: Array) -> Array:
            assert self.gain is not None
            heard = jax.tree.leaves([self.coupling.hear(row, self.outflow) for row in x])
            return x - blocks.apply(self.gain, jnp.stack(heard))

        return lax.custom_linear_solve(times, vector, _gmres, _gmres)


def _gmres(times: Callable[[Array], Array], vector: Array) -> Array:
    tolerance = float(jnp.finfo(vector.dtype).eps) ** 0.6
    solver = lx.GMRES(tolerance, tolerance, restart=_KRYLOV_VECTORS, max_steps=_RESTARTS)
    size = jnp.abs(vector).max()
    unit = vector / jnp.where(size > 0, size, 1.0)
    state = solver.init(lx.FunctionLinearOperator(times, jax.eval_shape(lambda: vector)), {})
    solution = solver.compute(state, unit, {})[0]
    solved = jnp.abs(times(solution) - unit).max() <= tolerance**0.5
    return jnp.where(size == 0, 0.0, jnp.where(solved, size * solution, jnp.nan))

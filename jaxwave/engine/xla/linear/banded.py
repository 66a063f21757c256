"""Lines and rings whose links are short, at a cost in proportion to the number of nodes."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.linear import blocks
from jaxwave.engine.xla.linear.tridiagonal import factor_tridiagonal
from jaxwave.media.couplings import Coupling, Graph, Stencil


def _offsets(senders: np.ndarray, receivers: np.ndarray, nodes: int) -> np.ndarray:
    """How far each link leads, the short way round."""
    return (receivers - senders + nodes // 2) % nodes - nodes // 2


def reach_of(coupling: Coupling) -> int:
    if isinstance(coupling, Graph):
        return coupling.nodes
    if isinstance(coupling, Stencil):
        return max(1, *(abs(offset) for offset, _ in coupling.bands()))
    senders, receivers, _ = coupling.links()
    return int(np.abs(_offsets(senders, receivers, coupling.nodes)).max(initial=1))


class Banded(eqx.Module):
    # [ports, 2 reach + 1, nodes]: entry (p, reach + k, n) is the link from node n - k to n.
    bands: Array
    # The nodes that send across the ends of a ring.
    edge: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, coupling: Coupling) -> Self:
        reach, nodes, bands, edge = reach_of(coupling), coupling.nodes, [], set()
        for senders, receivers, weights in coupling.ports():
            offsets = _offsets(senders, receivers, nodes)
            bands.append(
                jnp.zeros((2 * reach + 1, nodes)).at[reach + offsets, receivers].add(weights)
            )
            edge |= set(senders[offsets != receivers - senders].tolist())
        return cls(jnp.stack(bands), tuple(sorted(edge)))

    def factor(self, gain: Array) -> blocks.Factored:
        ports, width, nodes = self.bands.shape
        senders = np.arange(nodes) - (np.arange(width)[:, None] - width // 2)
        wraps = (senders < 0) | (senders >= nodes)
        rows = -jnp.asarray(sum(gain[:, :, p, None] * self.bands[p] for p in range(ports)))
        identity = np.eye(len(gain))[:, :, None, None] * (np.arange(width) == width // 2)[:, None]
        line = _Line.of(jnp.where(wraps, 0.0, rows) + identity)
        if not self.edge:
            return line
        # Woodbury's formula: the links across the ends fill only a few columns.
        columns = [
            jnp.where(wraps & (senders % nodes == node), rows[:, channel], 0.0).sum(axis=1)
            for channel in range(len(gain))
            for node in self.edge
        ]
        echoes = jax.vmap(line.solve, out_axes=1)(jnp.stack(columns))
        at_edge = echoes[:, :, np.array(self.edge)].swapaxes(1, 2).reshape(len(columns), -1)
        return _Ring(line, echoes, blocks.inverse(np.eye(len(columns)) + at_edge), self.edge)


class _Line(eqx.Module):
    """Groups of `reach` nodes touch only their neighbours, so their matrix is tridiagonal."""

    groups: blocks.Factored
    reach: int = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Array) -> Self:
        channels, _, width, nodes = rows.shape
        reach = width // 2
        if reach == 1:
            return cls(factor_tridiagonal(rows[:, :, 2], rows[:, :, 1], rows[:, :, 0]), 1)
        filler = np.zeros((channels, channels, width, -nodes % reach))
        filler[:, :, reach] = np.eye(channels)[:, :, None]
        rows = jnp.concatenate([rows, filler], axis=-1).reshape(*rows.shape[:3], -1, reach)
        rows = jnp.moveaxis(rows, -1, 2)
        receiver, sender = np.indices((reach, reach))

        def block(groups_back: int) -> Array:
            offset = receiver - sender + reach * groups_back
            taken = rows[:, :, receiver, np.clip(reach + offset, 0, width - 1)]
            taken = jnp.where((abs(offset) <= reach)[..., None], taken, 0.0)
            return taken.swapaxes(1, 2).reshape(channels * reach, channels * reach, -1)

        return cls(factor_tridiagonal(block(1), block(0), block(-1)), reach)

    def solve(self, vector: Array) -> Array:
        channels, nodes = vector.shape
        padded = jnp.pad(vector, [(0, 0), (0, -nodes % self.reach)])
        grouped = padded.reshape(channels, -1, self.reach).swapaxes(1, 2)
        solution = self.groups.solve(grouped.reshape(channels * self.reach, -1))
        return solution.reshape(grouped.shape).swapaxes(1, 2).reshape(channels, -1)[:, :nodes]


class _Ring(eqx.Module):
    line: _Line
    echoes: Array  # [channels, columns, nodes]
    closing: Array  # [columns, columns]
    edge: tuple[int, ...] = eqx.field(static=True)

    def solve(self, vector: Array) -> Array:
        opened = self.line.solve(vector)
        at_edge = jnp.stack([opened[:, node] for node in self.edge], axis=1).ravel()
        return opened - blocks.apply(self.echoes, blocks.apply(self.closing, at_edge)[:, None])

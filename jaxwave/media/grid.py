"""The cells of a sheet, and the rates at which neighbours exchange what diffuses."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Coupling, Links
from jaxwave.media.fields import Number, as_flag, option, size

# The ways to a cell's neighbours, in rows and columns. Ports 2k and 2k + 1 are opposite.
PORTS = ((0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (1, 1), (-1, 1), (1, -1))
SIDES = 4


class Grid(Coupling):
    """Node `row * columns + column` hears its neighbours apart. A sealed edge mirrors it."""

    rows: int = size(at_most=MAX_NODES)
    columns: int = size(at_most=MAX_NODES)
    joins_rows: bool = option(False, "whether the last row is next to the first", as_flag)
    joins_columns: bool = option(False, "whether the last column is next to the first", as_flag)
    corners: bool = option(False, "whether cells that meet at a corner are neighbours", as_flag)

    @property
    def nodes(self) -> int:  # type: ignore[override]
        return self.rows * self.columns

    @property
    def ways(self) -> tuple[tuple[int, int], ...]:
        return PORTS if self.corners else PORTS[:SIDES]

    def beside(self, values: Number, way: tuple[int, int], outside: str = "edge") -> Number:
        """Of a map: each cell's neighbour's value. With "constant", 0 beyond a sealed edge."""
        xp = np if isinstance(values, np.ndarray) else jnp
        for axis, (by, joined) in enumerate(
            zip(way, (self.joins_rows, self.joins_columns), strict=True)
        ):
            if by:
                widths = [(by < 0, by > 0) if k == axis else (0, 0) for k in range(2)]
                padded = xp.pad(values, np.array(widths, int), "wrap" if joined else outside)
                kept = slice(1, None) if by > 0 else slice(-1)
                values = padded[:, kept] if axis else padded[kept]
        return values

    def hear(self, emitted: Array, outflow: Array) -> tuple[Array, ...]:
        values = emitted.reshape(self.rows, self.columns)
        return tuple(self.beside(values, way).ravel() for way in self.ways)

    def gather(self, emitted: Array) -> Array:
        return jnp.stack(self.hear(emitted, emitted)).sum(axis=0)

    def outflow(self) -> Array:
        return jnp.zeros(self.nodes)

    def ports(self) -> list[Links]:
        own = np.arange(self.nodes)
        senders = (self.beside(own.reshape(self.rows, -1), way).ravel() for way in self.ways)
        return [Links(each, own, jnp.ones(self.nodes)) for each in senders]

    def links(self) -> Links:
        senders, receivers, weights = zip(*self.ports(), strict=True)
        return Links(np.concatenate(senders), np.concatenate(receivers), jnp.concatenate(weights))


class Conduction(NamedTuple):
    """A diffusion tensor in each cell, as maps. It is 0 outside the tissue."""

    xx: Array
    yy: Array
    # None if the fibres follow the axes.
    xy: Array | None


def exchange_rates(grid: Grid, tensor: Conduction) -> tuple[Array, Array]:
    """For cells of size 1: the rate to each neighbour, and the contact at each side, as [nodes, k].

    The rates are those of an energy that is summed over the quarters of the cells, each of which
    has one gradient from the two faces that it touches. So they are symmetric, conserve the total
    and never sharpen anything. Where one of the faces is a wall, the gradient across it is that
    which lets nothing through.
    """
    faces, contacts = {}, []
    for way in PORTS[:SIDES]:
        own = tensor.yy if way[0] else tensor.xx
        other = grid.beside(own, way, "constant")
        mean = (own + other) / 2
        contacts.append(_quotient(own, mean) * _quotient(other, mean))
        # Two half cells conduct in series.
        faces[way] = contacts[-1] * mean
    rates = faces if tensor.xy is None else _with_fibres(grid, tensor, faces)
    return _by_node(rates.values()), _by_node(contacts)


def _by_node(maps: Iterable[Array]) -> Array:
    return jnp.stack([each.ravel() for each in maps], axis=1)


def _with_fibres(
    grid: Grid, tensor: Conduction, faces: dict[tuple[int, int], Array]
) -> dict[tuple[int, int], Array]:
    assert tensor.xy is not None
    slant = _quotient(tensor.xy, _root(tensor.xx * tensor.yy))
    rates = {way: faces.get(way, jnp.zeros_like(slant)) for way in PORTS}

    def add(one: tuple[int, int], other: tuple[int, int], rate: Array) -> None:
        """To the link between two cells, given from the cell whose quarter it is."""
        for start, end in ((one, other), (other, one)):
            moved = grid.beside(rate, (-start[0], -start[1]), "constant")
            rates[end[0] - start[0], end[1] - start[1]] += moved

    for up, right in itertools.product((-1, 1), repeat=2):
        across, upward = faces[0, right], faces[up, 0]
        cross = up * right * slant * _root(across * upward) / 4
        add((0, 0), (0, right), cross - jnp.where(upward > 0, 0.0, slant**2 * across / 4))
        add((0, 0), (up, 0), cross - jnp.where(across > 0, 0.0, slant**2 * upward / 4))
        add((0, right), (up, 0), -cross)
    return rates


def _quotient(top: Array, bottom: Array) -> Array:
    # Below this, the square in its derivative would underflow.
    conducts = bottom > jnp.finfo(bottom.dtype).tiny ** 0.5
    return jnp.where(conducts, top / jnp.where(conducts, bottom, 1.0), 0.0)


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)

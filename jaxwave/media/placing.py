"""Where on a sheet a stimulus acts, in lengths."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.fields import REQUIRED, Number, is_traced, number_or_none, option, scalar
from jaxwave.media.grid import PORTS, Grid
from jaxwave.media.maps import Mask, blocks_on
from jaxwave.media.parameters import brief
from jaxwave.media.stimuli import Bump, Signal, Stimulus

EDGES = ("left", "right", "bottom", "top")
# In cells. Rounding must not decide about a centre that lies on a region's border.
_MARGIN = 1e-4


def _as_plain(name: str, value: object) -> Bump | Signal:
    if not isinstance(value, Bump | Signal):
        raise InputError(f"At needs a Bump or a signal, such as a PulseTrain, not {value!r:.60}.")
    return value


def _edge_or_none(name: str, value: object) -> str | None:
    if value is not None and not (isinstance(value, str) and value in EDGES):
        raise InputError(f"{name} must be one of {', '.join(EDGES)}, not {value!r:.60}.")
    return value


def _flags_or_none(name: str, value: object) -> Number:
    if value is None or is_traced(value):
        return None if value is None else jnp.asarray(value, float)
    return Mask("The mask of a stimulus", value).array.astype(float)


def _kept(name: str, value: object) -> object:
    return value


class At(Stimulus):
    """A bump or a signal at a place on a sheet, in lengths. The place is one of:

    - `x` and `y`: a point, or with `radius` a disc;
    - `edge`, "left", "right", "bottom" or "top": its cells, or with `depth` a strip;
    - `mask`: a map that is true where it acts.

    A signal drives the cells whose centres are there. A bump has its full height there, and its
    `width` is the length over which it falls away around it.

    For example: `jw.At(jw.PulseTrain(period=10, width=1), x=5, y=5, radius=1)`.
    """

    what: Bump | Signal = option(REQUIRED, "the bump or signal", _as_plain, static=False)
    x: Number = option(None, "of a point or a disc's centre", number_or_none, static=False)
    y: Number = option(None, "of a point or a disc's centre", number_or_none, static=False)
    radius: Number = scalar(0.0, "of a disc", at_least=0)
    edge: str | None = option(None, "left, right, bottom or top", _edge_or_none)
    depth: Number = scalar(0.0, "of a strip along the edge", at_least=0)
    mask: Number = option(None, "a map that is true where it acts", _flags_or_none, static=False)

    def __init__(self, what: object = REQUIRED, **place: object) -> None:
        super().__init__(what=what, **place)

    def check_shapes(self) -> None:
        kinds = [self.x is not None, self.edge is not None, self.mask is not None]
        if sum(kinds) != 1 or (self.x is None) != (self.y is None):
            raise InputError("At needs one place: x and y, or an edge, or a mask.")
        if self.x is None and _is_set(self.radius):
            raise InputError("radius needs x and y. A strip along an edge has a depth.")
        if self.edge is None and _is_set(self.depth):
            raise InputError("depth needs an edge. A disc has a radius.")
        if isinstance(self.what, Signal):
            if self.what.nodes.array.tolist() != [0]:
                raise InputError(f"At places the {self.what.title()}, so leave its nodes out.")
        elif _is_set(self.what.centre):
            raise InputError("At places the Bump, so leave its centre out.")
        elif self.mask is not None and _is_set(self.what.width):
            raise InputError("A Bump on a mask has no width.")

    def place(self) -> tuple[Number, ...]:
        return self.x, self.y, self.radius, self.depth, self.mask

    def described(self) -> str:
        if self.x is None:
            where = "on its mask" if self.edge is None else f"at the {self.edge} edge"
        else:
            where = f"at x = {brief(self.x)}, y = {brief(self.y)}"
        return f"The {self.what.title()} {'' if is_traced(self.place()) else where}".strip()


def _is_set(value: Number) -> bool:
    return not is_traced(value) and bool(value)


class Frame(NamedTuple):
    """A sheet's cells. Its answers are maps, in NumPy unless something is traced."""

    grid: Grid
    spacing: Number

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.rows, self.grid.columns

    def covered(self, at: At) -> Number:
        """The cells whose centres are in the place, and the one that holds a point."""
        if at.mask is not None:
            return blocks_on("The mask of a stimulus", at.mask, self.shape) > 0
        if at.edge is not None:
            inward = self._inward(at.edge)
            return (inward < 1) | (inward <= at.depth / self.spacing + _MARGIN)
        up, along = self._offsets(at)
        inside = up**2 + along**2 <= (at.radius / self.spacing + _MARGIN) ** 2
        return inside | (_holds(up, at.y / self.spacing) & _holds(along, at.x / self.spacing))

    def share(self, at: At, width: Number) -> Array:
        """Of a bump's height. A cell that the border crosses has a part, so it moves smoothly."""
        if at.mask is not None:
            return jnp.asarray(self.covered(at), float)
        if at.edge is not None:
            reach, distance = at.depth / self.spacing, jnp.asarray(self._inward(at.edge))
        else:
            square = sum(offset**2 for offset in self._offsets(at))
            reach = at.radius / self.spacing
            distance = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
        sharp = jnp.where(reach > 0, jnp.clip(reach - distance + 0.5, 0, 1), self.covered(at))
        beyond = jnp.maximum(distance - reach, 0) * self.spacing / jnp.where(width > 0, width, 1.0)
        return jnp.where(width > 0, jnp.exp(-0.5 * beyond**2), sharp)

    def still_covers(self, at: At, cells: Mask) -> Number:
        """Whether the place is within one of their own widths of `cells`, and they of it."""
        (rows, columns), then = cells.array.shape, cells.array
        now = self.covered(at).reshape(rows, self.grid.rows // rows, columns, -1).any(axis=(1, 3))
        return (self._grown(then) | ~now).all() & (self._grown(now) | ~then).all()

    def _grown(self, flags: Number) -> Number:
        return flags | (sum(self.grid.beside(flags, way) for way in PORTS) > 0)

    def _inward(self, edge: str) -> np.ndarray:
        row, column = np.indices(self.shape) + 0.5
        across = column, self.grid.columns - column, row, self.grid.rows - row
        return across[EDGES.index(edge)]

    def _offsets(self, at: At) -> list[Number]:
        """From the point to each row and to each column, in cells, by the shorter way round."""
        offsets, joins = [], (self.grid.joins_rows, self.grid.joins_columns)
        for count, joined, place in zip(self.shape, joins, (at.y, at.x), strict=True):
            offset = np.arange(count) + 0.5 - place / self.spacing
            offsets.append(offset - count * (offset / count).round() if joined else offset)
        return [offsets[0][:, None], offsets[1]]


def _holds(offsets: Number, place: Number) -> Number:
    """The row or column of a point. On a face it is the later one, if there is one."""
    count = offsets.size
    last = (np.arange(count) == count - 1).reshape(offsets.shape)
    within = (offsets > _MARGIN - 0.5) & (offsets <= _MARGIN + 0.5)
    within |= last & (abs(offsets + 0.5) <= _MARGIN)
    return within & (abs(place - count / 2) <= count / 2 + _MARGIN)


class LaidBump(Bump):
    """A bump as the engine takes it. Its width is a length, and a finer mesh can take it too."""

    at: At = option(REQUIRED, "", _kept, static=False)
    frame: Frame = option(REQUIRED, "", _kept, static=False)
    tissue: Mask | None = option(None, "", _kept)

    def profile(self, nodes: int, periodic: bool) -> Array:
        inside = True if self.tissue is None else self.tissue.on("mask", self.frame.shape)
        heights = self.height * self.frame.share(self.at, self.width) * inside
        side = math.isqrt(nodes // heights.size)
        return heights.repeat(side, axis=0).repeat(side, axis=1).ravel()


def in_lengths(stimulus: Stimulus, frame: Frame) -> Stimulus:
    """A plain bump is round about the cell that its centre names."""
    if not isinstance(stimulus, Bump) or type(stimulus).profile is not Bump.profile:
        return stimulus
    row = (stimulus.centre + 0.5) // frame.grid.columns
    x, y = stimulus.centre - row * frame.grid.columns + 0.5, row + 0.5
    bump = stimulus.replace_unchecked(centre=0.0, width=stimulus.width * frame.spacing)
    return At(bump, x=x * frame.spacing, y=y * frame.spacing)

"""A lattice's trials as one batch, each run only as long as its observed firings take."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxwave.infer.forward.parts import Firings
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.networks.territories import neighbours
from jaxwave.infer.search.slopes import Products
from jaxwave.media.lattice import Lattice

# A run first lasts this many times as long as its firings took at the point before.
_LEEWAY = 1.15
# It goes on by this share after a firing that is wanted.
_MARGIN = 1.03
# Products take so many directions at once, as far as they have no more than so many cells.
_DIRECTIONS, _CELLS = 8, 2**21


class Arrivals(NamedTuple):
    x: np.ndarray
    # In the order of the table.
    values: np.ndarray
    # For each run, a time just after its last value, and the first firings up to the last such.
    ends: np.ndarray
    fired: sparse.csr_array


# From a point, the last arrivals and a time to run until: the values and first firings, if it can.
Shortcut = Callable[[np.ndarray, Arrivals, float], tuple[np.ndarray, sparse.csr_array] | None]


def are_trials(predictor: Predictor) -> bool:
    """Whether it predicts firings at the nodes of one lattice."""
    part = predictor.parts[0] if len(predictor.parts) == 1 else None
    return (
        isinstance(part, Firings)
        and isinstance(part.family.model, Lattice)
        and part.place.dtype.kind != "f"
    )


class Trials:
    def __init__(self, predictor: Predictor) -> None:
        (part,) = predictor.parts
        assert isinstance(part, Firings) and isinstance(part.family.model, Lattice)
        self.predictor, self.part, self.model = predictor, part, part.family.model
        self.count = len(part.points)
        # For each row of the table.
        self.run, self.node = (np.asarray(rows)[predictor.order] for rows in (part.run, part.place))
        self._recent: list[Arrivals] = []
        self._last: Arrivals | None = None
        self._shortcut: Shortcut | None = None

    @functools.cached_property
    def joined(self) -> sparse.csr_array:
        return neighbours(self.model)

    @contextlib.contextmanager
    def taking(self, shortcut: Shortcut) -> Iterator[None]:
        """What it gives is not remembered afterwards."""
        self._shortcut = shortcut
        try:
            yield
        finally:
            self._shortcut, self._recent = None, []

    def at(self, x: np.ndarray) -> Arrivals:
        for known in self._recent:
            if np.array_equal(known.x, x):
                return known
        last, found = self._last, None
        if self._shortcut and last:
            found = self._shortcut(x, last, _LEEWAY * last.ends.max())
        values, first = found or self._one_by_one(x, last)
        ends = np.zeros(self.count)
        np.fmax.at(ends, self.run, _MARGIN * values)
        first.data[first.data > ends.max()] = 0
        first.eliminate_zeros()
        self._last = Arrivals(x.copy(), values, ends, first)
        self._recent = [self._last, *self._recent[:7]]
        return self._last

    def _one_by_one(
        self, x: np.ndarray, last: Arrivals | None
    ) -> tuple[np.ndarray, sparse.csr_array]:
        until = np.full(self.count, np.inf)
        if last and not self._lacking(last.values).any():
            until[:] = _LEEWAY * last.ends.max()
        values, first = map(np.array, firings(self.predictor.ending(until), x))
        again = self._lacking(values) & (until < np.inf)
        if again.any():
            later, longer = firings(self.predictor.ending(np.where(again, np.inf, 0.0)), x)
            values = np.where(again[self.run], later, values)
            first[again] = np.asarray(longer)[again]
        return values, sparse.csr_array(first)

    def _lacking(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.run, np.isnan(values), self.count) > 0

    def products(self, x: np.ndarray) -> Products:
        """The exact Jacobian at `x`. Rows with no value are 0."""
        arrivals = self.at(x)
        predictor, known = self.predictor.ending(arrivals.ends), ~np.isnan(arrivals.values)[:, None]
        most = int(np.clip(_CELLS // predictor.cells(), 1, _DIRECTIONS))

        def applied(product: Callable[..., Array], columns: np.ndarray) -> np.ndarray:
            count, width = columns.shape[1], most if columns.shape[1] > 1 else 1
            rows = np.pad(columns.T, [(0, -count % width), (0, 0)]).reshape(-1, width, len(columns))
            found = np.concatenate([product(predictor, x, batch) for batch in rows])[:count].T
            return np.nan_to_num(found, posinf=0.0, neginf=0.0)

        return Products(
            lambda moves: known * applied(_pushed, moves),
            lambda rows: applied(_pulled, known * rows),
            (len(known), len(x)),
        )


@jax.jit
def firings(predictor: Predictor, x: Array) -> tuple[Array, Array]:
    """The values, and each run's first firings: 0 for none, and just after 0 for one at 0."""
    values, first = predictor.with_first_firings(x)
    return values, jnp.nan_to_num(jnp.maximum(first, 1e-30)).astype(jnp.float32)


@jax.jit
def _pushed(predictor: Predictor, x: Array, moves: Array) -> Array:
    return jax.vmap(lambda move: jax.jvp(lambda x: predictor(x)[0], (x,), (move,))[1])(moves)


@jax.jit
def _pulled(predictor: Predictor, x: Array, rows: Array) -> Array:
    return jax.vmap(jax.vjp(lambda x: predictor(x)[0], x)[1])(rows)[0]

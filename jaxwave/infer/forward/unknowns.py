"""The free parameters of a fit, as one vector."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError, unknown
from jaxwave.limits import require_memory
from jaxwave.media.couplings import Coupling, Graph
from jaxwave.media.fields import Indices
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.paths import Path, resolve

# For each free parameter, a number or an array of its shape.
Named = dict[str, float | np.ndarray]
# The lowest and the highest value, each for all entries or for each. None is no limit.
_Ends = Sequence[ArrayLike | str | None]
Bounds = Mapping[str, _Ends]


class Block(NamedTuple):
    """One free parameter: its flat `entries` that are free, and their place in the vector."""

    name: str
    path: Path
    shape: tuple[int, ...]
    entries: Indices
    offset: int

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + len(self.entries))


class Placement(eqx.Module):
    blocks: tuple[Block, ...] = eqx.field(static=True)

    def put(self, model: Model, x: Array) -> Model:
        for block in self.blocks:
            value = jnp.ravel(block.path.get(model)).at[block.entries.array].set(x[block.span])
            model = block.path.put(model, value.reshape(block.shape))
        return model


class Unknowns:
    def __init__(self, model: Model, free: Sequence[str] | str, bounds: Bounds | None) -> None:
        names = [free] if isinstance(free, str) else free
        if not isinstance(names, Sequence) or not names:
            raise InputError("free must list the parameters to fit, as in ['weights'].")
        if bounds is None or (isinstance(bounds, Sequence) and not bounds):
            bounds = {}
        if not isinstance(bounds, Mapping):
            raise InputError(
                f"bounds must go by name, as in {{{names[0]!r}: (0, 1)}}, not {bounds!r:.60}."
            )
        for name in set(bounds) - set(names):
            raise unknown("free parameter", name, names, "the bounds")
        self.model, self.blocks = model, list[Block]()
        self.labels, self.symbols = list[str](), list[str]()
        parts = [self._add(name, bounds.get(name)) for name in names]
        start, self.lower, self.upper, self.bounded = map(np.concatenate, zip(*parts, strict=True))
        self.start = np.clip(start, self.lower, self.upper)
        self.placement = Placement(tuple(self.blocks))

    def _add(self, name: str, bounds: _Ends | None) -> tuple[np.ndarray, ...]:
        path = resolve(self.model, name, whole=True)
        spec, value = path.spec, np.asarray(path.get(self.model), float)
        if spec.static or spec.whole:
            raise InputError(f"{name} is a whole number or a size, so it cannot be fitted.")
        if not np.isfinite(value).all():
            raise InputError(f"Give {name} a finite value to start from.")
        for other in self.blocks:
            if other.path.overlaps(path):
                raise InputError(f"The free parameters {other.name!r} and {name!r} overlap.")
        owner = path._replace(steps=path.steps[:-1], entry=()).get(self.model)
        # A zero in a graph's matrix is no link, and has no length or delay either.
        graph = owner.coupling() if spec.yields and isinstance(owner, Lattice) else owner
        entries = np.arange(value.size)
        if isinstance(graph, Graph) and value.ndim:
            weights = np.asarray(graph.weights)[path.entry]
            entries = np.flatnonzero(weights if spec.yields else value)
        if not entries.size:
            raise InputError(f"{name} has no links to fit: every weight is 0.")
        self.blocks.append(Block(name, path, value.shape, Indices(name, entries), len(self.labels)))
        indices = zip(*np.unravel_index(entries, value.shape), strict=True) if value.ndim else [()]
        labels = [".".join([name, *map(str, index)]) for index in indices]
        self.labels += labels
        kernel = spec.shape == "kernel" and value.ndim == 1
        self.symbols += [f"w{k + 1}" for k in entries] if kernel else labels

        low = next((b for b in (spec.above, spec.at_least) if b is not None), -np.inf)
        if isinstance(owner, Coupling) and (value >= 0).all():
            low = 0.0
        if spec.above is not None:
            low += 1e-9 * np.abs(value).max()
        start = value.ravel()[entries]
        lower = np.full_like(start, low)
        upper = np.full_like(start, np.inf if spec.at_most is None else spec.at_most)
        if bounds is not None:
            given = _as_bounds(name, bounds, value.shape)[:, entries]
            lower, upper = np.maximum(lower, given[0]), np.minimum(upper, given[1])
            if not (lower < upper).all():
                raise InputError(f"The bounds of {name} leave it no room within its own range.")
        return start, lower, upper, np.full(len(start), bounds is not None)

    def scales(self, x: np.ndarray) -> np.ndarray:
        """A typical size for each entry: that of its parameter, or failing that of the start."""
        scales = np.ones_like(x)
        for block in self.blocks:
            size, first = (np.abs(values[block.span]).mean() for values in (x, self.start))
            scales[block.span] = max(size, 1e-3 * first) or 1.0
        return scales

    def removable(self) -> np.ndarray:
        """The entries of arrays that may be 0."""
        arrays = np.concatenate([[bool(b.shape)] * len(b.entries) for b in self.blocks])
        return arrays & (self.lower <= 0) & (self.upper >= 0)

    def named(self, vector: np.ndarray, fill: float = 0.0) -> Named:
        """Each parameter's part of `vector`, in its own shape."""
        named: Named = {}
        for block in self.blocks:
            value = np.full(block.shape, fill)
            value.flat[block.entries.array] = vector[block.span]
            named[block.name] = value if value.ndim else float(value)
        return named

    def vector(self, model: Model) -> np.ndarray:
        parts = (np.ravel(block.path.get(model))[block.entries.array] for block in self.blocks)
        return np.clip(np.concatenate(list(parts)), self.lower, self.upper)

    def differences(self) -> np.ndarray:
        """A row for each pair of neighbouring entries along a parameter's first axis."""
        rows = []
        for block in self.blocks:
            stride, where = int(np.prod(block.shape[1:])), block.entries.array.tolist()
            index = {entry: block.offset + k for k, entry in enumerate(where)}
            rows += [(index[e], index[e + stride]) for e in where if e + stride in index]
        require_memory(24 * len(rows) * len(self.start), "smoothness", "Use fewer unknowns.")
        matrix = np.zeros((len(rows), len(self.start)))
        for row, pair in zip(matrix, rows, strict=True):
            row[list(pair)] = -1, 1
        return matrix


def _as_bounds(name: str, bounds: _Ends, shape: tuple[int, ...]) -> np.ndarray:
    try:
        low, high = bounds
        pair = (-np.inf if low is None else low, np.inf if high is None else high)
        return np.stack([np.broadcast_to(np.asarray(end, float), shape).ravel() for end in pair])
    except (TypeError, ValueError):
        raise InputError(
            f"The bounds of {name} must be (lowest, highest), not {bounds!r:.60}."
        ) from None

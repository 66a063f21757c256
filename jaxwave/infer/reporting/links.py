"""A fit's estimates by parameter and by link, and which of them the data fix."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxwave.infer.recordings.places import node_names
from jaxwave.media.couplings import Coupling
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.paths import Path, locate
from jaxwave.media.sheet import Sheet

# The data do not fix an entry whose standard error is more than this share of its size.
LOOSE = 0.5

_COLUMNS = {"estimate": "", "stderr": "_stderr", "2.5 %": "_low", "97.5 %": "_high"}


class Group(NamedTuple):
    """The free entries of one parameter, however many names in `free` picked them."""

    name: str
    path: Path
    # Their rows of `Fit.parameters`, and their flat places in the parameter.
    rows: pd.DataFrame
    entries: np.ndarray
    # The median size of the parameter's entries that are not 0.
    typical: float

    @property
    def looseness(self) -> np.ndarray:
        """Each standard error over its estimate, or over the typical one if that is larger."""
        sizes = np.maximum(self.rows.estimate.abs(), self.typical)
        return (self.rows.stderr / sizes).where(self.rows.stderr != 0, 0.0).to_numpy()


def groups_of(model: Model, parameters: pd.DataFrame, free: Collection[str]) -> list[Group]:
    paths = {name: locate(model, name, whole=True) for name in free}
    members: dict[tuple[str | int, ...], list[tuple[str, int, tuple[int, ...]]]] = {}
    for row, label in enumerate(parameters.parameter):
        name, index = label, tuple[int, ...]()
        while name not in paths:
            name, last = name.rsplit(".", 1)
            index = (int(last), *index)
        members.setdefault(paths[name].steps, []).append((name, row, paths[name].entry + index))
    groups = []
    for found in members.values():
        (name, *_), rows, indices = zip(*found, strict=True)
        path = paths[name]._replace(entry=())
        axes = np.array(indices, int).T if path.shape else np.zeros((1, 1), int)
        entries = np.ravel_multi_index(tuple(axes), path.shape or 1)
        sizes = np.abs(np.asarray(path.get(model)))
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
        stem = name.rsplit(".", len(paths[name].entry))[0]
        groups.append(Group(stem, path, parameters.iloc[list(rows)], entries, typical))
    return groups


def link_table(model: Model, groups: list[Group]) -> pd.DataFrame | None:
    """A row for each link that has a free entry. Its index is the link's place in `links()`."""
    parts = [_estimates(group, *found) for group in groups if (found := links_set_by(model, group))]
    if not parts:
        return None
    assert isinstance(model, Lattice)
    coupling, table = model.coupling(), pd.concat(parts, axis=1).sort_index()
    senders, receivers, _ = coupling.links()
    ends = {"sender": senders[table.index], "receiver": receivers[table.index]}
    if (names := node_names(model)) is not None:
        ends |= {f"{end}_name": np.array(names)[nodes] for end, nodes in ends.items()}
    return pd.concat([pd.DataFrame(ends, table.index), table], axis=1)


def _estimates(group: Group, links: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
    values = {group.name + end: group.rows[key].to_numpy()[rows] for key, end in _COLUMNS.items()}
    looseness = group.looseness[rows]
    fixed = pd.arrays.BooleanArray(looseness <= LOOSE, np.isnan(looseness))
    return pd.DataFrame(values | {f"{group.name}_fixed": fixed}, links)


def links_set_by(model: Model, group: Group) -> tuple[np.ndarray, np.ndarray] | None:
    """Links whose weight or delay is free, and for each its row of the group.

    None unless each entry belongs to one pair of nodes, as a kernel's or a node's own does not.
    """
    path = group.path
    if not isinstance(model, Lattice) or isinstance(model, Sheet) or not path.shape:
        return None
    rng = np.random.default_rng(0)
    # Off the estimate, where entries may be equal or have no derivative.
    value = np.broadcast_to(path.get(model), path.shape)
    value = np.where(value == 0, group.typical or 1.0, value) * rng.uniform(0.9, 1, path.shape)

    def values_at(read: Callable[[Coupling], Array | None], x: Array) -> Array:
        return jnp.asarray(read(path.put(model, x).coupling()))

    for read in (_weights, Coupling.link_delays):
        if read(model.coupling()) is None:
            continue
        entries = _sources(partial(values_at, read), value, rng)
        row_of = np.full(value.size + 1, -1)
        row_of[group.entries] = np.arange(len(group.entries))
        links = np.flatnonzero(row_of[entries] >= 0)
        if read is Coupling.link_delays:
            # A matrix has a length even where there is no link.
            links = links[np.asarray(_weights(model.coupling()))[links] != 0]
        if len(links):
            rows = row_of[entries[links]]
            return (links, rows) if _in_pairs(model.coupling(), links, rows) else None
    return None


def _weights(coupling: Coupling) -> Array | None:
    return coupling.links().weights


def _sources(
    values_of: Callable[[Array], Array], point: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each value the one flat entry of `point` that it depends on, or else -1."""
    x, count = jnp.asarray(point), point.size
    values = np.asarray(values_of(x))
    # Dividing by the largest entry, or by the sum, makes each value depend on others too.
    if values.size == count > 1:
        ratios = values / point.ravel()
        if ratios[0] and np.allclose(ratios, ratios[0], rtol=1e-5, atol=0):
            return np.arange(count)
    # A value that depends on one entry changes in proportion to that entry's tangent.
    marks = rng.uniform(1, 2, count)
    plain, numbered, marked = (
        np.asarray(jax.jvp(values_of, (x,), (jnp.asarray(tangent.reshape(x.shape), x.dtype),))[1])
        for tangent in (np.ones(count), np.arange(count), marks)
    )
    with np.errstate(all="ignore"):
        entries = np.nan_to_num(np.rint(numbered / plain)).clip(0, count - 1).astype(int)
        return np.where(np.isclose(marked / plain, marks[entries], rtol=1e-5), entries, -1)


def _in_pairs(coupling: Coupling, links: np.ndarray, rows: np.ndarray) -> bool:
    ends = np.sort([end[links] for end in coupling.links()[:2]], axis=0)
    return np.unique(np.vstack([ends, rows]), axis=1).shape[1] == len(np.unique(rows))

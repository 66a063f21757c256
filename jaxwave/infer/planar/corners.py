"""The cells of a sheet between which a place lies."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.media.sheet import Sheet


def corners(
    sheet: Sheet, cells: np.ndarray | Array
) -> tuple[np.ndarray | Array, np.ndarray | Array]:
    """The four nodes about each x and y, which are in cells, and their weights: [places, 4].

    The weights add up to 1, or to 0 where none of the four is tissue.
    """
    xp, grid = np if isinstance(cells, np.ndarray) else jnp, sheet.coupling()
    axes = (
        (cells[:, 1], grid.rows, grid.joins_rows),
        (cells[:, 0], grid.columns, grid.joins_columns),
    )
    indices, shares = [], []
    for place, count, joined in axes:
        both = xp.floor(place - 0.5).astype(int)[:, None] + np.arange(2)
        shares.append(1 - abs(place[:, None] - 0.5 - both))
        indices.append(both % count if joined else both.clip(0, count - 1))
    nodes = (indices[0][:, :, None] * grid.columns + indices[1][:, None]).reshape(-1, 4)
    weights = (shares[0][:, :, None] * shares[1][:, None]).reshape(-1, 4)
    # Rounding must not bring in the neighbours of a place at a cell's very centre.
    weights = xp.where(xp.asarray(sheet.tissue().ravel())[nodes] & (weights > 1e-9), weights, 0.0)
    total = weights.sum(axis=1, keepdims=True)
    return nodes, weights / xp.where(total > 0, total, 1.0)

"""The names of a model's nodes, as a fit's tables show them."""

import numpy as np
import pandas as pd

from jaxwave.infer.forward.unknowns import Block, Unknowns
from jaxwave.infer.recordings.places import node_names
from jaxwave.media.couplings import EdgeList, Graph
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model


def with_node_names(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    if (names := node_names(model)) is not None and "node" in table:
        table = table.copy()
        table.insert(list(table).index("node") + 1, "node_name", np.array(names)[table.node])
    return table


def entry_names(unknowns: Unknowns) -> list[str]:
    """For each unknown its link or its node, or "" if that has no name."""
    if (names := node_names(unknowns.model)) is None:
        return [""] * len(unknowns.labels)
    return [name for block in unknowns.blocks for name in _of_block(unknowns.model, block, names)]


def _of_block(model: Model, block: Block, names: tuple[str, ...]) -> list[str]:
    path, entries = block.path, block.entries.array
    whole = path._replace(entry=())
    shape, owner = np.shape(whole.get(model)), whole._replace(steps=path.steps[:-1]).get(model)
    # A name such as weights.2.0 picks from the whole array.
    flat = np.arange(int(np.prod(shape))).reshape(shape)[path.entry].ravel()[entries]
    if path.spec.yields and isinstance(owner, Lattice):
        # A model's lengths are those of its coupling's links.
        owner = owner.coupling()
    if shape and isinstance(owner, Graph | EdgeList):
        links = owner.links()
        return [f"{names[links.senders[k]]} -> {names[links.receivers[k]]}" for k in flat]
    per_node = path.spec.per_node and shape == (len(names),)
    return [names[k] if per_node else "" for k in flat]

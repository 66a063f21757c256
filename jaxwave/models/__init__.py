"""The built-in models, by name."""

from typing import Any

from jaxwave.errors import unknown
from jaxwave.media.lattice import Lattice
from jaxwave.models.fhn_chain import FHNChain
from jaxwave.models.fhn_ring import FHNNetwork, FHNRing

MODELS: dict[str, type[Lattice]] = {kind.name: kind for kind in (FHNRing, FHNNetwork, FHNChain)}


def model_class(name: str) -> type[Lattice]:
    if not isinstance(name, str) or name not in MODELS:
        raise unknown("model", name, MODELS)
    return MODELS[name]


def model(name: str, /, **parameters: Any) -> Lattice:
    """The built-in model called `name`, with its defaults for the parameters not given."""
    return model_class(name)(**parameters)

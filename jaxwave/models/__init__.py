"""The built-in models, by name."""

from typing import Any

from jaxwave.errors import unknown
from jaxwave.media.model import Model
from jaxwave.models.adex_neuron import AdExNeuron, PWLAdExNeuron
from jaxwave.models.ei_chain import EIChain
from jaxwave.models.ei_chain.sigmoid import EISigmoid
from jaxwave.models.fhn_chain import FHNChain
from jaxwave.models.fhn_network import FHNNetwork
from jaxwave.models.fhn_ring import FHNDelay, FHNRing
from jaxwave.models.loading import load_model_class, names_a_file
from jaxwave.models.pwl_adex import McKean, PWLAdEx
from jaxwave.models.transmission_line import TransmissionLine

MODELS: dict[str, type[Model]] = {
    kind.name: kind
    for kind in (
        FHNRing,
        FHNNetwork,
        FHNDelay,
        FHNChain,
        PWLAdEx,
        McKean,
        AdExNeuron,
        PWLAdExNeuron,
        TransmissionLine,
        EIChain,
        EISigmoid,
    )
}


def model_class(name: str) -> type[Model]:
    if isinstance(name, str) and names_a_file(name):
        return load_model_class(name)
    if not isinstance(name, str) or name not in MODELS:
        raise unknown("model", name, MODELS)
    return MODELS[name]


def model(name: str, /, **parameters: Any) -> Model:
    """A built-in model, or the class `path/to/file.py:Name`, with defaults where none is given."""
    return model_class(name)(**parameters)

"""The built-in models, by name. Each loads on first use, since some bring SciPy with them."""

import importlib
from collections.abc import Iterator, Mapping

from jaxwave.errors import unknown
from jaxwave.media.model import Model
from jaxwave.models.loading import cell_file_in, load_model_class, names_a_file

_HOMES = {
    "fhn-ring": ("fhn_ring", "FHNRing"),
    "fhn-network": ("fhn_network", "FHNNetwork"),
    "fhn-delay": ("fhn_ring", "FHNDelay"),
    "fhn-chain": ("fhn_chain", "FHNChain"),
    "pwl-adex": ("pwl_adex", "PWLAdEx"),
    "mckean": ("pwl_adex", "McKean"),
    "barkley": ("barkley", "Barkley"),
    "adex-neuron": ("adex_neuron", "AdExNeuron"),
    "pwl-adex-neuron": ("adex_neuron", "PWLAdExNeuron"),
    "transmission-line": ("transmission_line", "TransmissionLine"),
    "ei-chain": ("ei_chain", "EIChain"),
    "ei-sigmoid": ("ei_chain.sigmoid", "EISigmoid"),
}


class _Catalogue(Mapping[str, type[Model]]):
    def __getitem__(self, name: str) -> type[Model]:
        home, kind = _HOMES[name]
        return getattr(importlib.import_module(f"{__name__}.{home}"), kind)

    def __iter__(self) -> Iterator[str]:
        return iter(_HOMES)

    def __len__(self) -> int:
        return len(_HOMES)


MODELS = _Catalogue()


def __getattr__(attribute: str) -> type[Model]:
    for name, (_, kind) in _HOMES.items():
        if kind == attribute:
            return MODELS[name]
    raise AttributeError(f"module {__name__!r} has no attribute {attribute!r}")


def model_class(name: str) -> type[Model]:
    if isinstance(name, str) and names_a_file(name):
        return load_model_class(name)
    if isinstance(name, str) and (found := cell_file_in(name)):
        from jaxwave.models.cell_file.loading import load_cell_class

        return load_cell_class(*found)
    if not isinstance(name, str) or name not in MODELS:
        raise unknown("model", name, MODELS)
    return MODELS[name]


def model(name: str, /, **parameters: object) -> Model:
    """Make a model by its name.

    Args:
        name: a built-in model, such as "fhn-ring"; `jaxwave models` lists them. Or your own class,
            as "path/to/file.py:Name". Or a CellML or Myokit file with what to make of its cell, as
            "file.cellml:cable", "file.cellml:sheet" or "file.mmt:cell".
        **parameters: values in place of the defaults. `jaxwave models NAME` lists them.

    Returns:
        The model, for `measure`, `simulate`, `sweep`, `find_waves` or `fit`.
    """
    return model_class(name)(**parameters)

"""Travelling waves in excitable media, in JAX.

Each public name loads on first use, so that `jaxwave --help` does not wait for JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from jaxwave.version import __version__

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "errors": ["InputError", "NativeUnavailableError", "NotConvergedError"],
    "files.arrays": ["read_array"],
    "files.signals": ["read_stimulus"],
    "infer.fit": ["fit"],
    "infer.spikes": ["speeds"],
    "media.cable": ["Cable"],
    "media.couplings": ["Chain", "EdgeList", "Graph", "Kernel", "Ring"],
    "media.delay": ["Delay"],
    "media.events": ["EventLine"],
    "media.fields": ["parameter"],
    "media.lattice": ["Lattice"],
    "media.placing": ["At"],
    "media.sheet": ["Sheet"],
    "media.status": ["Status"],
    "media.stimuli": ["Bump", "Chirp", "Constant", "Noise", "PulseTrain", "Recorded", "Sine"],
    "media.tensors": ["Fibres", "Tensor"],
    "models": [
        "AdExNeuron",
        "EIChain",
        "EISigmoid",
        "FHNChain",
        "FHNDelay",
        "FHNNetwork",
        "FHNRing",
        "McKean",
        "Barkley",
        "PWLAdEx",
        "PWLAdExNeuron",
        "TransmissionLine",
        "model",
    ],
    "observe.declared": ["outputs"],
    "plots": ["plot"],
    "runs.backend": ["backend_for"],
    "runs.measure": ["measure"],
    "runs.simulate": ["simulate"],
    "sweeps.hosts.listing": ["devices"],
    "sweeps.points.samples": ["sobol"],
    "sweeps.sweep": ["sweep"],
    "waves.branch": ["follow"],
    "waves.find": ["find_waves"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from jaxwave.errors import InputError, NativeUnavailableError, NotConvergedError
    from jaxwave.files.arrays import read_array
    from jaxwave.files.signals import read_stimulus
    from jaxwave.infer.fit import fit
    from jaxwave.infer.spikes import speeds
    from jaxwave.media.cable import Cable
    from jaxwave.media.couplings import Chain, EdgeList, Graph, Kernel, Ring
    from jaxwave.media.delay import Delay
    from jaxwave.media.events import EventLine
    from jaxwave.media.fields import parameter
    from jaxwave.media.lattice import Lattice
    from jaxwave.media.placing import At
    from jaxwave.media.sheet import Sheet
    from jaxwave.media.status import Status
    from jaxwave.media.stimuli import Bump, Chirp, Constant, Noise, PulseTrain, Recorded, Sine
    from jaxwave.media.tensors import Fibres, Tensor
    from jaxwave.models import model
    from jaxwave.models.adex_neuron import AdExNeuron, PWLAdExNeuron
    from jaxwave.models.barkley import Barkley
    from jaxwave.models.ei_chain import EIChain
    from jaxwave.models.ei_chain.sigmoid import EISigmoid
    from jaxwave.models.fhn_chain import FHNChain
    from jaxwave.models.fhn_network import FHNNetwork
    from jaxwave.models.fhn_ring import FHNDelay, FHNRing
    from jaxwave.models.pwl_adex import McKean, PWLAdEx
    from jaxwave.models.transmission_line import TransmissionLine
    from jaxwave.observe.declared import outputs
    from jaxwave.plots import plot
    from jaxwave.runs.backend import backend_for
    from jaxwave.runs.measure import measure
    from jaxwave.runs.simulate import simulate
    from jaxwave.sweeps.hosts.listing import devices
    from jaxwave.sweeps.points.samples import sobol
    from jaxwave.sweeps.sweep import sweep
    from jaxwave.waves.branch import follow
    from jaxwave.waves.find import find_waves


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxwave.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxwave' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""From firing times and samples to a model's outputs."""

from jaxwave.media.couplings import Stencil
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Readout
from jaxwave.observe.arrivals import Passage, Spread
from jaxwave.observe.circulation import Circulation


def readout_of(model: Model) -> Readout:
    """The model's own readout, or else the usual one for a ring, a line or a graph."""
    own = model.readout()
    if own is not None:
        return own
    if not isinstance(model, Lattice):
        return Passage()
    coupling = model.coupling()
    if coupling.periodic:
        return Circulation(model.threshold)
    if isinstance(coupling, Stencil):
        return Passage()
    driven = {node for signal in model.signals() for node in signal.nodes.array.tolist()}
    return Spread(tuple(sorted(driven)))

"""From firing times and samples to a model's outputs."""

from jaxwave.media.cable import Cable
from jaxwave.media.couplings import Lone, Stencil
from jaxwave.media.delay import Delay
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Readout
from jaxwave.media.sheet import Sheet
from jaxwave.observe.arrivals import Passage, Spread
from jaxwave.observe.beats import Beats
from jaxwave.observe.circulation import Circulation
from jaxwave.observe.declared import marked_methods
from jaxwave.observe.front import LeadingWave
from jaxwave.observe.own import WithOwn
from jaxwave.observe.pacing import is_paced
from jaxwave.observe.recurrence import Recurrence
from jaxwave.observe.sheets import SheetWaves
from jaxwave.observe.spikes import Spikes


def readout_of(model: Model) -> Readout:
    """With the outputs that the model adds, if it marks any method by `outputs`."""
    methods, usual = marked_methods(model), _usual_readout(model)
    return WithOwn.of(model, usual, methods) if methods else usual


def _usual_readout(model: Model) -> Readout:
    """The model's own readout, or else the usual one for its kind and geometry."""
    own = model.readout()
    if own is not None:
        return own
    if isinstance(model, Delay):
        return Recurrence(model.delay_array().max(), model.end_time(), model.threshold)
    if not isinstance(model, Lattice):
        return Passage()
    if isinstance(model, Sheet):
        return SheetWaves(model)
    if isinstance(model, Cable):
        wave = LeadingWave(model.spacing(), model.end_time(), model.ceiling(), model.periodic)
        return Beats.of(model, wave) if is_paced(model) else wave
    coupling = model.coupling()
    if isinstance(coupling, Lone):
        spikes = Spikes(model.end_time(), gives_period="period" not in model.specs())
        return Beats.of(model, spikes) if is_paced(model) else spikes
    if coupling.periodic:
        return Circulation(model.threshold, model.end_time(), model.resets)
    driven = {node for signal in model.signals() for node in signal.nodes.array.tolist()}
    if isinstance(coupling, Stencil):
        return Passage(tuple(offset for offset, _ in coupling.bands()), tuple(sorted(driven)))
    return Spread(tuple(sorted(driven)))

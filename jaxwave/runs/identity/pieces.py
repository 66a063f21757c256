"""The pieces of a run that a model and its solver decide, as the engine's own functions give them.

Each takes its times and states from `any_value`, a traced number, so it stands for all of them.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.settings import Settings
from jaxwave.media.couplings import Coupling, Stencil
from jaxwave.media.delay import Delay
from jaxwave.media.events import EventLine
from jaxwave.media.grid import Grid
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Sampling
from jaxwave.observe import readout_of
from jaxwave.observe.own import WithOwn
from jaxwave.runs.identity.watch import Watch

Pieces = dict[str, Callable[[], object]]

# Stores keep values of these, to know a model again after an upgrade. What they return must stay.
EQUATIONS = ("start", "rates", "threshold", "reset", "delays", "response")


def pieces_of(model: Model, settings: Settings, any_value: Array) -> Pieces:
    def run(plan: Plan) -> object:
        return settings.with_room(0).run(model, plan, any_value.astype(int))

    def outputs() -> object:
        readout = readout_of(model)
        described = readout, readout.plan(), readout.meanings, readout.realizations
        if isinstance(readout, WithOwn) and not Watch(type(readout.usual)).foreign:
            # A stand-in for the run spares tracing a whole loop.
            parts = readout.usual, readout.asked, readout.on_any_run(any_value, set())
            return parts, readout.plan(), readout.usual.meanings, readout.realizations
        if not Watch(type(readout)).foreign:
            return described
        record = settings.with_room(0).run(model, readout.plan(), any_value.astype(int))
        values = readout.read(record)
        repeated = jax.tree.map(lambda x: jnp.stack([x] * 2), values)
        return described, values, readout.combine(repeated)

    pieces: Pieces = {
        "variables": lambda: tuple(model.variables),
        "step and limits": lambda: settings.outlook(model),
        "outputs": outputs,
    }
    if isinstance(model, Lattice):
        # A whole loop is slow to trace, and only a solver of the user's own needs it.
        own = {"run": lambda: run(Plan(1))} if Watch(settings).foreign else {}
        return pieces | own | _of_lattice(model, any_value)
    if isinstance(model, Delay):
        return pieces | _of_delay(model, any_value)
    assert isinstance(model, EventLine)
    pieces["run"] = lambda: run(Plan(1))
    if model.has_traces:
        sampling = Sampling(any_value, any_value, 2, (0,), len(model.variables))
        pieces["traces"] = lambda: run(Plan(1, sampling))
    return pieces | _of_line(model, any_value)


def _of_lattice(model: Lattice, t: Array) -> Pieces:
    # A first answer does not wait for the loops of other kinds to load.
    from jaxwave.engine.xla.lattice.system import System

    system = functools.cache(lambda: System.of(model, t.astype(int)))

    def state(share: Array) -> Array:
        return _near(jnp.stack(system().initial), share)

    def bands() -> object:
        coupling = system().coupling
        if not isinstance(coupling, Stencil):
            return None
        senders = [t + k for k in range(1, 1 + len(coupling.bands()))]
        return coupling.periodic, coupling.bands(), coupling.hear_alike(t, senders, -t)

    def links() -> object:
        coupling = system().coupling
        if isinstance(coupling, Grid):
            return coupling.parameters()
        delays = Coupling.link_delays(coupling)
        past = (
            () if delays is None else (delays, system().unbumped, system().emitted(tuple(state(t))))
        )
        return coupling.links(), coupling.ports(), *past

    return {
        "start": lambda: system().initial,
        "rates": lambda: system().field(t * system().end, t * system().end / 2, state(t)),
        "threshold": lambda: model.threshold,
        "reset": lambda: system().after_firing(tuple(state(t)), t > 0) if model.resets else (),
        "edges": lambda: (system().next_stop(t), system().drive.driven()),
        "step control": lambda: model.step_factor(tuple(state(t)), tuple(state(-t))),
        "links": links,
        "bands": bands,
    }


def _of_delay(model: Delay, t: Array) -> Pieces:
    from jaxwave.engine.xla.delay.equation import Equation, drive_of

    def rates() -> Array:
        delayed = jnp.stack([model.at_start()] * model.delay_array().size)
        equation = Equation.of(model, t.astype(int), has_edges=False)
        return equation.rates(t * model.end_time(), _near(model.at_start(), t), _near(delayed, -t))

    return {
        "start": lambda: (model.at_start(), model.before_start(-t * model.delay_array().ravel())),
        "rates": rates,
        "threshold": lambda: model.threshold,
        "delays": model.delay_array,
        "edges": lambda: (model.jump_array(), drive_of(model, 0).next_edge(t, model.end_time())),
    }


def _of_line(model: EventLine, t: Array) -> Pieces:
    def response() -> Array:
        local = {name: value[-1] for name, value in model.node_parameters().items()}
        return model.replace_unchecked(**local).responder()(list(model.imposed() + t)).crossings

    def open_launch() -> object:
        times = _near(model.imposed()[:, 0], t)
        return model.launched_at(times).imposed() if model.launch_is_open else None

    return {
        "start": model.imposed,
        "response": response,
        "launch": open_launch,
        "time scale": model.time_scale,
    }


def _near(values: Array, share: Array) -> Array:
    """Each entry moved in a way of its own."""
    moves = jnp.sin(1.0 + jnp.arange(math.prod(values.shape))).reshape(values.shape)
    return values + share * moves * (1 + jnp.abs(values) / 4)

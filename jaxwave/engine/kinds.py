"""The settings for a model of any kind. What follows from its kind, they know."""

import dataclasses

from jaxwave.engine.settings import BACKENDS, Choices, Settings
from jaxwave.errors import unknown
from jaxwave.media.delay import Delay
from jaxwave.media.events import EventLine
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model


def settings_for(model: Model, choices: Choices | None = None) -> Settings:
    """Check the user's choices, and fill in the defaults."""
    choices = Choices() if choices is None else choices
    if choices.backend not in BACKENDS:
        raise unknown("backend", choices.backend, BACKENDS)
    return dataclasses.replace(_of_its_kind(model, choices), backend=choices.backend)


def _of_its_kind(model: Model, choices: Choices) -> Settings:
    # A first answer does not wait for the loops of other kinds to load.
    if isinstance(model, EventLine):
        from jaxwave.engine.xla.events import Exact

        return Exact.of(model, choices)
    if isinstance(model, Delay):
        from jaxwave.engine.xla.delay.collocation import Collocation

        return Collocation.of(model, choices)
    from jaxwave.engine.xla.lattice.stepping import Stepping, has_delays

    assert isinstance(model, Lattice)
    if has_delays(model):
        from jaxwave.engine.xla.links.stepping import DelayedStepping

        return DelayedStepping.of(model, choices)
    return Stepping.of(model, choices)

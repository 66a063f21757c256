"""The settings for a model of any kind. What follows from its kind, they know."""

from typing import Any

from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.delay.collocation import Collocation
from jaxwave.engine.xla.events import Exact
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.media.delay import Delay
from jaxwave.media.events import EventLine
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model


def settings_for(model: Model, **choices: Any) -> Settings:
    """Check the user's `solver`, `dt`, `rtol`, `atol` and `max_steps`, and fill in the defaults."""
    choices = dict.fromkeys(["solver", "dt", "rtol", "atol", "max_steps"]) | choices
    if isinstance(model, EventLine):
        return Exact.of(model, **choices)
    if isinstance(model, Delay):
        return Collocation.of(model, **choices)
    assert isinstance(model, Lattice)
    return Stepping.of(model, **choices)

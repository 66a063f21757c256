"""Models of one shape, which run as a batch."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxwave.engine.settings import Settings
from jaxwave.media.model import Model
from jaxwave.media.paths import Path
from jaxwave.runs.accuracy import Fineness


class Family(eqx.Module):
    """Models of one shape, which differ in the floats at `paths`."""

    model: Model
    settings: Settings
    paths: tuple[Path, ...] = eqx.field(static=True)
    fineness: Fineness = eqx.field(static=True, default=Fineness.AS_ASKED)

    def at(self, point: Array | np.ndarray) -> Model:
        model = self.model
        for k, path in enumerate(self.paths):
            model = path.put(model, point[k])
        return model

    def run(self, model: Model) -> tuple[Model, Settings]:
        """What is run for one of the family's models."""
        return self.fineness.run(model, self.settings)

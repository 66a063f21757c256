"""The collocation equations at an orbit, and their derivative in its values."""

import numpy as np
from scipy import sparse

from jaxwave.waves.periodic.echoes import Echoes
from jaxwave.waves.periodic.orbit import DEGREE, DIFFERENTIATION, Orbit, Places, value_weights


class Operator:
    """At each point, `rise - width * rates`. Arrays are [pieces, DEGREE, ...]."""

    def __init__(self, echoes: Echoes, orbit: Orbit, shifts: np.ndarray, p: np.ndarray) -> None:
        self.orbit, shape = orbit, orbit.values.shape
        self.places = [orbit.mesh.points(shift) for shift in shifts]
        states = np.stack([orbit.values, *map(orbit.at, self.places)], axis=2)
        found = echoes.linearised(states.reshape(-1, *states.shape[2:]), p)
        widths = np.repeat(orbit.mesh.widths, DEGREE)
        # Each is multiplied by its piece's width.
        self.steps, self.in_states, self.in_p = (
            (array.T * widths).T.reshape(*shape, *array.shape[2:]) for array in found
        )
        self.residual = orbit.rises - self.steps
        self.size = orbit.values.size

    def own(self) -> "Entries":
        """The part that does not come through an echo."""
        count, _, variables = self.orbit.values.shape
        blocks = np.einsum("pn,vw->pvnw", DIFFERENTIATION, np.eye(variables)) + np.zeros(
            (count, 1, 1, 1, 1)
        )
        for point in range(DEGREE):
            blocks[:, point, :, point + 1] -= self.in_states[:, point, :, 0]
        pieces = np.arange(count)[:, None] + np.zeros(DEGREE, int)
        return Entries(blocks, Places(pieces, pieces).nodes())

    def echo(self, j: int) -> "Entries":
        weights = value_weights(self.places[j].fraction)
        blocks = -self.in_states[:, :, :, 1 + j, None] * weights[:, :, None, :, None]
        return Entries(blocks, self.places[j].nodes())

    def entries(self) -> list["Entries"]:
        return [self.own(), *map(self.echo, range(len(self.places)))]


class Entries:
    """Of a sparse matrix, each with the period in which its column lies: 0 for the row's own."""

    def __init__(self, blocks: np.ndarray, nodes: np.ndarray) -> None:
        count, _, variables = blocks.shape[:3]
        self.size = count * DEGREE * variables
        kept = np.flatnonzero(blocks)
        self.rows, within = np.divmod(kept, (DEGREE + 1) * variables)
        node, variable = np.divmod(within, variables)
        unwrapped = nodes.reshape(-1, DEGREE + 1)[self.rows // variables, node] * variables
        self.laps, self.columns = np.divmod(unwrapped + variable, self.size)
        self.values = blocks.ravel()[kept]

    def matrix(self, chosen: slice | np.ndarray = slice(None)) -> sparse.csc_array:
        where = self.rows[chosen], self.columns[chosen]
        return sparse.csc_array((self.values[chosen], where), shape=(self.size, self.size))

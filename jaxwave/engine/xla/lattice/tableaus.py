"""The coefficients of the diagonally implicit methods of diffrax, and what follows from them."""

import functools
from typing import Any

import diffrax
import numpy as np


class Tableau:
    """A method whose first stage is the step's start and whose last is its end.

    Attributes:
        dense: [degree, stages]; row k weighs the stage values in the coefficient of fraction^(k+1).
        guess: [stages, stages]; row i predicts stage i from the stage values before it.
    """

    def __init__(self, kind: type, order: int, a: np.ndarray, error: np.ndarray) -> None:
        self.kind, self.name = kind, kind.__name__.lower()
        self.order, self.a, self.error = order, a, error
        self.c = a.sum(axis=1)
        weights = _interpolation(a, max(order - 1, 3))
        self.dense = weights[1:]
        self.guess = np.zeros_like(a)
        for stage in range(1, len(a)):
            earlier = _interpolation(a[:stage, :stage], min(stage - 1, 3))
            self.guess[stage, :stage] = np.polynomial.polynomial.polyval(self.c[stage], earlier)
            # A stage at the same time as an earlier one differs from it only by the error.
            for same in np.flatnonzero(np.isclose(self.c[:stage], self.c[stage])):
                self.guess[stage] = np.eye(len(a))[same]
        # Whatever the conditions left open, the polynomial has to end at the last stage.
        self.dense[-1] += np.eye(len(a))[-1] - weights.sum(axis=0)

    def __reduce__(self) -> tuple:
        # A worker uses its own one, by which JAX finds what it has compiled.
        return _of_class, (self.kind,)


def implicit_tableau(solver: object) -> Tableau | None:
    """The solver's tableau if it is of that form, which the implicit half of an IMEX pair is."""
    return _of_class(type(solver)) if isinstance(solver, diffrax.AbstractImplicitSolver) else None


@functools.cache
def _of_class(kind: Any) -> Tableau | None:
    if kind is diffrax.ImplicitEuler:
        return Tableau(kind, 2, np.diag([0.0, 1.0]), np.array([-0.5, 0.5]))
    given = getattr(kind, "tableau", None)
    given = next((t for t in getattr(given, "tableaus", []) if t.implicit), given)
    if given is None or given.a_diagonal is None or given.a_diagonal[0] != 0:
        return None
    a = np.diag(given.a_diagonal)
    for stage, row in enumerate(given.a_lower, start=1):
        a[stage, :stage] = row
    if not np.allclose(a[-1], given.b_sol, atol=1e-12) or not given.a_diagonal[1:].all():
        return None
    order = kind.order(None, diffrax.ODETerm(lambda t, y, args: y))
    return Tableau(kind, int(order), a, given.b_error)


def _interpolation(a: np.ndarray, degree: int) -> np.ndarray:
    """[degree + 1, stages]: weights of the stage values, as polynomials in the step's fraction.

    They meet as many order conditions as the stages allow, lowest first. Stage values, unlike
    rates, stay accurate however stiff the problem is.
    """
    c = a.sum(axis=1)
    # Each condition: the stages' coefficient of one term, and the solution's power and factor.
    conditions = [
        (c**0, 0, 1),
        (c, 1, 1),
        (a @ c, 2, 1 / 2),
        (a @ c**2, 3, 1 / 3),
        (a @ a @ c, 3, 1 / 6),
        (a @ c**3, 4, 1 / 4),
        (a @ (c * (a @ c)), 4, 1 / 8),
        (a @ a @ c**2, 4, 1 / 12),
        (a @ a @ a @ c, 4, 1 / 24),
        # A very stiff variable is exact at each stage, and needs plain interpolation.
        (c**2, 2, 1),
        (c**3, 3, 1),
    ]
    rows, targets = np.zeros((0, len(c))), np.zeros((0, degree + 1))
    weights = np.zeros((len(c), degree + 1))
    for row, power, factor in conditions:
        if power <= degree:
            more = np.vstack([rows, row]), np.vstack([targets, factor * np.eye(degree + 1)[power]])
            solution = np.linalg.lstsq(*more, rcond=1e-7)[0]
            if np.allclose(more[0] @ solution, more[1], atol=1e-8):
                (rows, targets), weights = more, solution
    return weights.T

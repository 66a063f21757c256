"""One wave's outputs as a differentiable function of its model.

The wave is continued on the host, through a callback. Its derivatives come from one linear solve
with the converged Jacobian, by the implicit function theorem.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxwave.engine.scope import scope
from jaxwave.errors import InputError, NotConvergedError
from jaxwave.media.fields import Number
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import as_arrays
from jaxwave.media.status import Status
from jaxwave.runs.outputs import Outputs
from jaxwave.waves.continuation import NoLongerAWaveError, carried, polished
from jaxwave.waves.equations import Solution, identity_of, unstimulated
from jaxwave.waves.factors import Factors
from jaxwave.waves.newton import Route

_REMEMBERED = 64


class Tracker:
    def __init__(self, solution: Solution) -> None:
        # The model's program as it was last seen, and as it was when `first` solved it.
        self._identity = self._solved = identity_of(solution.equations.model)
        with scope(self._identity):
            self.first, self.names = solution, list(solution.outputs())
        # A fit asks for many points close together, and each starts from the nearest.
        self.recent: collections.deque[Solution] = collections.deque(maxlen=_REMEMBERED)

    def floats(self, model: Model) -> Number:
        require_model(model)
        own, other = self.first.equations.model, unstimulated(model)
        resizable = "nodes" in own.specs() and type(own) is type(other)
        sizes = {"nodes": own.parameters()["nodes"]} if resizable else {}
        if _form(other.replace_unchecked(**sizes)) != _form(own):
            raise InputError(
                f"This is a wave of {own.title()}. It can be moved only to a model of that class "
                "which differs in single numbers or in nodes."
            )
        return self.first.equations.floats(other)

    def notice_edits(self) -> None:
        self._identity = identity_of(self.first.equations.model)

    def solve(self, p: np.ndarray) -> Solution:
        if self._solved != self._identity:
            mended = polished(self.first)
            if fault := mended.fault():
                raise NotConvergedError(f"The model was edited, and its wave was lost: {fault}")
            self.recent.clear()
            self.first, self._solved = mended, self._identity
        start = min([self.first, *self.recent], key=lambda known: Route.between(known.p, p)[1])
        if np.array_equal(start.p, p):
            return start
        self.recent.append(carried(start, p, through_folds=False))
        return self.recent[-1]

    def outputs(self, model: Model) -> Outputs:
        self.floats(model)
        self.notice_edits()
        count, size = len(self.names), len(self.first.p)
        shapes = [(count,), (count, size), (2,)]
        results = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]

        def call(model: Model) -> list[Array]:
            inputs = self.first.equations.floats(model), model.valid()
            return jax.pure_callback(self._on_host, results, *inputs, vmap_method="sequential")

        @jax.custom_jvp
        def evaluate(model: Model) -> tuple[Array, Array]:
            values, _, flags = call(model)
            return values, flags

        def differentiate(primals: tuple, tangents: tuple) -> tuple:
            values, jacobian, flags = call(*primals)
            change, start = jnp.zeros_like(values), 0
            for tangent in jax.tree.leaves(tangents):
                # A derivative that does not exist must not spoil those that are asked for.
                if not isinstance(tangent, SymbolicZero):
                    change += jacobian[:, start : start + tangent.size] @ tangent.ravel()
                start += tangent.size
            return (values, flags), (change, jnp.zeros_like(flags))

        evaluate.defjvp(differentiate, symbolic_zeros=True)
        values, (status, exists) = evaluate(as_arrays(unstimulated(model)))
        named = dict(zip(self.names, values, strict=True))
        return Outputs({"propagates": exists > 0, **named, "status": status.astype(jnp.int32)})

    def _on_host(self, p: np.ndarray, valid: np.ndarray) -> list[np.ndarray]:
        kind, p = np.asarray(p).dtype, np.asarray(p, float)
        values, jacobian = np.full(len(self.names), np.nan), np.zeros((len(self.names), len(p)))
        status, exists = Status.BAD_PARAMETER, False
        try:
            if valid:
                with scope(self._identity):
                    solution = self.solve(p)
                    values = np.array([*solution.outputs().values()])
                    jacobian = _jacobian(solution)
                status, exists = Status.OK, True
        except NoLongerAWaveError:
            status = Status.OK
        except NotConvergedError:
            status = Status.NOT_CONVERGED
        # As in `measure`: an undefined output has the derivative 0, and a failure has NaN.
        jacobian = np.where(np.isfinite(values)[:, None], jacobian, np.nan if status else 0.0)
        return [np.asarray(values, kind), jacobian.astype(kind), np.array([status, exists], kind)]


def _form(model: Model) -> tuple[object, list[tuple[int, ...]]]:
    return jax.tree.structure(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)]


def _jacobian(solution: Solution) -> np.ndarray:
    """[outputs, p]."""
    equations, x, p = solution
    linear = equations.linearise(x, p)
    changes = -Factors(linear.in_x)(linear.in_p)
    columns = (
        equations.slopes(x, p, dx, dp) for dx, dp in zip(changes.T, np.eye(len(p)), strict=True)
    )
    return np.array([[column[name] for name in solution.outputs()] for column in columns]).T

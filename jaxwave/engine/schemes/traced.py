"""A run whose scheme has been traced, whatever the values of its parameters."""

import abc
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxwave.engine.program.hoisting import require_pure
from jaxwave.engine.schemes.scheme import Scheme
from jaxwave.engine.settings import Settings
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.model import Model
from jaxwave.media.record import Plan
from jaxwave.media.sheet import Sheet

Shapes = tuple[jax.ShapeDtypeStruct, ...]


def outline(*arguments: object) -> tuple[jax.tree_util.PyTreeDef, Shapes]:
    """All that tracing depends on, in a form that can key a cache."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)


class Traced(abc.ABC):
    """It raises NativeUnavailableError, with the reason, if the run has no scheme."""

    scheme: Scheme

    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        def tables(model: Model, settings: Settings, plan: Plan, realization: Array) -> list[Array]:
            self.scheme = _scheme_for(model, settings, plan, realization)
            self._prepare(settings)
            return self.scheme.take_arrays()

        self._tables = jax.make_jaxpr(tables)(model, settings, plan, realization)
        require_pure(self._tables)
        if any(isinstance(const, jax.core.Tracer) for const in self._tables.consts):
            raise NativeUnavailableError("the model uses a traced value that is not its parameter")
        self.inputs = len(self._tables.out_avals)
        self.floats = [k for k, x in enumerate(self._tables.out_avals) if x.dtype.kind == "f"]
        self._shapes = model, settings

    @abc.abstractmethod
    def _prepare(self, settings: Settings) -> None:
        """Add the tables that only this backend's loop needs."""

    @functools.cached_property
    def jumps(self) -> bool:
        found: list[bool] = []
        jax.eval_shape(lambda model, settings: found.append(settings.jumps(model)), *self._shapes)
        return found[0]

    def tables(self, leaves: Sequence[Array]) -> list[Array]:
        return jaxpr_as_fun(self._tables)(*leaves)


def _scheme_for(model: Model, settings: Settings, plan: Plan, realization: Array) -> Scheme:
    # A first answer does not wait for the schemes of other kinds to load.
    if isinstance(model, Delay):
        from jaxwave.engine.schemes.delay import DelayScheme

        return DelayScheme(model, settings, plan, realization)
    if isinstance(model, Sheet):
        from jaxwave.engine.schemes.sheet import SheetScheme

        return SheetScheme(model, settings, plan, realization)
    if settings.needs_room:
        from jaxwave.engine.schemes.links import LinksScheme

        return LinksScheme(model, settings, plan, realization)
    if (solver := solver_of(settings)) == "split":
        from jaxwave.engine.schemes.split import SplitScheme

        return SplitScheme(model, settings, plan, realization)
    if solver != "rk4":
        raise NativeUnavailableError(f"it has only the rk4 and split solvers, not {solver}")
    from jaxwave.engine.schemes.rk4 import RK4Scheme

    return RK4Scheme(model, settings, plan, realization)


def solver_of(settings: Settings) -> str:
    """Of a lattice."""
    from jaxwave.engine.xla.lattice.stepping import Stepping

    assert isinstance(settings, Stepping)
    return settings.stepper.scheme

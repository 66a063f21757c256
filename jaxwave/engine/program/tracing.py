"""The functions that a loop calls, as jaxprs, and the arrays that they close over."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxwave.engine.jaxprs import of_moving
from jaxwave.engine.program.expressions import Table
from jaxwave.engine.program.hoisting import require_pure
from jaxwave.engine.program.scalars import kind_of
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.precision import in_single

NUMBER = jax.ShapeDtypeStruct((), np.float64)

Numbers = list[Array]


class Function(NamedTuple):
    name: str
    # Each is one number (None), or a list of so many.
    arguments: Mapping[str, int | None]
    # It takes the tables, and then the arguments' numbers.
    jaxpr: ClosedJaxpr
    tables: Sequence[Table]
    returns_list: bool
    # The arguments that have no derivative; None if the function has none at all.
    fixed: Collection[str] | None
    # If the loop needs a directional derivative, the arguments that it is taken in.
    along: Collection[str]
    # Whether it is called too seldom to be worth inlining.
    rare: bool
    # Whether it takes a tile of rows at once: `count` of each list, one after another.
    tiled: bool

    def numbers(self) -> list[tuple[str, str]]:
        """For each number that it takes, the argument and the C for it."""
        return [
            (name, name if size is None else f"{name}[{k}]")
            for name, size in self.arguments.items()
            for k in range(1 if size is None else size)
        ]

    def differentiated(self, moving: Sequence[int]) -> ClosedJaxpr:
        """With a tangent after its inputs for each of `moving`, and one after its results."""

        def both(inputs: list[Array], tangents: list[Array]) -> tuple[list[Array], list[Array]]:
            function = of_moving(jaxpr_as_fun(self.jaxpr), inputs, moving)
            return jax.jvp(function, [inputs[k] for k in moving], tangents)

        inputs = self.jaxpr.in_avals
        try:
            return jax.make_jaxpr(both)(inputs, [inputs[k] for k in moving])
        except (TypeError, NotImplementedError) as error:
            raise NativeUnavailableError(f"the model has no forward derivative: {error}") from None


class Program:
    """Nothing but the arrays given to `tables` depends on the values of a model's parameters."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}
        self.names: dict[str, int] = {}
        # An argument of one of these names is a list of so many numbers, and any other is one.
        self.lengths: dict[str, int] = {}
        self._arrays: list[ArrayLike] = []
        self._closed_over: dict[int, Table] = {}

    def tables(self, name: str, *arrays: ArrayLike) -> None:
        """Arrays for the loop itself, which knows the first of them by `name`."""
        self.names[name] = len(self._arrays)
        self._arrays += arrays

    def trace(
        self,
        function: Callable,
        *,
        fixed: Collection[str] | None = (),
        along: Collection[str] = (),
        rare: bool = False,
        tiled: bool = False,
    ) -> None:
        names = inspect.signature(function).parameters
        arguments = {name: self.lengths.get(name) for name in names}
        examples = [NUMBER if size is None else [NUMBER] * size for size in arguments.values()]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        require_pure(closed)
        jaxpr = closed.jaxpr
        opened = jaxpr.replace(
            constvars=[],
            invars=[*jaxpr.constvars, *jaxpr.invars],
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        self.functions[function.__name__] = Function(
            function.__name__,
            arguments,
            ClosedJaxpr(opened, []),
            list(map(self._table_of, closed.consts)),
            isinstance(shapes, list | tuple),
            fixed,
            along,
            rare,
            tiled,
        )

    def _table_of(self, array: Array) -> Table:
        if id(array) not in self._closed_over:
            table = Table(len(self._arrays), np.shape(array), kind_of(jnp.result_type(array)))
            self._closed_over[id(array)] = table
            self._arrays.append(array)
        return self._closed_over[id(array)]

    def take_arrays(self) -> list[Array]:
        """All tables, flat. They may be tracers, so the program lets go of them."""
        arrays, self._arrays, self._closed_over = self._arrays, [], {}
        return [_widened(array).ravel() for array in arrays]


def _widened(array: ArrayLike) -> Array:
    if jnp.result_type(array).kind == "f":
        return jnp.asarray(array, float)
    # JAX's widest integer then has 32 bits and a sign, and would not hold a random key.
    return jnp.asarray(array) if in_single() else jnp.asarray(array, int)

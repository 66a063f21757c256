"""A run as one JAX primitive, which becomes a compiled loop on a CPU and XLA's loop elsewhere.

Its JVP binds it again for the tangent, whose transpose binds it for the adjoint, and `vmap` only
notes which operands are batched. So the choice waits until the program is lowered, when the
platform and the derivative are known, and XLA's loop is traced only if it is needed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxwave.engine.jaxprs import of_moving
from jaxwave.engine.program.source import Mode
from jaxwave.errors import NativeUnavailableError

NOT_A_CPU = "it runs only on a CPU"

_Arrays = Sequence[Array]


class Paths(Protocol):
    """Two ways to compute the leaves of a record, of which the first is the status."""

    results: Sequence[ShapedArray]

    def xla(self, leaves: _Arrays) -> _Arrays: ...

    def native(self, mode: Mode, leaves: _Arrays, status: Array | None) -> _Arrays:
        """For a derivative, `status` says how the run has ended, so that no failure is repeated."""

    def needs_xla_to_differentiate(self) -> bool:
        """If so, its steps are other ones, and the values must come from them too."""

    def took(self, mode: Mode, obstacle: str | None) -> None:
        """Told which is used: XLA if there is an `obstacle`. It may refuse."""


@dataclasses.dataclass(frozen=True)
class _Work:
    """A derivative takes the leaves, the status, and then its tangents or cotangents."""

    paths: Paths
    leaves: tuple[ShapedArray, ...]
    mode: Mode = Mode.VALUE
    # The leaves that have tangents.
    moving: tuple[int, ...] = ()
    # For each `vmap`, the outermost first: its size, and which operands have its axis.
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def __repr__(self) -> str:
        return self.mode.value

    @property
    def floats(self) -> list[int]:
        """The results that have derivatives."""
        return [k for k, result in enumerate(self.paths.results) if result.dtype.kind == "f"]

    def results(self) -> list[ShapedArray]:
        each = {
            Mode.VALUE: self.paths.results,
            Mode.TANGENT: [self.paths.results[k] for k in self.floats],
            Mode.ADJOINT: [self.leaves[k] for k in self.moving],
        }[self.mode]
        sizes = tuple(size for size, _ in self.batches)
        return [ShapedArray(sizes + result.shape, result.dtype) for result in each]

    def deriving(self, mode: Mode, moving: Sequence[int], twins: Sequence[int | None]) -> "_Work":
        """Each twin is batched as the operand at its index is, or in every batch."""
        batches = tuple(
            (size, (*has[: len(self.leaves)], True, *(k is None or has[k] for k in twins)))
            for size, has in self.batches
        )
        return _Work(self.paths, self.leaves, mode, tuple(moving), batches)

    def function(self, native: bool) -> Callable[..., _Arrays]:
        function = functools.partial(self._of_one, native)
        for size, has in reversed(self.batches):
            function = jax.vmap(function, [0 if flag else None for flag in has], axis_size=size)
        return function

    def _of_one(self, native: bool, *operands: Array) -> _Arrays:
        leaves, rest = operands[: len(self.leaves)], operands[len(self.leaves) :]

        def run(*leaves: Array) -> _Arrays:
            if native:
                return self.paths.native(self.mode, leaves, rest[0] if rest else None)
            return self.paths.xla(leaves)

        def floats(*leaves: Array) -> list[Array]:
            results = run(*leaves)
            return [results[k] for k in self.floats]

        if self.mode == Mode.VALUE:
            return run(*leaves)
        function, moved = of_moving(floats, leaves, self.moving), [leaves[k] for k in self.moving]
        if self.mode == Mode.TANGENT:
            return jax.jvp(function, moved, list(rest[1:]))[1]
        return jax.vjp(function, *moved)[1](list(rest[1:]))


def run(paths: Paths, leaves: _Arrays) -> _Arrays:
    shapes = tuple(ShapedArray(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _run_p.bind(*leaves, work=_Work(paths, shapes))


def is_sharded(arrays: _Arrays) -> bool:
    """Whether their types name a mesh. Then so must the types of all that is made from them."""
    return any(not jax.typeof(array).sharding.mesh.empty for array in arrays)


def _eagerly(*operands: Array, work: _Work) -> _Arrays:
    with jax.disable_jit(False):
        return _jitted(*operands, work=work)


@functools.partial(jax.jit, static_argnames="work")
def _jitted(*operands: Array, work: _Work) -> _Arrays:
    return _run_p.bind(*operands, work=work)


def _batched(
    operands: _Arrays, axes: Sequence[int | None], *, work: _Work
) -> tuple[_Arrays, list[int]]:
    operands = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    has = tuple(axis is not None for axis in axes)
    work = dataclasses.replace(work, batches=((len(operands[has.index(True)]), has), *work.batches))
    if is_sharded(operands):
        work.paths.took(work.mode, "the batch is sharded")
        results = work.function(native=False)(*operands)
    else:
        results = _run_p.bind(*operands, work=work)
    return results, [0] * len(results)


def _jvp(
    operands: _Arrays, tangents: _Arrays, *, work: _Work
) -> tuple[_Arrays, Sequence[Array | ad.Zero]]:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    moving = [k for k in moving if jnp.result_type(operands[k]).kind == "f"]
    given = [tangents[k] for k in moving]
    if work.mode != Mode.VALUE:
        work.paths.took(work.mode, "it has no second derivatives")
    if work.mode != Mode.VALUE or (moving and work.paths.needs_xla_to_differentiate()):
        on_xla = of_moving(lambda *inputs: list(work.function(False)(*inputs)), operands, moving)
        results, slopes = jax.jvp(on_xla, [operands[k] for k in moving], given)
        return results, [
            slope if result.dtype.kind == "f" else ad.Zero(jax.typeof(slope))
            for result, slope in zip(results, slopes, strict=True)
        ]
    results = _run_p.bind(*operands, work=work)
    slopes = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if moving:
        tangent = work.deriving(Mode.TANGENT, moving, moving)
        found = _run_p.bind(*operands, results[0], *given, work=tangent)
        for k, slope in zip(work.floats, found, strict=True):
            slopes[k] = slope
    return results, slopes


def _transposed(seeds: _Arrays, *operands: Array, work: _Work) -> list[Array | None]:
    known, twins = operands[: len(work.leaves) + 1], operands[len(work.leaves) + 1 :]
    other = Mode.ADJOINT if work.mode == Mode.TANGENT else Mode.TANGENT
    found = _run_p.bind(
        *known,
        *map(ad.instantiate_zeros, seeds),
        work=work.deriving(other, work.moving, [None] * len(seeds)),
    )

    def summed(k: int, cotangent: Array) -> Array:
        """Over the batches that shared the twin."""
        shared = [axis for axis, (_, has) in enumerate(work.batches) if not has[len(known) + k]]
        return cotangent.sum(shared)

    return [None] * len(known) + [
        summed(k, cotangent) if ad.is_undefined_primal(twin) else None
        for k, (twin, cotangent) in enumerate(zip(twins, found, strict=True))
    ]


def _lowered(
    obstacle: str | None, context: mlir.LoweringRuleContext, *operands: object, work: _Work
) -> Sequence[mlir.ir.Value]:
    module = context.module_context
    if obstacle is None and module.lowering_parameters.for_export:
        obstacle = "an exported program cannot hold it"
    if obstacle is None and getattr(module.axis_context, "num_devices", None) != 1:
        obstacle = "the program is spread over several devices"

    def function(*operands: Array) -> _Arrays:
        try:
            if obstacle is not None:
                raise NativeUnavailableError(obstacle)
            results = work.function(native=True)(*operands)
        except NativeUnavailableError as error:
            work.paths.took(work.mode, str(error))
            results = work.function(native=False)(*operands)
        else:
            work.paths.took(work.mode, None)
        return [x.astype(like.dtype) for x, like in zip(results, work.results(), strict=True)]

    # A program may be lowered after the block that set its precision has been left.
    with jax.enable_x64(True):
        return mlir.lower_fun(function)(context, *operands)


_run_p = Primitive("jaxwave_run")
_run_p.multiple_results = True
_run_p.def_impl(_eagerly)
_run_p.def_abstract_eval(lambda *operands, work: work.results())
batching.primitive_batchers[_run_p] = _batched
ad.primitive_jvps[_run_p] = _jvp
ad.primitive_transposes[_run_p] = _transposed
mlir.register_lowering(_run_p, functools.partial(_lowered, None), platform="cpu")
mlir.register_lowering(_run_p, functools.partial(_lowered, NOT_A_CPU))

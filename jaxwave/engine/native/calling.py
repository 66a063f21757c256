"""Calling a compiled loop from an XLA program."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero

from jaxwave.engine.native import build
from jaxwave.engine.native.loop import Loop
from jaxwave.engine.program.source import Mode
from jaxwave.media.status import Status

_Arrays = list[Array]

# Room for `struct watch` in call.c, which lasts as long as the process.
_WATCH = (ctypes.c_int64 * 64)()
_registered: set[str] = set()
_registering = threading.Lock()


def outputs_from(loop: Loop, mode: Mode, tables: _Arrays) -> dict[str, Array]:
    """The loop's outputs, which JAX can batch, and can differentiate once in the given mode."""
    runs: dict[Mode, Callable[[Loop, _Arrays], _Arrays]] = {
        Mode.VALUE: _values,
        Mode.TANGENT: _with_tangent,
        Mode.ADJOINT: _with_adjoint,
    }
    flat = zip(loop.outputs.items(), runs[mode](loop, tables), strict=True)
    return {name: array.reshape(output.shape) for (name, output), array in flat}


def _values(loop: Loop, tables: _Arrays) -> _Arrays:
    return _call(loop, Mode.VALUE, tables)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_tangent(loop: Loop, tables: _Arrays) -> _Arrays:
    return _values(loop, tables)


def _tangent(
    loop: Loop, primals: tuple[_Arrays], tangents: tuple[_Arrays]
) -> tuple[_Arrays, _Arrays]:
    moving = [k for k, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
    moving = [k for k in moving if primals[0][k].dtype.kind == "f"]
    results = _call(loop, Mode.TANGENT, primals[0], moving, [tangents[0][k] for k in moving])
    outputs, slopes = results[: len(loop.outputs)], results[len(loop.outputs) :]
    return outputs, [jnp.where(outputs[0] == Status.OK, slope, jnp.nan) for slope in slopes]


_with_tangent.defjvp(_tangent, symbolic_zeros=True)


def _with_adjoint(loop: Loop, tables: _Arrays) -> _Arrays:
    moving: list[int] = []

    def forwards(given: list[CustomVJPPrimal]) -> tuple[_Arrays, _Arrays]:
        moving[:] = [k for k, x in enumerate(given) if x.perturbed and x.value.dtype.kind == "f"]
        # Only the cotangents are used.
        return [jnp.zeros(shape.shape) for shape in _shapes(loop)], [x.value for x in given]

    def backwards(tables: _Arrays, seeds: _Arrays) -> tuple[list[Array | None]]:
        seeds = [jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x for x in seeds]
        outcome, *results = _call(loop, Mode.ADJOINT, tables, moving, seeds)
        # A run that failed spoils the gradient only if something depends on it.
        spoilt = jnp.where(jnp.any(jnp.concatenate(seeds) != 0), jnp.nan, 0.0)
        found = dict(zip(moving, results[len(loop.outputs) - 1 :], strict=True))
        found = {k: jnp.where(outcome == Status.OK, x, spoilt) for k, x in found.items()}
        return ([found.get(k) for k in range(len(tables))],)

    run = jax.custom_vjp(lambda tables: [jnp.zeros(shape.shape) for shape in _shapes(loop)])
    run.defvjp(forwards, backwards, symbolic_zeros=True)
    return run(tables)


def _shapes(loop: Loop) -> list[jax.ShapeDtypeStruct]:
    sizes = (math.prod(output.shape) for output in loop.outputs.values())
    return [jax.ShapeDtypeStruct((size,), float) for size in sizes]


def _call(
    loop: Loop, mode: Mode, tables: _Arrays, moving: Sequence[int] = (), twins: Sequence[Array] = ()
) -> _Arrays:
    results = _shapes(loop) * (2 if mode == Mode.TANGENT else 1)
    if mode == Mode.ADJOINT:
        results += [jax.ShapeDtypeStruct(tables[k].shape, float) for k in moving]
    target = target_for(loop, mode, len(tables), tuple(moving))
    return list(jax.ffi.ffi_call(target, results, vmap_method="expand_dims")(*tables, *twins))


def target_for(loop: Loop, mode: Mode, inputs: int, moving: tuple[int, ...]) -> str:
    """The name by which XLA knows the compiled loop. It is the same in every process."""
    if (mode, moving) not in loop.targets:
        source = loop.source(mode, inputs, moving)
        library, name = build.load(source), f"jaxwave_{build.digest(source.encode())}"
        with _registering:
            if name not in _registered:
                ctypes.c_void_p.in_dll(library, "watch").value = ctypes.addressof(_WATCH)
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.call), platform="cpu")
                _registered.add(name)
        loop.targets[mode, moving] = name
    return loop.targets[mode, moving]

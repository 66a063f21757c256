"""Digests of traced programs, and of the static values in them.

A result is known by the operations and constants that lead to it. So names, the order of
statements, dead code and calls of `jit` do not count, and nor does how JAX prints a program.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import types
import uuid
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_PACKAGE = str(Path(__file__).parents[2])
# Derivative rules are followed to this order: a rule may well call its own function.
_ORDERS = 2
_DEEPEST = 8


def digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:16]


class Hasher:
    def __init__(self) -> None:
        # Whether a program calls back into Python, where a trace cannot follow it.
        self.calls_python = False
        # The most times that loops of a fixed length repeat any operation.
        self.longest_loop = self._repeats = 1
        self._order = 0

    def results(
        self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[str]
    ) -> tuple[list[str], list[str]]:
        """A digest of each result and of each side effect, from the names of the inputs."""
        consts = program.consts if isinstance(program, ClosedJaxpr) else ()
        jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
        known: dict[Var, str] = {var: f"const {k}" for k, var in enumerate(jaxpr.constvars)}
        known |= zip(jaxpr.constvars, map(_constant, consts), strict=False)
        known |= zip(jaxpr.invars, inputs, strict=True)

        def read(atom: Var | Literal) -> str:
            return _constant(atom.val) if isinstance(atom, Literal) else known[atom]

        effects: list[str] = []
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name == "jit":
                results, more = self.results(equation.params["jaxpr"], operands)
            elif _changes_nothing(equation):
                results, more = operands, []
            else:
                mark = digest(f"{self._operation(equation)} {operands}")
                results = [f"{mark} {k} {_type(v.aval)}" for k, v in enumerate(equation.outvars)]
                more = [mark] * bool(equation.effects)
            known |= zip(equation.outvars, results, strict=True)
            effects += more
        return list(map(read, jaxpr.outvars)), effects

    def _operation(self, equation: JaxprEqn) -> str:
        name, params = equation.primitive.name, equation.params
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return f"{name} {self.text(params['call_jaxpr'])} {self._rule(equation)}"
        if name == "debug_callback":
            # It changes no result, and what it holds may grow with every run.
            return name
        self.calls_python |= "callback" in name
        outer = self._repeats
        self._repeats *= params["length"] if name == "scan" else 1
        self.longest_loop = max(self.longest_loop, self._repeats)
        text, self._repeats = self.text(dict(sorted(params.items()))), outer
        return f"{name} {text}"

    def _rule(self, equation: JaxprEqn) -> str:
        """A custom derivative is Python until it is used, so this uses it."""
        primitive, params = equation.primitive, equation.params
        source = params["call_jaxpr"].jaxpr.debug_info.func_filename or ""
        if self._order == _ORDERS or source.startswith(_PACKAGE):
            return ""
        avals = params["call_jaxpr"].in_avals
        floats = [k for k, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]
        moving = [k for k in floats if k >= params["num_consts"]]

        def derivative(*operands: Array) -> object:
            def of_moving(*moved: Array) -> list[Array]:
                replaced = dict(zip(moving, moved, strict=True))
                given = (replaced.get(k, operand) for k, operand in enumerate(operands))
                results = primitive.bind(*given, **primitive.get_bind_params(params))
                return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

            moved = [operands[k] for k in moving]
            if primitive.name == "custom_jvp_call":
                return jax.jvp(of_moving, moved, list(map(_unknown, moved)))
            results, pull = jax.vjp(of_moving, *moved)
            return results, pull(list(map(_unknown, results)))

        try:
            program = jax.make_jaxpr(derivative)(*avals)
        except Exception as error:
            # A run that needs this derivative will say why there is none.
            return type(error).__name__
        self._order += 1
        text = self.text(program)
        self._order -= 1
        return text

    def text(self, value: object, depth: int = 0) -> str:
        """It holds no address and no name of a file or a module."""
        if isinstance(value, ClosedJaxpr | Jaxpr):
            inputs = (value.jaxpr if isinstance(value, ClosedJaxpr) else value).invars
            names = [f"{k} {_type(var.aval)}" for k, var in enumerate(inputs)]
            return digest(str((names, self.results(value, names))))
        if isinstance(value, jax.core.Tracer):
            return _type(value.aval)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _constant(value)
        if isinstance(value, str | bytes | int | float | complex | enum.Enum | np.dtype | None):
            return repr(value)
        if isinstance(value, type | types.ModuleType):
            return value.__name__
        parts = _parts(value) if depth < _DEEPEST else ()
        if parts is None:
            return re.sub(r"0x[0-9a-f]+|<class '[\w.<>]*\.", "", repr(value))
        texts = [self.text(part, depth + 1) for part in parts]
        texts = sorted(texts) if isinstance(value, set | frozenset) else texts
        return digest(f"{type(value).__name__} {texts}")


def _changes_nothing(equation: JaxprEqn) -> bool:
    """Whether it converts a value to the type that it has, as where a Python float meets JAX."""
    converts = equation.primitive.name == "convert_element_type"
    return converts and _type(equation.invars[0].aval) == _type(equation.outvars[0].aval)


def _parts(value: object) -> Sequence[object] | None:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, tuple | list | set | frozenset):
        return list(value)
    if isinstance(value, types.FunctionType):
        cells = (cell for cell in value.__closure__ or () if cell != types.CellType())
        held = [cell.cell_contents for cell in cells]
        if str(value.__module__).startswith("equinox."):
            # Its checks at run time hold the stack of whoever traced them.
            held = list(filter(callable, held))
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *held]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return list(vars(value).items()) if getattr(value, "__dict__", None) else None


def _unknown(like: Array) -> Array:
    """A value of the same type that a digest tells from `like`."""
    return jnp.negative(like)


def _type(aval: object) -> str:
    return f"{getattr(aval, 'dtype', '')}{getattr(aval, 'shape', '')}"


def _constant(value: object) -> str:
    if isinstance(value, jax.core.Tracer):
        # It belongs to a caller's trace, which no program may outlive.
        return uuid.uuid4().hex
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    data = repr(array.tolist()) if array.dtype.hasobject else array.tobytes()
    return f"{_type(array)} {digest(data)}"

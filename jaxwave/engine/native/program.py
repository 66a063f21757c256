"""One member's run, traced: what the C source is printed from, and what it takes as arguments."""

import abc
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxwave.engine.native.operations import DEFINITIONS
from jaxwave.engine.native.printer import Printer, Table
from jaxwave.media.record import Record
from jaxwave.media.status import Status


class Function(NamedTuple):
    signature: str
    args: list[str]
    jaxpr: ClosedJaxpr


def traced(name: str, function: Callable, **arguments: int | None) -> Function:
    """Each argument is one scalar (None) or a list of so many."""
    declared = [f"vec {k}" if n is None else f"const vec *{k}" for k, n in arguments.items()]
    names = [k if n is None else [f"{k}[{i}]" for i in range(n)] for k, n in arguments.items()]
    scalars = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), jnp.float64), names)
    signature = f"{name}(CONSTANTS, {', '.join(declared)}, vec *restrict out)"
    return Function(signature, jax.tree.leaves(names), jax.make_jaxpr(function)(*scalars))


class Job(NamedTuple):
    """The fields of `struct job` between its common ones, and the record that the loop fills."""

    fields: list[Any]
    record: Record


class Program(abc.ABC):
    """Only `tables` depends on the values of the parameters."""

    # The file with the loop that calls the printed functions.
    loop: ClassVar[str]

    def __init__(
        self, functions: list[Function], named: dict[str, Any], macros: dict[str, int]
    ) -> None:
        consts = [const for function in functions for const in function.jaxpr.consts]
        self.tables = [jnp.ravel(jnp.asarray(table, float)) for table in (*named.values(), *consts)]
        self.functions, self.names, self.macros = functions, list(named), macros

    @abc.abstractmethod
    def job(self, members: int) -> Job:
        """Room for the results of a batch."""

    def definitions(self, varying: dict[str, bool], printed: list[str]) -> list[str]:
        """Lines of C that depend on which named tables vary, or on the functions' length."""
        return []

    def source(self, varying: Sequence[bool]) -> str:
        """The whole C file. `varying` says which tables differ from member to member."""
        printer, printed, index = Printer(), [], len(self.names)
        for signature, args, closed in self.functions:
            avals: list[Any] = [var.aval for var in closed.jaxpr.constvars]
            consts = [Table(index + k, a.shape, a.dtype == np.bool_) for k, a in enumerate(avals)]
            printed.append(printer.function(signature, closed.jaxpr, consts, args))
            index += len(consts)
        macros = self.macros | {name: k for k, name in enumerate(self.names)}
        macros |= {"TABLES": index, "HOISTED": len(printer.prologue)}
        macros |= {status.name: status.value for status in Status}
        files = resources.files(__package__)
        return "\n".join(
            [
                *(f"#define {name} {value:d}" for name, value in macros.items()),
                (files / "vectors.h").read_text(),
                *DEFINITIONS,
                *self.definitions(dict(zip(self.names, varying, strict=False)), printed),
                "INLINE void prologue(vec *restrict p, const struct table *tables) {",
                *(f"    {slot} = {expression};" for expression, slot in printer.prologue.items()),
                "}",
                *printed,
                (files / self.loop).read_text(),
            ]
        )

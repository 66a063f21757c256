"""One shape of run, as the functions that its loop calls, its tables and its outputs."""

import abc
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.source import Mode, Moving, Printed, printed
from jaxwave.engine.program.tracing import Program
from jaxwave.media.record import PARTS_OF_A_RUN, Plan, Record
from jaxwave.media.status import Status

Macros = dict[str, int | str]


class Output(NamedTuple):
    shape: tuple[int, ...]
    # What an entry holds if the loop leaves it alone.
    blank: float = math.nan


class Scheme(abc.ABC):
    """A subclass fills in `program`, `outputs` and `macros`. Names in capitals are those in C."""

    def __init__(self, plan: Plan, status: Array) -> None:
        self.program = Program()
        self.program.tables("STATUS", jnp.asarray(status, float))
        self.outputs = {
            "OUTCOME": Output((), Status.NOT_COMPUTED),
            "VIGOUR": Output((PARTS_OF_A_RUN * plan.vigour, 3), 0),
        }
        self.macros: Macros = {
            "EARLIEST": int(plan.earliest),
            "RUN_PARTS": PARTS_OF_A_RUN * plan.vigour,
            "SAMPLES": int(plan.sampling is not None),
        }

    @abc.abstractmethod
    def record(self, tables: Sequence[Array], outputs: Mapping[str, Array]) -> Record:
        """It must be linear in what has derivatives, or an adjoint would need the values too."""

    @abc.abstractmethod
    def still(self, moving: Collection[int]) -> Collection[str]:
        """The functions' arguments that have no tangent, if only these tables have one."""

    def take_arrays(self) -> list[Array]:
        """The tables. After this the scheme holds no tracer."""
        return self.program.take_arrays()

    def macros_for(self, mode: Mode, inputs: int) -> Macros:
        """The outputs are numbered on from so many tables."""
        return {
            **self.macros,
            **{status.name: status.value for status in Status},
            **self.program.names,
            **{name: inputs + k for k, name in enumerate(self.outputs)},
            "INPUTS": inputs,
            "TANGENT": int(mode == Mode.TANGENT),
        }

    def printed(self, mode: Mode, moving: Collection[int]) -> Printed:
        return printed(self.program, mode, Moving(moving, self.still(moving)))


def defined(macros: Mapping[str, int | str]) -> str:
    return "\n".join(f"#define {name} {value}" for name, value in macros.items())


def braced(items: Sequence[object]) -> str:
    return f"{{{', '.join(map(str, items))}}}"

"""One shape of run, traced for one of the loops in `c/`."""

import abc
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from importlib import resources
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.engine.program.operations import DEFINITIONS
from jaxwave.engine.program.source import Mode, Moving, printed
from jaxwave.engine.program.tracing import Program
from jaxwave.limits import usable_cores
from jaxwave.media.record import PARTS_OF_A_RUN, Plan, Record
from jaxwave.media.status import Status


class Output(NamedTuple):
    shape: tuple[int, ...]
    # What an entry holds if the loop leaves it alone.
    blank: float = math.nan


class Loop(abc.ABC):
    """A subclass fills in `program`, `outputs` and `macros`. Names in capitals are those in C."""

    # The files of the loop, and those that run it backwards.
    files: ClassVar[tuple[str, ...]]
    adjoint_files: ClassVar[tuple[str, ...]]

    def __init__(self, plan: Plan, status: Array, stop_flag: ArrayLike | None, lanes: int) -> None:
        self.program = Program()
        self.program.tables("STATUS", jnp.asarray(status, float))
        self.program.tables("STOP_FLAG", 0.0 if stop_flag is None else stop_flag)
        # Only a sweep has a flag, and it has threads of its own too.
        self.program.tables("THREADS", usable_cores() if stop_flag is None else 1)
        self.outputs = {
            "OUTCOME": Output((), Status.NOT_COMPUTED),
            "VIGOUR": Output((PARTS_OF_A_RUN * plan.vigour, 3), 0),
        }
        # What XLA calls each build, by its mode and the tables that move.
        self.targets: dict[tuple[Mode, tuple[int, ...]], str] = {}
        self.macros: dict[str, int | str] = {
            "LANES": lanes,
            "FOLDED": 0,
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

    def macros_in(self, mode: Mode, moving: Collection[int]) -> Mapping[str, int | str]:
        return self.macros

    def source(self, mode: Mode, inputs: int, moving: Sequence[int]) -> str:
        """The whole C file, for so many tables, of which those that are `moving` have tangents."""
        blanks = ("NAN" if math.isnan(o.blank) else o.blank for o in self.outputs.values())
        macros = {
            **self.macros_in(mode, moving),
            **{status.name: status.value for status in Status},
            **self.program.names,
            **{name: inputs + k for k, name in enumerate(self.outputs)},
            "INPUTS": inputs,
            "TABLES": inputs + len(self.outputs),
            "TANGENT": int(mode == Mode.TANGENT),
            "ADJOINT": int(mode == Mode.ADJOINT),
            "MOVING": braced([*moving, 0]),
            "BLANKS": braced([blank if blank == "NAN" else float(blank) for blank in blanks]),
        }
        files = [*self.files, *self.adjoint_files * (mode == Mode.ADJOINT), "call.c"]
        return "\n".join(
            [
                *(f"#define {name} {value}" for name, value in macros.items()),
                _text_of("vectors.h"),
                *DEFINITIONS,
                _text_of("tables.h"),
                printed(self.program, mode, Moving(moving, self.still(moving))),
                *map(_text_of, files),
            ]
        )


def braced(items: Sequence[object]) -> str:
    return f"{{{', '.join(map(str, items))}}}"


@functools.cache
def _text_of(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text()

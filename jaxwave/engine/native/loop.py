"""A scheme inside one of the loops in `c/`."""

import math
from collections.abc import Collection, Sequence

from jaxwave.engine.program.source import Mode, preamble, text_of
from jaxwave.engine.schemes.scheme import Macros, Scheme, braced, defined
from jaxwave.engine.settings import Settings
from jaxwave.limits import usable_cores

# A tile has so many rows, or fewer if their operations would be more than these.
_TILE_ROWS, _TILE_OPERATIONS = 16, 8000


class Loop:
    # The files of the loop, and those that run it backwards.
    files: tuple[str, ...]
    adjoint_files: tuple[str, ...]

    def __init__(self, scheme: Scheme, settings: Settings, lanes: int) -> None:
        self.scheme, self.outputs, stop_flag = scheme, scheme.outputs, settings.stop_flag
        scheme.program.tables("STOP_FLAG", 0.0 if stop_flag is None else stop_flag)
        # Only a sweep has a flag, and it has threads of its own too.
        scheme.program.tables("THREADS", usable_cores() if stop_flag is None else 1)
        # What XLA calls each build, by its mode and the tables that move.
        self.targets: dict[tuple[Mode, tuple[int, ...]], str] = {}
        self.macros: Macros = {"LANES": lanes, "FOLDED": 0, "SHARED_RUN": 0}

    def macros_in(self, mode: Mode, moving: Collection[int]) -> Macros:
        return self.macros

    def source(self, mode: Mode, inputs: int, moving: Sequence[int]) -> str:
        """The whole C file, for so many tables, of which those that are `moving` have tangents."""
        blanks = ("NAN" if math.isnan(o.blank) else o.blank for o in self.outputs.values())
        macros = {
            **self.scheme.macros_for(mode, inputs),
            **self.macros_in(mode, moving),
            "TABLES": inputs + len(self.outputs),
            "ADJOINT": int(mode == Mode.ADJOINT),
            "MOVING": braced([*moving, 0]),
            "BLANKS": braced([blank if blank == "NAN" else float(blank) for blank in blanks]),
        }
        files = [*self.files, *self.adjoint_files * (mode == Mode.ADJOINT), "call.c"]
        return "\n".join(
            [
                defined(macros),
                _text_of("vectors.h"),
                _text_of("exponentials.h"),
                preamble(),
                _text_of("tables.h"),
                _text_of("records.h"),
                self.scheme.printed(mode, moving).text,
                *map(_text_of, files),
            ]
        )


class DelayLoop(Loop):
    files = ("delay.c",)
    adjoint_files = ("delay_adjoint.c",)


def tile_rows(operations: int) -> int:
    return min(2 + _TILE_OPERATIONS // max(operations, 1), _TILE_ROWS)


def _text_of(name: str) -> str:
    return text_of(__package__, f"c/{name}")

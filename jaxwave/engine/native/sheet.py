"""A sheet's scheme inside the loop in c/sheet.c."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxwave.engine.native.loop import Loop, tile_rows
from jaxwave.engine.program.source import Mode, has_slow_calls
from jaxwave.engine.schemes.scheme import Macros, Scheme, braced
from jaxwave.engine.schemes.sheet import SheetScheme
from jaxwave.engine.settings import Settings
from jaxwave.limits import memory_budget


class SheetLoop(Loop):
    files = ("team.h", "sheet_rows.h", "sheet.c")
    adjoint_files = ("sheet_adjoint.c",)

    def __init__(self, scheme: Scheme, settings: Settings, lanes: int) -> None:
        assert isinstance(scheme, SheetScheme)
        super().__init__(scheme, settings, lanes)
        (rows, columns), tables = scheme.shape, scheme.program.tables
        hears = np.zeros((len(scheme.targets), rows * columns), int)
        for signal, nodes in zip(hears, scheme.targets, strict=True):
            signal[nodes] = 1
        stretches = [_stretches(row, lanes) for row in hears.any(axis=0).reshape(rows, columns)]
        tables("SHAPE", np.array(scheme.shape))
        tables("BUDGET", float(memory_budget()))
        tables("HEARS", hears)
        tables("DRIVEN", np.concatenate(stretches))
        tables("FIRST_DRIVEN", np.cumsum([0, *map(len, stretches)]))

        sampled = np.array(scheme.sampled, int)
        places = np.argsort(sampled, kind="stable")
        tables("PROBE_PLACES", places)
        tables("PROBE_COLUMNS", sampled[places] % columns)
        tables("FIRST_PROBE", np.searchsorted(sampled[places], np.arange(rows + 1) * columns))
        self.macros |= {
            "FOLDED": 1,
            "SHARED_RUN": 1,
            "OPERATIONS": max(scheme.cell_length, 1),
            # Without exponentials to gather, a vector stays in registers for its whole step.
            "TILE_ROWS": tile_rows(scheme.cell_length)
            if has_slow_calls(scheme.program.functions["react"])
            else 1,
        }

    def macros_in(self, mode: Mode, moving: Collection[int]) -> Macros:
        first, count = self.scheme.program.names["LOCAL"], self.scheme.program.lengths["local"]
        moves: Sequence[int] = [int(first + k in moving) for k in range(count)]
        return self.macros | {"LOCALS_MOVE": braced([*moves, 0])}


def _stretches(driven: np.ndarray, lanes: int) -> np.ndarray:
    """The first and last columns of a row's driven vectors, in pairs, and then its end twice."""
    vectors = np.pad(driven, (0, -len(driven) % lanes)).reshape(-1, lanes).any(axis=1)
    edges = np.flatnonzero(np.diff(vectors, prepend=False, append=False))
    return lanes * np.append(edges, [vectors.size] * 2)

"""A lattice's scheme inside the loop in c/lattice.c."""

from collections.abc import Collection

from jaxwave.engine.native.layout import lay_out
from jaxwave.engine.native.loop import Loop, tile_rows
from jaxwave.engine.program.source import Mode
from jaxwave.engine.schemes.lattice import LatticeScheme
from jaxwave.engine.schemes.scheme import Macros, Scheme, braced
from jaxwave.engine.settings import Settings

# A shorter stretch of nodes in each lane would be mostly ends.
_FOLDED_ROWS = 6
# A lattice of up to so many nodes has a build of its own size, if its cell is this short.
_FIXED_NODES, _FIXED_OPERATIONS = 32, 1000


class LatticeLoop(Loop):
    def __init__(self, scheme: Scheme, settings: Settings, lanes: int) -> None:
        assert isinstance(scheme, LatticeScheme)
        super().__init__(scheme, settings, lanes)
        wiring, delayed = scheme.wiring, scheme.delayed
        links = ("links_past.h", "links.h", "links_start.h") * delayed
        split = scheme.solver == "split"
        step = ("tridiagonal.h", "split_step.h") if split else ("rk4_step.h",)
        self.files = ("links_calls.h", "lattice_rows.h", *step, "lattice_events.h", *links)
        self.files += ("lattice.c",)
        self.adjoint_files = ("lattice_bars.h", f"{scheme.solver}_adjoint.h", "lattice_adjoint.c")
        self.adjoint_files += ("links_adjoint.h",) * delayed

        long = wiring.nodes >= _FOLDED_ROWS * lanes
        folded = scheme.runs_alone or (long and not settings.in_batches)
        self._layout = lay_out(
            wiring, scheme.targets, scheme.sampled, lanes if folded else 1, scheme.width * lanes
        )
        scheme.program.tables("LISTS", *self._layout)
        scheme.program.tables("WEIGHTS", wiring.weights)
        self.macros |= {
            "FOLDED": int(folded),
            "BAND_OFFSETS": braced([*wiring.offsets, 0]),
            "REACH": wiring.reach,
            "DELAYED": int(delayed),
            "TILE_ROWS": tile_rows(scheme.cell_length),
        }
        small = wiring.nodes <= min(_FIXED_NODES, _FIXED_OPERATIONS / max(scheme.cell_length, 1))
        self._fixed = small and bool(wiring.offsets) and not (folded or split)

    def macros_in(self, mode: Mode, moving: Collection[int]) -> Macros:
        if mode == Mode.VALUE and self._fixed:
            return self.macros | {"FIXED_LAYOUT": self._layout.printed()}
        return self.macros | {"MOVING_TIMES": int("t" not in self.scheme.still(moving))}

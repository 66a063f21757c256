"""A scheme inside one of the kernels in `cl/`."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxwave.engine.opencl.devices import Device
from jaxwave.engine.opencl.division import Cells, Division, Needs, divided, tiled
from jaxwave.engine.program.source import Mode, preamble, text_of
from jaxwave.engine.schemes.lattice import LatticeScheme
from jaxwave.engine.schemes.rk4 import KNOTS, RK4Scheme
from jaxwave.engine.schemes.scheme import Macros, Scheme, braced, defined
from jaxwave.engine.schemes.sheet import SheetScheme
from jaxwave.engine.schemes.wiring import Wiring
from jaxwave.media.couplings import Mesh
from jaxwave.media.status import Status

# Room for a member's `struct progress`.
SAVED_BYTES = 256
# And for a sheet's `struct plan`.
_PLAN_BYTES = 512


class Kernel(abc.ABC):
    """The functions are printed at once, in the precision in which they were traced."""

    files: ClassVar[tuple[str, ...]]
    # What a refusal calls the least that can be launched.
    least = "one work group"

    def __init__(self, scheme: Scheme, inputs: int, moving: Sequence[int] | None) -> None:
        """It carries tangents if it is told which tables are `moving`."""
        mode = Mode.VALUE if moving is None else Mode.TANGENT
        self.scheme, self.moving, self.parts = scheme, tuple(moving or ()), 1 + (moving is not None)
        self.dtype, self._printed = (
            np.dtype(jnp.result_type(float)),
            scheme.printed(mode, self.moving),
        )
        self.real_bytes = self.parts * self.dtype.itemsize
        count, variables, probes = scheme.outputs["SAMPLED"].shape
        self._macros = scheme.macros_for(mode, inputs) | {
            "SINGLE": int(self.dtype == np.float32),
            "SAVED_BYTES": SAVED_BYTES,
            "KEPT": max(1, scheme.outputs["LATEST"].shape[-1]),
            "SAMPLE_COUNT": count,
            "SAMPLED_VARIABLES": variables,
            "PROBE_COUNT": probes,
        }

    @staticmethod  # noqa: B027
    def prepare(scheme: Scheme) -> None:
        """While the scheme is traced, add the tables that only this kernel needs."""

    @abc.abstractmethod
    def division(self, device: Device) -> Division: ...

    @abc.abstractmethod
    def room(self, division: Division, tables: Sequence[np.ndarray]) -> int:
        """How many reals of global memory each member works in."""

    def source(self, division: Division) -> str:
        macros = defined(self._macros | division.macros())
        head = [macros, _text_of("numbers.h"), preamble(), _text_of("tables.h")]
        return "\n".join([*head, self._printed.text, *map(_text_of, self.files)])

    def _sizes(self, *names: str) -> list[int]:
        return [int(self._macros[name]) for name in names]


class DelayKernel(Kernel):
    files = ("delay.cl",)

    def __init__(self, scheme: Scheme, inputs: int, moving: Sequence[int] | None) -> None:
        super().__init__(scheme, inputs, moving)
        self._macros |= {"PAST_ROWS": scheme.outputs["PAST"].shape[0], "HELD_IN": "__private"}

    def division(self, device: Device) -> Division:
        return divided(Needs(), device)

    def room(self, division: Division, tables: Sequence[np.ndarray]) -> int:
        status, depth, past_rows, variables = self._sizes(
            "STATUS", "DEPTH", "PAST_ROWS", "VARIABLES"
        )
        longest = int(np.where(tables[status] == Status.OK, tables[depth], 0).max())
        return 4 * variables << max(longest + 2, past_rows).bit_length()


class LatticeKernel(Kernel):
    files = ("items.h", "lattice_step.h", "lattice_events.h", "lattice.cl")

    def __init__(self, scheme: Scheme, inputs: int, moving: Sequence[int] | None) -> None:
        super().__init__(scheme, inputs, moving)
        self._nodes, ghosts, channels, width = self._sizes(
            "NODE_COUNT", "GHOSTS", "CHANNELS", "WIDTH"
        )
        # As lattice_step.h lays them out: the drives and stages, with their motions in a tangent's
        # kernel; what the node is given; and its probe, root and mark of firing.
        given = sum(self._sizes("LOCALS", "LINKS", "SIGNALS"))
        self._slots = self.parts * (3 + KNOTS * width) + given + 3
        self._lines = 2 * channels * (self._nodes + 2 * ghosts)
        weights_move = scheme.program.names["WEIGHTS"] in self.moving
        self._macros |= {"NODE_ROOM": self._slots, "WEIGHTS_MOVE": int(weights_move)}
        self._macros["HELD_IN"] = "__local"

    @staticmethod
    def prepare(scheme: Scheme) -> None:
        assert isinstance(scheme, RK4Scheme)
        wiring, tables, nodes = scheme.wiring, scheme.program.tables, np.arange(scheme.wiring.nodes)
        senders, receivers = wiring.links or (np.zeros(0, int), np.zeros(0, int))
        order = np.argsort(receivers, kind="stable")
        if wiring.dense:
            tables("WEIGHTS", wiring.weights.reshape(len(nodes), -1).T)
        else:
            tables("WEIGHTS", wiring.weights[order] if len(order) else np.zeros(0))
        tables("SENDERS", senders[order])
        tables("STARTS", np.searchsorted(receivers[order], np.arange(len(nodes) + 1)))
        _mark_nodes(scheme, wiring.nodes)
        scheme.macros |= _line_macros(wiring) | {"HAS_LINKS": int(wiring.dense or len(senders) > 0)}

    def division(self, device: Device) -> Division:
        resets, levels = self._sizes("RESETS", "LEVELS")
        needs = Needs(
            nodes=self._nodes,
            node=self._slots * self.real_bytes,
            lines=self._lines * self.real_bytes,
            constants=8 * (self._printed.hoisted + 3 + levels),
            item=resets * (self.real_bytes + self.dtype.itemsize),
        )
        return divided(needs, device)

    def room(self, division: Division, tables: Sequence[np.ndarray]) -> int:
        if division.on_chip:
            return (1 + self._sizes("VARIABLES")[0]) * self._nodes
        return self._slots * self._nodes + self._lines


class SheetKernel(Kernel):
    files = ("items.h", "sheet_tile.h", "sheet.cl")

    def __init__(self, scheme: Scheme, inputs: int, moving: Sequence[int] | None) -> None:
        assert isinstance(scheme, SheetScheme)
        super().__init__(scheme, inputs, moving)
        rows, columns = scheme.shape
        row, given, sent = (k * self.real_bytes for k in self._sizes("WIDTH", "LOCALS", "CHANNELS"))
        constants = 8 * (self._printed.hoisted + 3 + self._sizes("LEVELS")[0]) + _PLAN_BYTES
        operations = scheme.cell_length * (2 * self.parts - 1)
        self._cells = Cells(rows, columns, operations, row, given, sent, constants)
        self._macros |= {"ROWS": rows, "COLUMNS": columns, "HELD_IN": "__local"}
        self.least = f"a sheet of {rows} by {columns} cells"

    @staticmethod
    def prepare(scheme: Scheme) -> None:
        assert isinstance(scheme, SheetScheme)
        program, (rows, columns) = scheme.program, scheme.shape
        # An item has no vectors to gather exponentials for.
        program.functions["react"] = program.functions["react"]._replace(tiled=False)
        _mark_nodes(scheme, rows * columns)
        driven = np.divmod(np.concatenate([np.zeros(0, int), *scheme.targets]), columns)
        box = [(along.min(initial=rows * columns), along.max(initial=-1)) for along in driven]
        program.tables("DRIVEN", np.array(box))

    def division(self, device: Device) -> Division:
        return tiled(self._cells, device)

    def room(self, division: Division, tables: Sequence[np.ndarray]) -> int:
        width, nodes = self._sizes("WIDTH", "NODE_COUNT")
        return 2 * width * nodes


def _mark_nodes(scheme: LatticeScheme, nodes: int) -> None:
    """Add what tells each node whether it is driven or sampled."""
    tables = scheme.program.tables
    tables("HEARS", *(np.isin(np.arange(nodes), target) for target in scheme.targets))
    # A node that is sampled more than once has a chain of probes.
    first = np.full(nodes if scheme.macros["SAMPLES"] else 0, -1)
    following = np.full(len(scheme.sampled), -1)
    for probe, node in enumerate(scheme.sampled):
        following[probe], first[node] = first[node], probe
    tables("FIRST_PROBE", first)
    tables("NEXT_PROBE", following)
    scheme.macros |= {"NODE_COUNT": nodes, "PROBES_REPEAT": int((following >= 0).any())}


def _line_macros(wiring: Wiring) -> Macros:
    nodes, wraps = wiring.nodes, bool(wiring.offsets) and wiring.coupling.periodic
    offsets = np.array(wiring.offsets, int)
    offsets = (offsets + nodes // 2) % nodes - nodes // 2 if wraps else offsets.clip(-nodes, nodes)
    return {
        "BAND_OFFSETS": braced([*offsets, 0]),
        "GHOSTS": int(np.abs(offsets).max(initial=0)),
        "WRAPS": int(wraps),
        "MIRRORS": int(isinstance(wiring.coupling, Mesh) and not wraps),
    }


def _text_of(name: str) -> str:
    return text_of(__package__, f"cl/{name}")

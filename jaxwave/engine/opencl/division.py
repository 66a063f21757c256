"""How a batch is shared out among work groups and work items, from what the device reports."""

from typing import NamedTuple

from jaxwave.engine.opencl.devices import Device
from jaxwave.engine.schemes.scheme import Macros
from jaxwave.errors import InputError

# A larger group leaves each item too few registers. Members that share nothing need no more than
# fills the widest hardware's step, and smaller groups of them spread over more compute units.
_GROUP_ITEMS, _LONE_ITEMS = 256, 64
# What an item may keep to itself: on a GPU in registers and what they spill, on a CPU on the stack.
_PRIVATE_BYTES, _STACK_BYTES = 2**12, 2**18
_UNROLLED_NODES = 4
# For a group's own flags, and for what a driver keeps there.
_SPARE_LOCAL_BYTES = 1024
# A sheet's tiles in the order of preference, and the steps that a launch may take on one.
_TILES = [(2 ** (k // 2), 2 ** (k - k // 2)) for k in range(10, -1, -1)]
_DEPTHS = (1, 2, 4, 8)
# On a GPU, an item has several cells only if they take no more than 64 registers.
_REGISTER_BYTES = 256
# About what a GPU computes while it moves a byte. It has not been tuned on one.
_OPERATIONS_PER_BYTE = 4


class Needs(NamedTuple):
    """Of one member. All but `nodes` are bytes."""

    nodes: int = 1
    # For each node, in its item's memory.
    node: int = 0
    # In local memory: what its nodes send, its constants, and something for each item.
    lines: int = 0
    constants: int = 0
    item: int = 0


class Cells(NamedTuple):
    """A sheet, and what one cell's step takes. Those marked * are bytes."""

    rows: int
    columns: int
    operations: int
    row: int  # * what changes
    given: int  # * what does not
    sent: int  # *
    constants: int  # * of the whole sheet


class Tiling(NamedTuple):
    """A work group takes `depth` steps in a launch, on `height` by `breadth` cells."""

    height: int
    breadth: int
    depth: int
    tiles: int


class Division(NamedTuple):
    members: int  # in a work group
    items: int  # for a member
    each: int  # nodes for an item
    on_chip: bool
    # Of a sheet. Its items and nodes are then those of one tile.
    tiling: Tiling | None = None

    @property
    def tiles(self) -> int:
        return self.tiling.tiles if self.tiling else 1

    def macros(self) -> Macros:
        tiling = self.tiling._asdict() if self.tiling else {}
        return {name.upper(): value for name, value in tiling.items()} | {
            "MEMBERS": self.members,
            "ITEMS": self.items,
            "EACH": self.each,
            "ON_CHIP": int(self.on_chip),
            "UNROLLED": int(self.on_chip and self.each <= _UNROLLED_NODES),
        }


def divided(needs: Needs, device: Device) -> Division:
    # A CPU runs a group's items one after another. A plain loop over the nodes does that faster.
    on_cpu = device.kind == "cpu"
    most = 1 if on_cpu else min(device.group_items, _GROUP_ITEMS)
    each = -(-needs.nodes // most)
    items = -(-needs.nodes // each)
    room, shared = device.local_bytes - _SPARE_LOCAL_BYTES, needs.constants + items * needs.item
    if shared > room:
        raise InputError(
            f"OpenCL cannot run: this model's constants take {shared:,} bytes of local memory, "
            f"and {device.name} has room for {room:,}."
        )
    private = _STACK_BYTES if on_cpu else _PRIVATE_BYTES
    on_chip = each * needs.node <= private and shared + needs.lines <= room
    fitting = room // max(1, shared + on_chip * needs.lines)
    wanted = most // items if items > 1 else min(most, _LONE_ITEMS)
    return Division(min(wanted, fitting), items, each, on_chip)


def tiled(cells: Cells, device: Device) -> Division:
    """The largest tile that stays on the chip, at its cheapest depth."""
    held = cells.row + cells.given
    for height, breadth in _TILES:
        depths = (depth for depth in _DEPTHS if 2 * (depth - 1) < height)
        tilings = [_tiling(cells, height, breadth, depth) for depth in depths]
        tiling = min(tilings, key=lambda tiling: _cost(cells, tiling))
        lines = cells.sent * (tiling.height + 2) * (tiling.breadth + 2)
        # A cell that is too large for an item is left to the compiler to spill.
        needs = Needs(tiling.height * tiling.breadth, min(held, _PRIVATE_BYTES), lines)
        division = divided(needs._replace(constants=cells.constants), device)
        light = division.each <= min(_UNROLLED_NODES, max(1, _REGISTER_BYTES // held))
        if division.on_chip and (light or device.kind == "cpu"):
            return division._replace(members=1, tiling=tiling)
    raise InputError(
        f"OpenCL cannot run: one cell and its neighbours take {lines + cells.constants:,} bytes of "
        f"local memory, and {device.name} has room for {device.local_bytes - _SPARE_LOCAL_BYTES:,}."
    )


def _tiling(cells: Cells, height: int, breadth: int, depth: int) -> Tiling:
    """Tiles of at most this size, which overlap as cl/sheet_tile.h says."""
    overlap = 2 * (depth - 1)
    rows, columns = min(height - overlap, cells.rows), min(breadth - overlap, cells.columns)
    tiles = -(-cells.rows // rows) * -(-cells.columns // columns)
    return Tiling(rows + overlap, columns + overlap, depth, tiles)


def _cost(cells: Cells, tiling: Tiling) -> float:
    """Of one step, in operations. A deeper launch moves less, and computes more cells twice."""
    stepped = tiling.tiles * tiling.height * tiling.breadth
    moved = stepped * (cells.row + cells.given) + cells.rows * cells.columns * cells.row
    return stepped * cells.operations + _OPERATIONS_PER_BYTE * moved / tiling.depth

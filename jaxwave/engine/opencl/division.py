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


class Needs(NamedTuple):
    """Of one member. All but `nodes` are bytes."""

    nodes: int = 1
    # For each node, in its item's memory.
    node: int = 0
    # In local memory: what its nodes send, its constants, and something for each item.
    lines: int = 0
    constants: int = 0
    item: int = 0


class Division(NamedTuple):
    members: int  # in a work group
    items: int  # for a member
    each: int  # nodes for an item
    on_chip: bool

    def macros(self) -> Macros:
        return {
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

"""Whether a sheet's mesh is too coarse for its first wave.

A front that the mesh resolves has a foot: by the time a cell fires, its neighbour has stirred from
rest. As cells grow the foot is lost, and the front slows and then stops. A true block on a good
mesh fades over several cells, so it has a foot too.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.media.grid import PORTS, SIDES
from jaxwave.media.record import Firings, Record
from jaxwave.media.sheet import Sheet
from jaxwave.media.tensors import conduction
from jaxwave.observe.totals import counts, greatest

# A cell has stirred at this share of its way from rest to the threshold. The fronts of Nagumo's
# equation and of squid and heart cells lose that foot when they are 5 to 20 % too slow.
_STIRRED = 0.2
# A front that is slower than diffusion across a cell sticks more easily. Its foot must lead by
# this share of the difference.
_LEAD = 0.4
# Less than this share of the sheet, such as the rim of a scar, does not count.
_SHARE = 0.05
# Diffusion below this share of the greatest is a scar's.
_SCAR = 1e-5
# A map that changes by this share between two cells has a border there.
_ABRUPT = 0.1
# Beside a standing front that the mesh resolves, a cell is raised by over this share of the next.
_GENTLE = 0.45
# A cell that is only lifted spends less than this share of its decay above the threshold.
_PASSIVE = 1 / 3
# Within so many times that diffusion takes to cross a cell, it is level with its neighbour.
_LEVELLED = 1.5


def rest_of(sheet: Sheet) -> Array:
    first = sheet._own_start()[0]
    if sheet.start_state is not None:
        first = jnp.minimum(first, sheet.start_state[0])
    return -greatest(-jnp.where(sheet.tissue().ravel(), first, sheet.threshold))[0]


def stirring_level(sheet: Sheet) -> Array:
    return (1 - _STIRRED) * rest_of(sheet) + _STIRRED * sheet.threshold


class _Cells(NamedTuple):
    """Maps."""

    # The first times, or inf.
    fired: Array
    stirred: Array
    # The last time that it fired or was driven, that it fell, and that it was stirred; else 0.
    free: Array
    fell: Array
    calmed: Array
    # At the end, as a share of the way from rest to the threshold.
    height: Array
    # 1 where the wave fired the cell, and not a stimulus or the start.
    recruited: Array
    # The rates of diffusion along y and x, and 0 in a scar or outside the tissue.
    rates: tuple[Array, ...]
    parameters: tuple[Array, ...]


def too_coarse(
    sheet: Sheet, record: Record, recruited: Array, released: Array, travels: Array
) -> Array:
    """`recruited` marks the cells that the wave fired. The stimuli left each when `released`."""
    assert record.firings is not None and record.falls is not None and record.final is not None
    end, rest = sheet.end_time(), rest_of(sheet)
    tensor = conduction(sheet._diffusions()[0], sheet.tissue())
    rises, falls, (stirs, calms) = record.firings, record.falls, record.levels[0]
    height = (record.final[0] - rest) / (sheet.threshold - rest)
    began_stirred = stirs.count - calms.count < (height >= _STIRRED)
    times = rises.first, jnp.where(began_stirred, 0.0, stirs.first)
    fired, stirred = (jnp.where(jnp.isnan(t), jnp.inf, t) for t in times)
    least = _SCAR * jnp.maximum(*greatest(*tensor[:2]))
    rates = tuple(jnp.where(d > least, d / sheet.spacing() ** 2, 0.0) for d in tensor[1::-1])
    free = jnp.maximum(_last(rises), released.ravel())
    ends = free, _last(falls), jnp.where(height >= _STIRRED, end, _last(calms))
    parameters = _maps_of_the_reaction(sheet)
    cells = _Cells(fired, stirred, *ends, height, recruited * 1.0, rates, parameters)
    cells = jax.tree.map(lambda x: x.reshape(recruited.shape), cells)

    faces = [_faces(line, axis, end, travels) for axis, line in _lines(sheet, cells)]
    slowed, stops, stuck = zip(*faces, strict=True)
    living = rates[0] + rates[1] > 0
    missed = living & (cells.fired == jnp.inf)
    n_slowed, n_recruited, n_missed, n_living, n_stops, n_stuck = counts(
        sum(slowed) > 0, recruited, missed, living, sum(stops), sum(stuck)
    )
    blocked = (n_missed > _SHARE * n_living) & (2 * n_stuck > n_stops)
    return (rest < sheet.threshold) & ((n_slowed > _SHARE * n_recruited) | blocked)


def _lines(sheet: Sheet, cells: _Cells) -> Iterator[tuple[int, list[_Cells]]]:
    """For each of the four ways, its axis and four cells in a line, from one behind each cell."""
    grid, (maps, layout) = sheet.coupling(), jax.tree.flatten(cells)
    padded = jnp.stack(maps)
    for axis, joined in enumerate((grid.joins_rows, grid.joins_columns), 1):
        widths = [(2, 2) if k == axis else (0, 0) for k in range(3)]
        padded = jnp.pad(padded, widths, "wrap" if joined else "constant")
    padded = lax.optimization_barrier(padded)
    for up, right in PORTS[:SIDES]:
        corners = [(2 + k * up, 2 + k * right) for k in range(-1, 3)]
        line = [padded[:, i : i + grid.rows, j : j + grid.columns] for i, j in corners]
        yield abs(right), [jax.tree.unflatten(layout, list(each)) for each in line]


def _faces(line: list[_Cells], axis: int, end: Array, travels: Array) -> tuple[Array, Array, Array]:
    """Going one way from each cell: is the front slowed, does it stop, and is the mesh to blame."""
    _, own, near, far = line
    _, rate, near_rate, far_rate = (each.rates[axis] for each in line)
    conducts = (rate > 0) & (near_rate > 0) & (far_rate > 0)
    crossing = (1 / rate + 1 / near_rate) / 2

    def footless(one: _Cells, other: _Cells) -> Array:
        lag = jnp.where(other.fired < jnp.inf, other.fired - one.fired - crossing, 0.0)
        return (one.recruited > 0) & (other.stirred > one.fired - _LEAD * jnp.maximum(lag, 0.0))

    # One such face may be a border, or the edge of refractory tissue. Two in a row are the mesh.
    slowed = conducts & footless(own, near) & footless(near, far)

    # A front may well stop where the medium changes, but never because diffusion falls.
    thins = jnp.minimum(near_rate, far_rate) < (1 - _ABRUPT) * rate
    excused = travels
    for one, other in itertools.pairwise(line):
        for a, b in zip(*((x.rates[axis], *x.parameters) for x in (one, other)), strict=True):
            excused |= (one.rates[axis] > 0) & (abs(a - b) > _ABRUPT * (abs(a) + abs(b)) / 2)
    stops = conducts & (own.fired < jnp.inf) & (near.fired == jnp.inf) & (thins | ~excused)
    # Diffusion alone would have raised the neighbour by about this share.
    due = (end - own.fired) / (end - own.fired + crossing)
    pinned = (near.height < _GENTLE * due * own.height) & (far.height < _STIRRED)
    # Did its own reaction hold the cell up: above the threshold, or long after its neighbour?
    decay, alone = own.calmed - own.free, own.calmed - jnp.maximum(own.free, near.calmed)
    held = (own.fell - own.free > _PASSIVE * decay) | (
        alone > jnp.maximum(decay / 2, _LEVELLED * crossing)
    )
    collapsed = (
        (decay > 0) & held & (far.stirred == jnp.inf) & (footless(own, near) | (own.recruited == 0))
    )
    return slowed, stops, stops & jnp.where(own.height >= 1, pinned, collapsed)


def _last(crossings: Firings) -> Array:
    """0 if there is none."""
    return functools.reduce(jnp.fmax, crossings.latest.T, jnp.zeros(()))


def _maps_of_the_reaction(sheet: Sheet) -> tuple[Array, ...]:
    """Other maps, such as one of the start, make no border."""
    if not (maps := sheet.node_parameters()):
        return ()

    def reaction(x: Array, *values: Array) -> object:
        cell = sheet.replace_unchecked(**dict(zip(maps, values, strict=True)))
        return cell.reaction((x,) * len(sheet.variables), x, x)

    program = jax.make_jaxpr(reaction)(*[0.0] * (1 + len(maps))).jaxpr
    read = {id(operand) for equation in program.eqns for operand in equation.invars}
    named = zip(program.invars[1:], maps.values(), strict=True)
    return tuple(values for name, values in named if id(name) in read)

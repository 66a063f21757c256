"""Following each wave along a cable, cell by cell, from where it is paced.

A cell is *excited* from a rise through the level of recovery to the next fall. A wave passes to the
next cell if that becomes excited in the same spell. So it is followed however long it takes, and
through tissue that conducts without reaching the threshold.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.observe.potentials import Potentials, Responses
from jaxwave.observe.times import at, interval, last_by, next_after, place

# Waves are read at these shares of their way: clear of the pulses, and of the far end.
_NEAR, _FAR = 0.5, 0.8
_FEWEST_CELLS = 4
# A trail that leads back in time by this share of its length is that of an oncoming wave.
_ONCOMING = 0.02


class Way(NamedTuple):
    """The cells from a paced site outwards, as far as they are read."""

    cells: np.ndarray
    # In cells: to the end of the cable, or to where two waves meet.
    length: float
    # The site's cell next to the first; and if the site has another border, the cells inside and
    # outside that.
    front: int
    back: tuple[int, int] | None

    @classmethod
    def longest(cls, site: np.ndarray, nodes: int, periodic: bool) -> Self | None:
        """None if there is too little room for a wave."""
        paced = np.unique(site)
        gaps = np.diff(paced, append=paced[0] + nodes if periodic else nodes) - 1
        lengths = gaps / np.where((paced == paced[-1]) & (not periodic), 1, 2)
        front, length, step = int(paced[lengths.argmax()]), float(lengths.max()), 1
        if not periodic and paced[0] > length:
            front, length, step = int(paced[0]), float(paced[0]), -1
        if length < _FEWEST_CELLS:
            return None
        cells = (front + step * np.arange(1, int(_FAR * length - 0.5) + 3)) % nodes
        behind = front - step * np.arange(len(paced) + 1)
        behind = behind % nodes if periodic else behind
        k = np.isin(behind, paced).argmin()
        back = (int(behind[k - 1]), int(behind[k])) if 0 <= behind[k] < nodes else None
        return cls(cells, length, front, back)


class _Spells(NamedTuple):
    rise: Array
    fall: Array
    # The end of the spell before.
    before: Array

    @classmethod
    def of(cls, rises: Array, falls: Array) -> Self:
        return cls(rises, next_after(falls, rises), last_by(falls, rises))


def _trails(rises: Array, falls: Array) -> tuple[_Spells, Array, Array]:
    """For each spell of the first cell: those that follow from it, as [cells, spells], with rises
    of inf from where it stops; the latest of their rises so far; and whether only the end of the
    run stopped it.
    """

    def onward(
        carry: tuple[_Spells, Array, Array], there: _Spells
    ) -> tuple[tuple[_Spells, Array, Array], tuple[_Spells, Array]]:
        here, latest, unfinished = carry
        index = jnp.maximum(place(there.fall, here.rise), place(there.rise, here.before))
        passes = jnp.isfinite(here.rise) & (at(there.rise, index) < here.fall)
        found = _Spells(*(jnp.where(passes, at(times, index), jnp.inf) for times in there))
        latest = jnp.maximum(latest, found.rise)
        unfinished = jnp.where(passes, jnp.isinf(found.fall), unfinished)
        return (found, latest, unfinished), (found, latest)

    spells = jax.vmap(_Spells.of)(rises, falls)
    first = _Spells(*(times[0] for times in spells))
    (*_, unfinished), (trails, latest) = lax.scan(onward, (first, rises[0], rises[0] < 0), spells)
    return trails, latest, unfinished


def waves_along(
    way: Way, rises: Array, falls: Array, potentials: Callable[[Array], Potentials], spacing: Array
) -> Responses:
    """`rises` and `falls` are every node's crossings of the level of recovery."""
    trails, latest, unfinished = _trails(*lax.stop_gradient((rises[way.cells], falls[way.cells])))
    starts = trails.rise[0]

    def in_cell(node: Array, spell: _Spells, latest: Array) -> Array:
        own = potentials(node)
        index = place(own.firings, spell.before)
        fired = jnp.isfinite(spell.rise) & (at(own.firings, index) < spell.fall)
        fired &= latest - spell.rise <= _ONCOMING * (latest - starts)
        read = [at(values, index) for values in (own.firings, own.duration, own.diastole)]
        return jnp.where(fired, jnp.stack(read), jnp.nan)

    # Each place lies between two cells, so that it does not depend on the mesh.
    whole, beyond = np.divmod(np.array([_NEAR, _FAR]) * way.length - 0.5, 1)
    cells, beyond = np.r_[whole, whole + 1].astype(int), beyond[:, None, None]
    spells, latest = jax.tree.map(lambda times: times[cells], (trails, latest))
    read = jax.vmap(in_cell)(way.cells[cells], spells, latest)
    (upstroke, duration, diastole), (arrival, *_) = (1 - beyond) * read[:2] + beyond * read[2:]
    took = interval(upstroke, arrival)
    velocity = (_FAR - _NEAR) * way.length * spacing / jnp.where(took > 0, took, 1.0)
    velocity, arrived = jnp.where(took > 0, velocity, jnp.nan), jnp.isfinite(arrival)
    return Responses(starts, arrived, unfinished & ~arrived, upstroke, duration, diastole, velocity)


def passed_through(way: Way, rises: Array, pulses: Array, either_side: bool) -> Array:
    """Which of the way's waves entered the site from outside, after its latest pulse.

    Only if there are other sites can they come from `either_side`.
    """
    starts = rises[way.cells[0]]
    pulse = last_by(pulses, starts)
    entered = (last_by(rises[way.front], starts) < pulse) & either_side
    if way.back is not None:
        inside, outside = (last_by(rises[cell], starts) for cell in way.back)
        entered |= (pulse <= outside) & (outside < inside)
    return entered

"""A network's sparse Jacobian, from one adjoint for each firing of a pack of trials.

The k-th adjoint of a pack is that of the k-th firing of each of its trials, and ends just after
them. Their territories lie apart, so each entry of its gradient belongs to one of them.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxwave.engine import door
from jaxwave.infer.forward.parts import Rows, in_batches, raised_by
from jaxwave.infer.forward.unknowns import Placement
from jaxwave.infer.networks.territories import at_point, packs_of, row_of, surveyed, widened
from jaxwave.infer.networks.trials import Arrivals, Trials
from jaxwave.infer.search.slopes import Block, Blocks
from jaxwave.media.record import Plan
from jaxwave.runs.family import Family

# How many links a territory first reaches beyond the nodes that have fired.
REACH = 2
# A batch has about so many nodes, within these numbers of members.
_CELLS, _FEWEST, _MOST = 2**17, 16, 256
# As shares of the time that the trials take: how far the firings of a pack may be from those of
# its trials at a longer step and at the usual one, and how long a run goes on after a firing.
_ROUGH, _FINE, _MARGIN = 2e-3, 2e-5, 0.01
# The error that a product with the final Jacobian may have, as a share of it.
_FAITHFUL = 1e-4


class _Members(NamedTuple):
    point: Rows
    raised: Rows  # [nodes]
    # [nodes]: about when the firing that is differentiated comes, or NaN for none.
    expected: Rows
    until: Rows


class Layout(NamedTuple):
    """Of some runs."""

    packs: list[list[int]]
    # [runs, unknowns]: those that each run depends on. And [runs, nodes]: its bumps.
    met: sparse.csr_array
    raised: sparse.csr_array
    # The unknowns that several trials of a pack depend on. They need a tangent each.
    shared: np.ndarray
    # Runs of one kind differ in their bumps alone.
    kinds: np.ndarray


class Adjoints:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.reach, model = trials, REACH, trials.model
        self._family, self._placement = in_batches(trials.part.family), trials.predictor.placement
        self._points = np.asarray(trials.part.points)
        self._batch = int(np.clip(_CELLS // model.node_count(), _FEWEST, _MOST)) // 16 * 16
        # A signal would launch the same wave for all the trials of a pack.
        self._packs = not (model.signals() or model.is_continued)
        order = np.argsort(trials.run, kind="stable")
        self._rows = np.split(order, np.cumsum(np.bincount(trials.run, None, trials.count))[:-1])

    def layout(self, arrivals: Arrivals, runs: np.ndarray, alone: bool = False) -> Layout:
        """With `alone`, each has the whole network to itself."""
        territories = widened(arrivals.fired[runs] > 0, self.trials.joined, self.reach)
        met, raised, signatures = [], [], []
        size = min(self._batch, self.trials.count)
        for start in range(0, len(runs), size):
            taken = np.minimum(np.arange(start, start + size), len(runs) - 1)
            within = territories[taken].toarray() | alone
            arguments = (arrivals.x, self._points[runs[taken]], within)
            survey = jax.device_get(surveyed(self._family, self._placement, *arguments))
            met.append(sparse.csr_array(survey.met[: len(runs) - start]))
            raised.append(sparse.csr_array(survey.raised[: len(runs) - start]))
            signatures.append(survey.signature[: len(runs) - start])
        packs, kinds = [[k] for k in range(len(runs))], _kinds(np.concatenate(signatures))
        if self._packs and not alone:
            packs = packs_of(territories, self.trials.joined, kinds)
        each = sparse.vstack(met, "csr")
        shared = np.zeros(len(arrivals.x), bool)
        for pack in (pack for pack in packs if len(pack) > 1):
            shared |= each[pack].sum(axis=0) > 1
        # One number may also act through a signal, a reset or the threshold.
        for block in (block for block in self._placement.blocks if not block.shape):
            shared[block.span] = True
        return Layout(packs, each, sparse.vstack(raised, "csr"), np.flatnonzero(shared), kinds)

    def passes(self, layout: Layout) -> int:
        """How many adjoints a layout of all the runs takes."""
        return sum(max(len(self._rows[run]) for run in pack) for pack in layout.packs)

    def entries(self, layout: Layout) -> int:
        """How many numbers its Jacobian has."""
        return int(np.diff(layout.met.indptr) @ np.array([len(rows) for rows in self._rows]))

    def checked(self, x: np.ndarray, scales: np.ndarray) -> tuple[Blocks, float]:
        """At the usual step, with territories so wide that it agrees with an exact tangent.

        Also by what share it misses that.
        """
        move = np.random.default_rng(0).uniform(-1, 1, len(x)) * scales
        exact = self.trials.products(x).push(move)
        while True:
            slopes, widest = self.jacobian(x, rough=False), self.reach > 8 * REACH
            miss = np.linalg.norm(slopes.push(move) - exact)
            error = float(miss / (np.linalg.norm(exact) or 1.0))
            if error <= _FAITHFUL or widest:
                return slopes, error
            self.reach *= 2

    def jacobian(self, x: np.ndarray, rough: bool) -> Blocks:
        arrivals, runs = self.trials.at(x), np.arange(self.trials.count)
        found, shared = dict[int, Block](), np.zeros(0, int)
        # A run whose firings come out otherwise than they should is tried again, more exactly.
        attempts = [(_ROUGH, False)] * rough + [(_FINE, False)] * (self.reach <= 8 * REACH)
        for slack, alone in [*attempts, (np.inf, True)]:
            if len(runs):
                layout = self.layout(arrivals, runs, alone)
                shared = np.union1d(shared, layout.shared)
                found |= self._blocks(arrivals, runs, layout, slack)
                runs = np.setdiff1d(runs, list(found))
        products, entries = self.trials.products(x), np.arange(len(x))
        columns = np.array([products.push(1.0 * (entries == k)) for k in shared]).T

        def completed(block: Block) -> Block:
            own = ~np.isin(block.columns, shared)
            slopes = np.hstack([block.slopes[:, own], columns[block.rows]])
            return Block(block.rows, np.append(block.columns[own], shared), slopes)

        blocks = [completed(block) if len(shared) else block for block in found.values()]
        return Blocks(blocks, (len(arrivals.values), len(x)))

    def _blocks(
        self, arrivals: Arrivals, runs: np.ndarray, layout: Layout, slack: float
    ) -> dict[int, Block]:
        """Of the runs whose firings came within `slack` of where they should."""
        values, nodes, span = arrivals.values, self.trials.node, arrivals.ends.max()
        blocks, sound = [], np.ones(len(runs), bool)
        for k, run in enumerate(runs):
            rows = self._rows[run][np.argsort(values[self._rows[run]])]
            columns = row_of(layout.met, k)
            blocks.append(Block(rows, columns, np.zeros((len(rows), len(columns)))))
        family = self._family
        if slack == _ROUGH:
            family = dataclasses.replace(family, settings=family.settings.roughened())
        raised = [layout.raised[pack[1:]].sum(axis=0) for pack in layout.packs]
        # Members of about the same length go together, since they end together.
        wanted = sorted(_wanted(layout.packs, blocks, values))
        for start in range(0, len(wanted), self._batch):
            batch = wanted[start : start + self._batch]
            members = self._idle_members()
            for m, (latest, pack, rank, within) in enumerate(batch):
                rows = [blocks[k].rows[rank] for k in within]
                members.point[m] = self._points[runs[layout.packs[pack][0]]]
                members.raised[m], members.expected[m, nodes[rows]] = raised[pack], values[rows]
                members.until[m] = latest + _MARGIN * span
            arguments = (self._placement, arrivals.x, members, self.trials.part.plan(), self._packs)
            gradients, times = jax.device_get(_gradients(family, *arguments))
            for m, (_, _, rank, within) in enumerate(batch):
                for k in within:
                    row = blocks[k].rows[rank]
                    sound[k] &= abs(times[m, nodes[row]] - values[row]) <= slack * span
                    blocks[k].slopes[rank] = gradients[m, blocks[k].columns]
        for block in blocks:
            np.nan_to_num(block.slopes, copy=False, posinf=0.0, neginf=0.0)
        return {int(runs[k]): blocks[k] for k in np.flatnonzero(sound | (slack == np.inf))}

    def _idle_members(self) -> _Members:
        nodes = np.zeros((self._batch, self.trials.model.node_count()))
        points = np.repeat(self._points[:1], self._batch, axis=0)
        return _Members(points, nodes, np.full_like(nodes, np.nan), np.zeros(self._batch))


def _wanted(
    packs: list[list[int]], blocks: list[Block], values: np.ndarray
) -> Iterator[tuple[float, int, int, list[int]]]:
    """For each adjoint: its latest firing, its pack, the firings' rank, and the runs with one."""
    for number, pack in enumerate(packs):
        times = [values[blocks[k].rows] for k in pack]
        for rank in range(max(map(len, times))):
            # A firing at time 0 does not move.
            own = {k: t[rank] for k, t in zip(pack, times, strict=True) if rank < len(t)}
            if within := [k for k, time in own.items() if time > 0]:
                yield max(own[k] for k in within), number, rank, within


def _kinds(signatures: np.ndarray) -> np.ndarray:
    order, kinds = np.argsort(signatures), np.zeros(len(signatures), int)
    ordered = signatures[order]
    kinds[order[1:]] = np.cumsum(~np.isclose(ordered[1:], ordered[:-1], rtol=1e-11, atol=0))
    return kinds


@jax.jit(static_argnums=5)
def _gradients(
    family: Family, placement: Placement, x: Array, members: _Members, plan: Plan, packed: bool
) -> tuple[Array, Array]:
    """For each member, the gradient of the sum of its firings, and those firings."""

    def total(x: Array, member: _Members) -> tuple[Array, Array]:
        model = at_point(family, placement, x, jnp.asarray(member.point))
        model = raised_by(model, member.raised) if packed else model
        short = dataclasses.replace(plan, until=jnp.asarray(member.until))
        firings = door.run(model, family.settings, short, jnp.zeros((), int)).firings
        assert firings is not None
        apart = jnp.nan_to_num(jnp.abs(firings.latest - member.expected[:, None]), nan=jnp.inf)
        nearest = jnp.take_along_axis(firings.latest, apart.argmin(axis=1)[:, None], 1)[:, 0]
        return jnp.where(jnp.isnan(nearest + member.expected), 0.0, nearest).sum(), nearest

    return jax.vmap(jax.grad(total, has_aux=True), (None, 0))(x, members)

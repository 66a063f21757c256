"""What a model predicts for each observation, as a pure function of the unknowns."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxwave.engine import door
from jaxwave.engine.program.source import Mode
from jaxwave.engine.settings import Settings
from jaxwave.errors import InputError, unknown
from jaxwave.infer.forward.electrodes import SheetFirings
from jaxwave.infer.forward.parts import Firings, Part, Rows, in_batches, is_graph
from jaxwave.infer.forward.unknowns import Placement, Unknowns
from jaxwave.infer.hints import known_branches
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.observed.outputs import PROPAGATES
from jaxwave.media.events import EventLine
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.parameters import as_arrays
from jaxwave.media.paths import resolve
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family
from jaxwave.runs.identity.known import identified
from jaxwave.runs.measure import outputs_of
from jaxwave.waves.wave import Wave

# Beyond this many, the observed launch times are taken as exact instead of being fitted.
_MOST_LAUNCH_TIMES = 200
_SETTLED = "settled"
# From so many runs on, a graph is stepped faster with a run in each of a vector's lanes.
_BATCH = 6


class _Outputs(Part):
    quantity: Rows
    names: tuple[str, ...] = eqx.field(static=True)
    # The solved wave that takes the place of a run.
    wave: Wave | None = eqx.field(static=True)

    def predict(self, family: Family, x: Array) -> tuple[Array, Array]:
        def of_run(point: Rows) -> Array:
            model = family.at(point)
            outputs = self.wave.at(model) if self.wave else outputs_of(model, family.settings)
            entries = (name.partition(".") for name in self.names)
            values = [outputs[name][int(k)] if k else outputs[name] for name, _, k in entries]
            if not self.presence:
                return jnp.stack(values)
            exists = jnp.stack([v if v.dtype == bool else jnp.isfinite(v) for v in values])
            return jnp.where(outputs["status"] == Status.OK, exists, jnp.nan)

        return jax.vmap(of_run)(self.points)[self.run, self.quantity], jnp.zeros(0)


class _Speeds(Part):
    branches: object

    def predict(self, family: Family, x: Array) -> tuple[Array, Array]:
        def of_row(point: Rows, branch: object) -> tuple[Array, Array]:
            model = family.at(point)
            speed, strain = known_branches(model).speed(branch)
            speed = jnp.isfinite(speed) if self.presence else speed
            return jnp.where(model.valid(), speed, jnp.nan), strain

        return jax.vmap(of_row)(self.points[self.run], self.branches)


class Predictor(eqx.Module):
    placement: Placement
    parts: list[Part]
    order: Rows

    def backend(self) -> door.Backend:
        """For the values and the Jacobian. It is XLA if any part needs that."""
        chosen = [
            door.choose(part.family.model, part.family.settings, part.plan(), Mode.TANGENT)
            for part in self.parts
        ]
        return next((backend for backend in chosen if backend.name == "xla"), chosen[0])

    def cells(self) -> int:
        """How many nodes all its runs have together."""
        return sum(len(part.points) * part.family.model.node_count() for part in self.parts)

    def fitted(self, part: Part, x: Array) -> Family:
        family = part.family
        return Family(self.placement.put(family.model, x), family.settings, family.paths)

    def roughened(self) -> "Predictor":
        """The same function, cheaper and less accurate, with nothing more to compile."""
        rough = [part.family.settings.roughened() for part in self.parts]
        return eqx.tree_at(lambda own: [part.family.settings for part in own.parts], self, rough)

    def ending(self, until: np.ndarray) -> "Predictor":
        """Of one part of firings, with each of its runs ending at its time."""
        return dataclasses.replace(self, parts=[dataclasses.replace(self._firings(), until=until)])

    def with_first_firings(self, x: Array) -> tuple[Array, Array]:
        """Of one part of firings: the values, and the first firing of every node in every run."""
        part = self._firings()
        values, first = part.with_first_firings(self.fitted(part, x), x)
        return values[self.order], first

    def _firings(self) -> Firings:
        (part,) = self.parts
        assert isinstance(part, Firings)
        return part

    def settling(self) -> "Predictor | None":
        """A function that is 0 where a run has not settled, with nothing more to compile."""
        parts = [
            dataclasses.replace(part, quantity=np.full_like(part.quantity, len(part.names) - 1))
            if isinstance(part, _Outputs) and part.names[-1] == _SETTLED
            else part
            for part in self.parts
        ]
        changed = any(new is not old for new, old in zip(parts, self.parts, strict=True))
        return dataclasses.replace(self, parts=parts) if changed else None

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values, in the observations' order, and what must be 0 for their waves to exist."""
        results = [part.predict(self.fitted(part, x), x) for part in self.parts]
        values, strains = map(jnp.concatenate, zip(*results, strict=True))
        return values[self.order], strains


def predictor_for(
    unknowns: Unknowns,
    observations: Observations,
    settings: Settings,
    wave: Wave | None,
    presence: bool = False,
) -> tuple[Predictor, int]:
    """The predictor, and how many corrections of launch times follow the unknowns in its vector.

    With `presence`, it says only whether the model has each value, or for `propagates` a wave.
    """
    model, frame = unknowns.model, observations.frame
    paths = {name: resolve(model, name) for name in observations.conditions}
    for name, path in paths.items():
        for block in unknowns.blocks:
            if block.path.overlaps(path):
                raise InputError(f"{block.name} is free, but the table's column {name} sets it.")
    sizes = [name for name, path in paths.items() if path.spec.static]
    floats = [name for name in paths if name not in sizes]
    keys = frame[sizes].assign(_period=frame.get("period", 0.0)).fillna(0.0)
    builder = _Builder(unknowns, wave, presence)
    parts, rows = [], [np.zeros(0, int)]
    for (*values, period), group in frame.groupby([keys[name] for name in keys]):
        sized = model
        for name, value in zip(sizes, values, strict=True):
            sized = paths[name].put(sized, value, checked=True)
        if any(np.shape(block.path.get(sized)) != block.shape for block in unknowns.blocks):
            raise InputError(f"A free parameter changes its shape with {', '.join(sizes)}.")
        varied = tuple(resolve(sized, name) for name in floats)
        family = as_arrays(Family(sized, identified(sized, settings), varied))
        conditions = group[floats].to_numpy(float)
        if observations.are_arrivals:
            parts.append(builder.firings(family, conditions, group))
        else:
            points, run = np.unique(conditions, axis=0, return_inverse=True)
            parts.append(builder.outputs(family, points, run.ravel(), group, int(period)))
        rows.append(group.index.to_numpy())
    order = np.argsort(np.concatenate(rows))
    return Predictor(unknowns.placement, parts, order), builder.corrections


def _in_plane(rows: pd.DataFrame) -> bool:
    return "node" not in rows and "position" not in rows


class _Builder:
    def __init__(self, unknowns: Unknowns, wave: Wave | None, presence: bool) -> None:
        self.unknowns, self.wave, self.presence, self.corrections = unknowns, wave, presence, 0

    def outputs(
        self, family: Family, points: np.ndarray, run: np.ndarray, group: pd.DataFrame, period: int
    ) -> Part:
        if period:
            speeds = group.get("nominal", group.observed).to_numpy()
            branches = known_branches(family.model).assign(speeds, period)
            return _Speeds(family, points, run, self.presence, branches)
        names, quantity = np.unique(group.quantity.to_numpy(str), return_inverse=True)
        readout = readout_of(family.model)
        for name in names:
            output, _, entry = name.partition(".")
            lengths = readout.extent(output, family.model.node_count()).values()
            if bool(lengths) != entry.isdecimal() or any(int(entry) >= n for n in lengths):
                raise InputError(f"{family.model.title()} has no output {name} that is one number.")
            if self.wave and name not in (*self.wave.tracker.names, PROPAGATES):
                raise unknown("output", name, self.wave.tracker.names, "a solved wave")
        settles = not self.wave and _SETTLED in readout.meanings
        read = (*names.tolist(), *[_SETTLED] * settles)
        return _Outputs(family, points, run, self.presence, quantity, read, self.wave)

    def firings(self, family: Family, conditions: np.ndarray, group: pd.DataFrame) -> Part:
        clocks, firsts, clock = np.unique(group.clock, return_index=True, return_inverse=True)
        launches, corrections = self._launches(family.model, group, clock, len(clocks))
        if launches is None:
            points, run = np.unique(conditions, axis=0, return_inverse=True)
        else:
            points, run = conditions[firsts], clock
        place = group[["x", "y"]] if _in_plane(group) else group.get("node", group.get("position"))
        if "node" in group and place.max() >= family.model.node_count():
            raise InputError(
                f"Node {place.max()} is outside a model of {family.model.node_count()}."
            )
        # Only the order of a clock's times is used, which resampling leaves alone.
        observed = group.observed - group.observed.groupby(group.clock).transform("min")
        kept, model = int(group.firing.max()) + 1, family.model
        kind = SheetFirings if place.ndim == 2 else Firings
        on_graph = kind is Firings and isinstance(model, Lattice) and is_graph(model)
        if on_graph and len(points) >= _BATCH:
            family = in_batches(family)
        return kind(
            family,
            points,
            run.ravel(),
            self.presence,
            place.to_numpy(),
            group.firing.to_numpy(),
            clock,
            observed.fillna(np.inf).to_numpy(),
            launches,
            corrections,
            kept,
            np.full(len(points), np.inf) if isinstance(model, Lattice) else None,
        )

    def _launches(
        self, model: Model, group: pd.DataFrame, clock: np.ndarray, count: int
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Where a line's launch is left open, each trial has the one that was observed."""
        if not (isinstance(model, EventLine) and model.launch_is_open):
            return None, None
        reach = len(model.imposed())
        seen = np.full((count, reach), np.nan)
        first = ((group.node < reach) & (group.firing == 0) & (group.observed < np.inf)).to_numpy()
        seen[clock[first], group.node.to_numpy()[first]] = group.observed.to_numpy()[first]
        complete = ~np.isnan(seen).any(axis=1)
        if reach == 1 or not complete.any():
            return None, None
        launches = np.where(
            complete[:, None], seen - seen[:, :1], np.asarray(model.imposed())[:, 0]
        )
        needed = int(complete.sum()) * (reach - 1)
        if self.corrections + needed > _MOST_LAUNCH_TIMES:
            return launches, None
        corrections = np.full((count, reach), -1)
        offset = len(self.unknowns.start) + self.corrections
        corrections[complete, 1:] = offset + np.arange(needed).reshape(-1, reach - 1)
        self.corrections += needed
        return launches, corrections

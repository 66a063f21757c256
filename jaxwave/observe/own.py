"""A model's own outputs beside its usual ones, read from one run that keeps what both need."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.events import EventLine
from jaxwave.media.fields import as_count
from jaxwave.media.flow import Flow
from jaxwave.media.model import Model
from jaxwave.media.record import Firings, Plan, Readout, Record, Values
from jaxwave.media.status import Status, first_failure
from jaxwave.observe import keeping
from jaxwave.observe.declared import Kept, Marked, evaluate, meaning_of, options_of

# Among a realization's values, this tells the model's own from those of the usual readout.
_OWN = "own:"
_TIMES = {"firing_times", "fall_times", "level_rise_times", "level_fall_times"}
# Results have these beside the outputs: `Outputs`, a sweep, or the command line's JSON.
_TAKEN = {"status", "finer_status", "node", "point", "seed", "get", "items", "keys", "values"}
_TAKEN |= {"model", "parameters", "backend", "backend_reason", "failure"}


class Output(NamedTuple):
    name: str
    method: str
    is_flag: bool
    shape: tuple[int, ...]


class WithOwn(Readout):
    model: Model
    usual: Readout
    # What the model's methods see.
    asked: Plan
    methods: tuple[str, ...] = eqx.field(static=True)
    own: tuple[Output, ...] = eqx.field(static=True, default=())
    # The parts of the run that they read.
    used: frozenset[str] = eqx.field(static=True, default=frozenset())

    @classmethod
    def of(cls, model: Model, usual: Readout, methods: dict[str, Marked]) -> Self:
        """The methods are traced once, for what they return and what they read."""
        bare = cls(model, usual, _asked(model, usual.plan(), methods), tuple(methods))
        used: set[str] = set()
        own: list[Output] = []

        def trial(model: Model, any_value: Array) -> None:
            readout = dataclasses.replace(bare, model=model)
            for method, name, value in readout.on_any_run(any_value, used):
                own.append(Output(name, method, value.dtype == bool, value.shape))

        jax.eval_shape(trial, model, 0.0)
        readout = dataclasses.replace(bare, own=tuple(own), used=frozenset(used))
        readout._require_free_names()
        return readout

    @property
    def meanings(self) -> dict[str, str]:
        own = {each.name: meaning_of(self.model, each.method, each.name) for each in self.own}
        return self.usual.meanings | own

    @property
    def dimensions(self) -> dict[str, str]:
        nodes = self.model.node_count()
        return self.usual.dimensions | {
            each.name: "node" if each.shape[0] == nodes > 1 else f"{each.name}_index"
            for each in self.own
            if each.shape
        }

    @property
    def flags(self) -> tuple[str, ...]:  # type: ignore[override]
        return *self.usual.flags, *(each.name for each in self.own if each.is_flag)

    @property
    def realizations(self) -> int:
        return self.usual.realizations

    def extent(self, output: str, nodes: int) -> dict[str, int]:
        for each in self.own:
            if each.name == output and each.shape:
                return {self.dimensions[output]: each.shape[0]}
        return self.usual.extent(output, nodes)

    def plan(self) -> Plan:
        usual, asked = self.usual.plan(), self.asked
        plan = usual
        if self.used & {"times", "traces", "trace_nodes"}:
            plan = dataclasses.replace(plan, sampling=asked.sampling)
        if isinstance(self.model, EventLine):
            return dataclasses.replace(plan, tail=0) if self.used - {"outputs"} else plan
        if not self._keeps_all:
            counts = "firing_counts" in self.used
            return dataclasses.replace(plan, firings=max(usual.firings, int(counts)))
        return dataclasses.replace(
            plan,
            firings=max(usual.firings, asked.firings),
            fires_at_start=True,
            falls=usual.falls or asked.falls,
            levels=(*usual.levels, *asked.levels),
        )

    @property
    def _keeps_all(self) -> bool:
        """Whether no crossing may be dropped. Then the usual readout's can be picked from them."""
        other_start = "firing_counts" in self.used and not self.usual.plan().fires_at_start
        return not isinstance(self.model, EventLine) and bool(self.used & _TIMES or other_start)

    def read(self, record: Record) -> Values:
        plan = self.usual.plan()
        values = self.usual.read(self._for_usual(record, plan))
        status = first_failure(
            keeping.request_status(self.model, self.asked), values.get("status", record.status)
        )
        if self._keeps_all:
            crowded = keeping.needed_room(record) > self.asked.firings
            status = first_failure(Status.TOO_MANY_EVENTS.when(crowded), status)
            record = dataclasses.replace(record, levels=record.levels[len(plan.levels) :])
            record = _with_lists(record, lambda each: _latest(each, self.asked.firings, self.asked))
        # The outputs that there would be if every realization were like this one.
        alike = {k: jnp.broadcast_to(x, (self.realizations, *x.shape)) for k, x in values.items()}
        combined = self.usual.combine(alike)
        outputs = {name: combined[name] for name in self.usual.meanings}
        own = {_OWN + name: value for _, name, value in self._evaluated(record, outputs, set())}
        return values | own | {"status": status}

    def combine(self, values: Values) -> Values:
        combined = self.usual.combine({k: x for k, x in values.items() if not k.startswith(_OWN)})
        for name, _, is_flag, _ in self.own:
            each = values[_OWN + name]
            combined[name] = 2 * each.sum(axis=0) >= len(each) if is_flag else each.mean(axis=0)
        return combined

    def on_any_run(self, any_value: Array, used: set[str]) -> list[tuple[str, str, Array]]:
        """Each method, name and value, for a run whose parts are distinct traced numbers."""
        model, plan, numbers = self.model, self.asked, itertools.count(1)
        nodes, variables = model.node_count(), len(model.variables)

        def part(*shape: int) -> Array:
            return jnp.broadcast_to(any_value + next(numbers), shape)

        room, crossings, final = plan.firings, None, part(variables, nodes)
        if isinstance(model, EventLine):
            crossings = part(nodes, variables, model.reach_and_room()[1])
            room = (crossings.shape[-1] + 1) // 2
        lists = [
            Firings(part(nodes), part(nodes, room), part(nodes).astype(jnp.int32))
            for _ in range(plan.lists)
        ]
        samples = None
        if (sampling := plan.sampling) is not None:
            samples = part(sampling.count, sampling.variables, len(sampling.nodes))
        record = Record(part(), final if crossings is None else None, None, samples, crossings)
        outputs = {}
        for name in self.usual.meanings:
            value = part(*self.usual.extent(name, nodes).values())
            outputs[name] = value > 0 if name in self.usual.flags else value
        return list(self._evaluated(record.with_lists(lists), outputs, used))

    def _evaluated(
        self, record: Record, outputs: Values, used: set[str]
    ) -> Iterator[tuple[str, str, Array]]:
        parts = keeping.contents(self.model, self.asked, record)
        run = Kept(parts, outputs, used)
        for method in self.methods:
            yield from ((method, *item) for item in evaluate(self.model, method, run).items())

    def _for_usual(self, record: Record, plan: Plan) -> Record:
        """As if the run had kept only what `plan` asks."""
        if isinstance(self.model, EventLine):
            along = {name: getattr(record, name) for name in ("firings", "falls", "crossings")}
            return dataclasses.replace(record, **jax.tree.map(lambda x: x[-plan.tail :], along))
        if not (self._keeps_all and plan.firings):
            return record
        if not plan.fires_at_start and (firings := record.firings) is not None:
            record = dataclasses.replace(record, firings=_after_the_start(firings))
        record = dataclasses.replace(record, levels=record.levels[: len(plan.levels)])
        return _with_lists(record, lambda each: _latest(each, plan.firings, plan))

    def _require_free_names(self) -> None:
        model, names = self.model, [each.name for each in self.own]
        taken = dict.fromkeys(_TAKEN, "something else in the results")
        taken |= dict.fromkeys(self.dimensions.values(), "a dimension")
        for name in (*self.usual.meanings, *names):
            taken[f"{name}_error".lower()] = f"the error of {name}"
        # Neither a table's columns nor some file systems tell capitals apart.
        taken |= {name.lower(): f"the parameter {name}" for name in model.specs()}
        taken |= {name.lower(): f"the usual output {name}" for name in self.usual.meanings}
        for name, method, is_flag, shape in self.own:
            place = f"The output {name} of {model.title()}.{method}"
            if name.lower() in taken:
                raise InputError(f"{place} has the name of {taken[name.lower()]}. Rename it.")
            if name in Readout.flags and (shape or not is_flag):
                raise InputError(f"{place} must be one flag, or have another name.")
            taken[name.lower()] = f"an output of {method}"


def _asked(model: Model, usual: Plan, methods: dict[str, Marked]) -> Plan:
    options = options_of(model, methods)
    plan = keeping.other_crossings(model, options.get("falls", False), options.get("level"))
    room, is_line = options.get("max_firings"), isinstance(model, EventLine)
    if is_line and room is not None:
        raise InputError(f"max_firings does not apply to {model.title()}, which keeps every event.")
    room = keeping.default_room(model, plan) if room is None else as_count("max_firings", room)

    sampling, traces = usual.sampling, options.get("traces", False)
    nodes, span = options.get("trace_nodes"), options.get("trace_span")
    if traces is not False or nodes is not None or span is not None:
        if sampling is not None:
            raise InputError(
                f"{model.title()} keeps traces for its usual outputs, and a run has only one set. "
                "Ask jw.outputs for none, and run.traces has those."
            )
        if is_line and span is None:
            raise InputError(
                f"The outputs of {model.title()} need a trace_span, since an event line's end is "
                "not known before it is run."
            )
        end = model.end_time() if isinstance(model, Flow) else 0.0
        sampling = keeping.sampling_of(model, end, traces, nodes, span)
    return dataclasses.replace(plan, firings=room, sampling=sampling)


def _with_lists(record: Record, change: Callable[[Firings], Firings]) -> Record:
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, Firings) else x,
        record,
        is_leaf=lambda x: isinstance(x, Firings),
    )


def _latest(whole: Firings, kept: int, plan: Plan) -> Firings:
    """From a list that has dropped nothing, one with room for `kept`."""
    slots = jnp.arange(kept)
    laps = jnp.maximum(whole.count[:, None] - 1 - slots, 0) // kept * (not plan.earliest)
    numbers = jnp.minimum(slots + kept * laps, whole.latest.shape[1] - 1)
    latest, integrals = jax.tree.map(
        lambda x: jnp.take_along_axis(x, numbers, axis=1), (whole.latest, whole.integrals)
    )
    return dataclasses.replace(whole, latest=latest, integrals=integrals)


def _after_the_start(whole: Firings) -> Firings:
    lifted = whole.first == 0
    later = jnp.pad(whole.latest[:, 1:], [(0, 0), (0, 1)], constant_values=jnp.nan)
    latest = jnp.where(lifted[:, None], later, whole.latest)
    return dataclasses.replace(whole, first=latest[:, 0], latest=latest, count=whole.count - lifted)

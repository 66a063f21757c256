"""Running a line of event maps, node by node."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.settings import RECORD_COPIES, Choices, Demand, Description, Settings
from jaxwave.errors import InputError
from jaxwave.media.events import EventLine
from jaxwave.media.record import Firings, Plan, Readout, Record, Sampling
from jaxwave.media.status import Status, first_failure

_UNROLLED_RANGE = 4
_CACHED_LINES = 2**11

# The crossings of a node's senders, nearest first, and whether the line has failed.
_Carry = tuple[list[Array], Array]


class Exact(Settings):
    """An event line has nothing to choose."""

    takes_steps: ClassVar[bool] = False

    @classmethod
    def of(cls, model: EventLine, choices: Choices) -> Self:
        for name in choices.given():
            raise InputError(f"{model.title()} is solved exactly, so {name} does not apply.")
        return cls()

    def run(self, model: EventLine, plan: Plan, realization: Array) -> Record:
        return propagate(model, plan)

    def describe(self) -> Description:
        return {"solver": "exact"}

    def single_demands(self, model: EventLine, steps: Array) -> Iterator[Demand]:
        yield from super().single_demands(model, steps)
        nodes, most = model.node_count(), (model.readout() or Readout).single_nodes
        yield (
            nodes <= most,
            lambda: (
                f"it has {nodes:,} nodes, and beyond {most:,} the gaps between their firings are "
                "blurred by the rounding of the time"
            ),
        )

    def cpu_batch_size(self, model: EventLine) -> int:
        return _CACHED_LINES

    def working_numbers(self, model: EventLine, plan: Plan) -> int:
        nodes, (_, room) = plan.tail or model.node_count(), model.reach_and_room()
        crossings = nodes * len(model.variables) * room
        return RECORD_COPIES * (crossings + model.scratch_size())


def propagate(model: EventLine, plan: Plan) -> Record:
    launch = model.imposed()
    imposed = len(launch) * model.launch_is_on_line
    solved = model.node_count() - imposed
    kept = min(plan.tail or solved, solved)
    valid = model.valid()
    shared = None if model.node_parameters() else model.responder()
    # With room for one event a node cannot overflow, and its work is fixed.
    single = launch.shape[1] == 1

    def step(carry: _Carry, local: dict[str, Array]) -> tuple[_Carry, Array]:
        heard, stopped = carry
        # After a failure the rest of the line hears nothing, and so is soon done.
        audible = heard if single else [jnp.where(stopped, jnp.inf, sender) for sender in heard]
        crossings, overflow = (shared or model.replace_unchecked(**local).responder())(audible)
        return ([crossings[0], *heard[:-1]], stopped if single else stopped | overflow), crossings

    def walk(carry: _Carry, start: int, count: int) -> tuple[_Carry, Array]:
        local = {
            name: value[start : start + count] for name, value in model.node_parameters().items()
        }
        # Unrolling lets a short list of senders move along without being copied.
        unroll = 2 * len(launch) if single and len(launch) <= _UNROLLED_RANGE else 1
        return lax.scan(step, carry, local, length=count, unroll=unroll)

    carry = (list(launch[::-1]), ~valid)
    if kept < solved:
        carry, _ = walk(carry, imposed, solved - kept)
    (_, stopped), crossings = walk(carry, imposed + solved - kept, kept)
    if imposed and not 0 < plan.tail <= solved:
        start = jnp.full((imposed, *crossings.shape[1:]), jnp.inf).at[:, 0].set(launch)
        crossings = jnp.concatenate([start, crossings])[-plan.tail :]
    status = first_failure(
        Status.BAD_PARAMETER.when(~valid),
        Exact().precision_status(model, jnp.zeros(())),
        Status.DIVERGED.when(jnp.isnan(crossings[-1]).any()),
        Status.TOO_MANY_EVENTS.when(stopped),
    )

    times = jnp.where(jnp.isfinite(crossings[:, 0]), crossings[:, 0], jnp.nan)
    lists = [
        Firings(times[:, k], times[:, k::2], jnp.isfinite(times[:, k::2]).sum(1, dtype=jnp.int32))
        for k in range(1 + plan.falls)
    ]
    samples = None if plan.sampling is None else _sample(model, crossings, plan.sampling)
    return Record(status, None, None, samples, crossings).with_lists(lists)


def _sample(model: EventLine, crossings: Array, sampling: Sampling) -> Array:
    launch = model.imposed()
    before = jnp.full_like(launch, jnp.inf) if model.launch_is_on_line else launch
    sent = jnp.concatenate([before, crossings[:, 0]])
    times = sampling.start + sampling.interval * jnp.arange(sampling.count)

    def of_node(node: Array) -> Array:
        local = {name: value[node] for name, value in model.node_parameters().items()}
        heard = list(lax.dynamic_slice_in_dim(sent, node, len(launch))[::-1])
        return jnp.stack(
            list(model.replace_unchecked(**local).trace(heard, crossings[node], times))
        )

    return lax.map(of_node, jnp.array(sampling.nodes)).T

"""Batches on an OpenCL device, once it has computed what XLA does for a few short members."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine import door
from jaxwave.engine.opencl.assignment import Assignment, assigned
from jaxwave.errors import InputError
from jaxwave.media.flow import Flow
from jaxwave.media.model import Model
from jaxwave.media.paths import Path
from jaxwave.media.record import Plan, Record, Values
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family
from jaxwave.sweeps.hosts.devices import claimed
from jaxwave.sweeps.hosts.job import Arrays
from jaxwave.sweeps.jobs.backends import Backend, Members, in_batches

_MEMBERS = 3
# The stretch has so many cells times steps, within these numbers of steps.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 2**19, 32, 2**14
# A difference is allowed if it is this share of the largest number of its kind, by the float's
# bytes; or up to so many times what XLA's result moves if all parameters move by some roundings.
_TOLERANCE = {8: 1e-7, 4: 1e-3}
_MARGIN, _ROUNDINGS = 50, 8
# The stretch is shortened until those roundings move the final state by less than this share.
_SHORTENINGS, _CHAOS = (1.0, 1 / 4, 1 / 16, 1 / 64), 1e-3
# Rounding may put a firing on either side of the stretch's end, but not of both of these.
_SHARES = (1.0, 0.93)
_FINAL, _DERIVATIVE = "a final value", "the derivative of "

_Batch = Callable[[Family, Members], Values]

_checking = threading.Lock()


class WrongDeviceError(InputError):
    """A device ran its kernel, and the answer was wrong."""


@contextlib.contextmanager
def on_a_device(
    backend: Backend, family: Family, paths: tuple[Path, ...], cancelled: np.ndarray
) -> Iterator[Callable[[_Batch, Members], Values]]:
    """A function that computes a batch of the family on the least busy device."""
    with claimed(backend.opencl_devices()) as device, assigned(device, cancelled) as assignment:
        family = in_batches(family, "opencl", assignment.ticket)

        def computed(batch: _Batch, members: Members) -> Values:
            values = jax.block_until_ready(batch(family, members))
            assignment.raise_any_error()
            return values

        def checked(batch: _Batch, members: Members) -> Values:
            # Only a call shows which kernels it takes. It runs none that is new.
            values = computed(batch, members)
            if not assignment.unchecked:
                return values
            with assignment.trial():
                with _checking:
                    if assignment.still_unchecked() and _passes(assignment, family, members, paths):
                        assignment.trust()
                return computed(batch, members)

        yield checked


def _passes(
    assignment: Assignment, family: Family, members: Members, paths: tuple[Path, ...]
) -> bool:
    """Raise if the device differs. It has not passed if none of the members could be compared.

    The derivative is checked too, in the parameters at `paths`.
    """
    # No more than the batch has, which may be all that memory holds.
    count = min(_MEMBERS, len(members.points))
    rows = np.linspace(0, len(members.points) - 1, count).astype(int)
    few = Members(*(column[rows] for column in members))
    settings = dataclasses.replace(family.settings, backend="xla", stop_flag=None)
    on_xla = dataclasses.replace(family, settings=settings)
    nudge = _ROUNDINGS * jnp.finfo(jnp.result_type(float)).eps

    def stretches(family: Family, share: float, nudge: float) -> Arrays:
        found = _stretches(family, few, paths, share, float(nudge))
        return {name: np.asarray(values).reshape(count, -1) for name, values in found.items()}

    @functools.cache
    def references(share: float) -> list[Arrays]:
        return [stretches(on_xla, share, by) for by in (0, nudge, -nudge)]

    calm = next((s for s in _SHORTENINGS if not _is_chaotic(*references(s))), _SHORTENINGS[-1])
    for share in _SHARES:
        found = stretches(family, calm * share, 0)
        assignment.raise_any_error()
        if assignment.cancelled[0]:
            return False
        expected, *nearby = references(calm * share)
        if (difference := _difference(found, expected, nearby)) is None:
            return bool((expected["status"] == Status.OK).any())
    device = assignment.device
    raise WrongDeviceError(
        f"{device.name} does not compute what XLA does: in a short run of {family.model.title()}, "
        f"{difference}. This kernel has not been used. Try another driver than {device.driver}, "
        'another device, or backend="xla".'
    )


def _is_chaotic(expected: Arrays, *nearby: Arrays) -> bool:
    final = expected[_FINAL]
    for run in nearby:
        ok = (run["status"] == Status.OK) & (expected["status"] == Status.OK)
        if (ok & (_apart(run[_FINAL], final) > _CHAOS * np.abs(final).max(1, keepdims=True))).any():
            return True
    return False


def _difference(found: Arrays, expected: Arrays, nearby: list[Arrays]) -> str | None:
    for k in range(len(expected["status"])):
        status, wanted = (Status(int(run["status"][k, 0])) for run in (found, expected))
        if (status == Status.OK) != (wanted == Status.OK):
            return f"the status is '{status.label}' and should be '{wanted.label}'"
        others = [run for run in nearby if run["status"][k, 0] != Status.BAD_PARAMETER]
        for name in expected if wanted == Status.OK else ():
            value, true = found[name][k], expected[name][k]
            sizes = np.abs([true, expected[name.removeprefix(_DERIVATIVE)][k]])
            allowed = _TOLERANCE[true.itemsize] * sizes[np.isfinite(sizes)].max(initial=1e-30)
            moved = max((_apart(run[name][k], true).max(initial=0) for run in others), default=0)
            for at in np.flatnonzero(_apart(value, true) > allowed + _MARGIN * moved):
                return f"{name} is {value[at]:.9g} and should be {true[at]:.9g}"
    return None


def _apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    alike = (one == other) | (np.isnan(one) & np.isnan(other))
    with np.errstate(invalid="ignore"):
        return np.where(
            alike, 0.0, np.nan_to_num(np.abs(one - other, dtype=float), nan=np.inf, posinf=np.inf)
        )


@functools.partial(jax.jit, static_argnums=2)
def _stretches(
    family: Family, members: Members, paths: tuple[Path, ...], share: Array, nudge: Array
) -> dict[str, Array]:
    def one(member: Members) -> dict[str, Array]:
        def numbers(change: Array) -> dict[str, Array]:
            model = _nudged(family.at(member.points), nudge)
            for path in paths:
                model = path.put(model, path.get(model) + change)
            model, settings = family.run(model)
            steps = settings.outlook(model).steps
            plan = _shortened(model, share * jnp.minimum(1, _steps_for(model) / steps))
            return _named(door.run(model, settings, plan, jnp.asarray(member.realizations)))

        if not paths:
            return numbers(jnp.zeros(()))
        values, slopes = jax.jvp(numbers, [jnp.zeros(())], [jnp.ones(())])
        return values | {
            _DERIVATIVE + name: jnp.where(jnp.isnan(values[name]), 0.0, slope)
            for name, slope in slopes.items()
        }

    return jax.vmap(one)(members)


def _nudged(model: Model, nudge: Array) -> Model:
    counts = [name for name, spec in model.specs().items() if spec.whole and not spec.static]
    moved = jax.tree.map(lambda leaf: leaf * (1 + nudge), model)
    return moved.replace_unchecked(**{name: getattr(model, name) for name in counts})


def _steps_for(model: Model) -> int:
    # The parameters include the weights of a graph, whose links are the greater part of its work.
    cells = model.node_count() + sum(map(jnp.size, jax.tree.leaves(model))) // 8
    return min(max(_WORK // cells, _FEWEST_STEPS), _MOST_STEPS)


def _shortened(model: Model, share: Array) -> Plan:
    """The model's own plan for a share of its run, with all samples moved into that."""
    assert isinstance(model, Flow)
    plan, until = readout_of(model).plan(), lax.stop_gradient(share * model.end_time())
    if (sampling := plan.sampling) is not None:
        last = lax.stop_gradient(sampling.start + sampling.count * sampling.interval)
        factor = jnp.minimum(1, until / last)
        start, interval = factor * sampling.start, factor * sampling.interval
        sampling = dataclasses.replace(sampling, start=start, interval=interval)
    return dataclasses.replace(plan, sampling=sampling, until=until)


def _named(record: Record) -> dict[str, Array]:
    named = {"status": record.status, _FINAL: record.final, "a sample": record.samples}
    if (firings := record.firings) is not None:
        named |= {
            "a count of firings": firings.count,
            "a first firing": firings.first,
            "a firing time": firings.latest,
            "the area of a spike": firings.integrals,
            "a sum over firings": firings.vigour,
        }
    if record.falls is not None:
        others = [record.falls, *(each for pair in record.levels for each in pair)]
        named |= {
            "a count of crossings": jnp.stack([each.count for each in others]),
            "a first crossing": jnp.stack([each.first for each in others]),
            "a crossing time": jnp.stack([each.latest for each in others]),
        }
    return {name: jnp.asarray(x, float) for name, x in named.items() if x is not None}

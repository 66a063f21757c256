"""Whole records from the OpenCL kernels, in any shape of work group, beside the native path's."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_close, direction

from jaxwave.engine import door
from jaxwave.engine.opencl import devices
from jaxwave.engine.opencl.assignment import assigned
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices
from jaxwave.errors import InputError
from jaxwave.media.parameters import as_arrays
from jaxwave.media.record import Plan, Sampling
from jaxwave.media.sheet import Sheet
from jaxwave.runs.identity.known import settings_for


def what_is_lacking():
    """A Mac may have a device, but one with no doubles."""
    try:
        devices.chosen(None, doubles=True)
    except InputError as error:
        return str(error)
    return ""


LACKING = what_is_lacking()
needs_a_device = [pytest.mark.opencl, pytest.mark.skipif(bool(LACKING), reason=LACKING)]


def posing(**reports):
    """The device, which by default reports what a modest GPU would."""
    usual = {"kind": "gpu", "group_items": 256, "local_bytes": 2**15}
    return devices.chosen(None, doubles=True)[0]._replace(**(usual | reports))


def plan_for(model):
    """It keeps everything, and samples one node twice."""
    last = model.node_count() - 1
    nodes = (0, last, last // 2, 0) if last else (0,)
    interval = jnp.asarray(model.end_time() / 6)
    sampling = Sampling(jnp.zeros(()), interval, 7, nodes, len(model.variables))
    vigour = not isinstance(model, Sheet)
    return Plan(firings=3, sampling=sampling, falls=bool(last), vigour=vigour, resumable=True)


@functools.partial(jax.jit, static_argnums=4)
def _records(model, settings, tangent, durations, plan_of):
    def member(duration):
        def run(model):
            model = model.replace_unchecked(duration=duration * model.duration)
            record = door.run(model, settings, plan_of(model), jnp.zeros((), int))
            return jax.tree.map(lambda x: x.astype(float), record)

        return (run(model), None) if tangent is None else jax.jvp(run, [model], [tangent])

    return jax.vmap(member)(durations)


def records(
    model, device, *, tangents=False, durations=(1, 0.61, 0.83), plan_of=plan_for, **choices
):
    """Values and tangents of members that last for these shares of the model's duration.

    With no device, from the native path.
    """
    backend = choices.pop("backend", "native" if device is None else "opencl")
    model = as_arrays(model)
    settings = as_arrays(settings_for(model, Choices(backend=backend, **choices)))
    tangent = direction(model, np.random.default_rng(0)) if tangents else None
    with assigned(device, np.zeros(1)) as assignment, assignment.trial(), scope(settings.identity):
        if device is not None:
            settings = dataclasses.replace(settings, stop_flag=np.asarray(assignment.ticket, float))
        found = _records(model, settings, tangent, np.array(durations, float), plan_of)
        found = jax.tree.map(np.asarray, found)
        assignment.raise_any_error()
    return found


def assert_as_native(model, *posed, **options):
    """Each of these devices gives the native path's records. Returns the values."""
    expected, expected_slopes = records(model, None, **options)
    ok = expected.status == 0
    assert ok.any()
    for device in posed:
        found, slopes = records(model, device, **options)
        np.testing.assert_array_equal(found.status, expected.status)
        for value, true in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert_close(value[ok], true[ok], 1e-9)
        if slopes is not None:
            for parts in zip(
                *map(jax.tree.leaves, (expected, slopes, expected_slopes)), strict=True
            ):
                value, slope, true = (part[ok] for part in parts)
                assert_close(slope[np.isfinite(value)], true[np.isfinite(value)], 1e-7)
    return expected

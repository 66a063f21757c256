"""Sheets on OpenCL: their tiles, their records against the native path's, and whole sweeps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import assert_as_native, plan_for, posing, records
from support import assert_same, sweep
from test_opencl import GPU, having, miscompiled, on_a_device, untried  # noqa: F401
from tissues import Front, Squid, Switched, holed

import jaxwave as jw
from jaxwave.engine.opencl import devices, division, launching
from jaxwave.engine.opencl.division import Cells, tiled
from jaxwave.sweeps.jobs import checking

kernels, slow = pytest.mark.kernels, pytest.mark.slow

LIGHT = Cells(rows=300, columns=300, operations=30, row=16, given=0, sent=16, constants=600)
RANDOM = np.random.default_rng(1).uniform(0.5, 1, (23, 37))
SIGNALS = [
    jw.PulseTrain(amplitude=0.3, period=1.213, width=0.471, nodes=[41, 42, 79, 300, 477]),
    jw.Noise(std=0.2, interval=0.37, nodes=[80, 300]),
]
SHAPES = [{}, {"group_items": 24}, {"group_items": 1}, {"kind": "cpu"}]


def everything(sheet):
    levels = (jnp.asarray(sheet.threshold) + 0.15,)
    return dataclasses.replace(plan_for(sheet), levels=levels)


def spiral(**changes):
    return jw.Barkley(**{"rows": 30, "columns": 40, "length": 10, "duration": 2} | changes)


def fibres(**changes):
    shape = {"rows": 23, "columns": 37, "length": 20, "duration": 3, "mask": holed(23, 37)}
    return Front(**shape, angle=RANDOM, heading=0.4, stimulus=SIGNALS, **changes)


FORMS = {
    "fibres": (lambda: fibres(periodic="x"), {}),
    "fibres, split": (lambda: fibres(periodic="y"), {"solver": "split"}),
    "spiral": (spiral, {}),
    "torus": (lambda: spiral(periodic=True, a=RANDOM[:3, :4], stimulus=SIGNALS), {}),
    "smaller than a margin": (lambda: spiral(rows=2, columns=3, length=3, periodic=True), {}),
    "one row": (lambda: Switched(rows=1, columns=40), {}),
    "switch": (lambda: Switched(rows=23, columns=37, D=RANDOM, duration=1), {}),
    "gates": (Squid, {}),
    "gates, split": (lambda: Squid(columns=60, length=3, stimulus=SIGNALS), {"solver": "split"}),
}


@pytest.mark.parametrize(
    ("changes", "reports", "expected"),
    [
        ({}, {}, (256, 4, (32, 32, 4, 144))),
        ({"operations": 3000, "rows": 320}, {}, (256, 4, (32, 32, 1, 100))),
        ({"given": 48}, {}, (256, 4, (32, 32, 4, 144))),
        ({"given": 49}, {}, (256, 2, (16, 32, 4, 360))),
        ({"row": 5000, "operations": 10**6}, {}, (256, 1, (16, 16, 1, 361))),
        ({}, {"local_bytes": 1024 + 600 + 16 * 34 * 34}, (256, 4, (32, 32, 4, 144))),
        ({}, {"local_bytes": 1023 + 600 + 16 * 34 * 34}, (256, 2, (16, 32, 2, 220))),
        ({"rows": 1, "columns": 20, "operations": 300}, {}, (20, 1, (1, 20, 1, 1))),
        ({}, {"kind": "cpu"}, (1, 1024, (32, 32, 4, 144))),
    ],
)
def test_the_tiles_follow_the_cell_and_the_device(changes, reports, expected):
    found = tiled(LIGHT._replace(**changes), GPU._replace(**reports))
    assert (found.items, found.each, found.tiling) == expected


def test_a_cell_that_sends_too_much_is_refused():
    assert tiled(LIGHT._replace(sent=3460), GPU).tiling == (1, 1, 1, 300 * 300)
    with pytest.raises(jw.InputError, match=r"neighbours take 31,749 bytes .* room for 31,744"):
        tiled(LIGHT._replace(sent=3461), GPU)


@slow
def test_another_solver_is_refused(monkeypatch):
    having(monkeypatch, {})
    with pytest.raises(jw.InputError, match=r"OpenCL cannot run: .*euler and split .*not rk4"):
        sweep(spiral(), backend="opencl", solver="rk4")


@on_a_device
@slow
@pytest.mark.parametrize("name", FORMS)
def test_a_form_on_a_gpu(name):
    sheet, options = FORMS[name]
    tangents = name in ("fibres", "gates, split", "spiral")
    found = assert_as_native(sheet(), posing(), tangents=tangents, plan_of=everything, **options)
    assert np.nansum(found.firings.latest) > 0


@on_a_device
@pytest.mark.parametrize(
    ("name", "depth"),
    [
        pytest.param("torus", 4, marks=kernels),
        pytest.param("torus", 1, marks=slow),
        pytest.param("smaller than a margin", 8, marks=slow),
        pytest.param("fibres, split", 8, marks=slow),
    ],
)
def test_every_depth(name, depth, monkeypatch, request):
    monkeypatch.setattr(division, "_DEPTHS", (depth,))
    launching._built.cache_clear()
    request.addfinalizer(launching._built.cache_clear)
    sheet, options = FORMS[name]
    assert_as_native(sheet(), posing(), plan_of=everything, **options)


@on_a_device
@slow
def test_every_shape_of_tile():
    sheet, options = FORMS["fibres, split"]
    assert_as_native(sheet(), *(posing(**r) for r in SHAPES[1:]), plan_of=everything, **options)


@on_a_device
@slow
def test_sheets_fail_alone_and_as_on_the_native_path():
    def statuses(sheet, **options):
        return assert_as_native(sheet, posing(), plan_of=everything, **options).status.tolist()

    # Only the tile with this cell sees it overflow, in the last step or long before.
    burst = jw.PulseTrain(amplitude=1e300, start=1, period=9, width=0.5, nodes=[1100])
    found = statuses(spiral(stimulus=burst), durations=[0.4, 0.51, 1, -1], dt=0.01)
    assert found == [0, jw.Status.DIVERGED, jw.Status.DIVERGED, jw.Status.BAD_PARAMETER]
    # Their edges cost steps that the run was not expected to take.
    pulses = burst.replace(amplitude=0.1, start=0, period=0.025, width=0.001)
    found = statuses(spiral(stimulus=pulses), durations=[0.4, 1, 0.1, 0.2], dt=0.01, max_steps=210)
    assert found == [0, jw.Status.OUT_OF_STEPS, 0, 0]


@on_a_device
@slow
def test_no_bit_depends_on_where_the_host_waits(monkeypatch):
    found = []
    for length in (7, 10**6):
        monkeypatch.setattr(launching, "next_length", lambda *_, length=length: length)
        found.append(jax.tree.leaves(records(spiral(), posing(), plan_of=everything)))
    for one, other in zip(*found, strict=True):
        np.testing.assert_array_equal(one, other)


@on_a_device
@slow
def test_a_stop_flag_ends_a_long_run(monkeypatch):
    waits, run = [], launching.run
    monkeypatch.setattr(launching, "next_length", lambda *_: waits.append(0) or 10**6)
    monkeypatch.setattr(launching, "run", lambda *given: run(*given[:-1], lambda: len(waits) > 1))
    found, _ = records(spiral(), posing(), plan_of=everything, durations=[1e3, 0.1, 1e3])
    assert found.status.tolist() == [jw.Status.NOT_COMPUTED, 0, jw.Status.NOT_COMPUTED]


@on_a_device
@slow
def test_a_device_that_computes_a_sheet_wrongly_stops_the_sweep(untried, monkeypatch):  # noqa: F811
    miscompiled(monkeypatch, "if (place.ring < s)", "if (place.ring <= s)")
    with pytest.raises(jw.InputError, match="does not compute what XLA does"):
        sweep(spiral(), {"a": [0.6, 0.7]}, backend="opencl")


@on_a_device
@slow
def test_a_device_with_room_for_one_sheet_or_for_none(untried, monkeypatch):  # noqa: F811
    sheet, over, reports = spiral(), {"a": [0.6, 0.7, 0.8]}, [posing(kind="cpu")]
    monkeypatch.setattr(devices, "chosen", lambda *_: reports)
    for limit, words in (("buffer_bytes", "in one buffer"), ("global_bytes", "in all")):
        with monkeypatch.context() as patch:
            patch.delattr(checking, "_passes")
            patch.setattr(
                devices, "chosen", lambda *_, k=limit: [reports[0]._replace(**{k: 10**5})]
            )
            with pytest.raises(jw.InputError, match=f"sheet of 30 by 40 cells needs .* {words}, "):
                sweep(sheet, over, backend="opencl", batch_size=2)
    reports[0] = reports[0]._replace(buffer_bytes=200_000)
    assert_same(sweep(sheet, over, backend="opencl", batch_size=2), sweep(sheet, over), 1e-9)

"""Sweeps that are stored as they go, stopped, damaged and resumed."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import ROOT, assert_identical, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.sweeps.jobs import measuring as jobs
from jaxwave.sweeps.store import reading, results
from jaxwave.sweeps.store.reading import open_store

LINE = jw.TransmissionLine()
WEIGHTS = {"weights.0": np.linspace(0.1, 2, 12), "weights.1": np.linspace(0.1, 1, 16)}
RING = jw.FHNRing(nodes=100, duration=40)
JS = np.arange(1, 97) / 160


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(results, "_SLAB_UNITS", 64)
    monkeypatch.setattr(jobs, "_EVENT_BATCHES", 1)


def lines(store=None, **options):
    return sweep(LINE, WEIGHTS, store=store, batch_size=16, **options)


def watch_tasks(monkeypatch, fail_after=None, error=KeyboardInterrupt):
    """A list that gains each task's number of units."""
    seen, run = [], jobs.Measuring.run

    def counted(job, units, cancelled):
        if len(seen) == fail_after:
            time.sleep(0.2)
            raise error
        seen.append(len(units.points))
        return run(job, units, cancelled)

    monkeypatch.setattr(jobs.Measuring, "run", counted)
    return seen


def assert_partial(store, whole):
    """Each point is either the right result, or plainly none."""
    part = xr.open_zarr(store).load()
    waiting = (part.status == jw.Status.NOT_COMPUTED).values
    assert waiting.any()
    for name in whole:
        np.testing.assert_array_equal(part[name].values[~waiting], whole[name].values[~waiting])
    assert part.attrs["complete"] == 0
    return part, waiting


def command(*words):
    with pytest.raises(SystemExit) as exit:
        main([str(word) for word in words])
    return exit.value.code


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_a_store_and_the_same_call_computes_nothing(tmp_path, monkeypatch):
    whole, store = lines(), tmp_path / "lines.zarr"
    assert_identical(lines(store), whole)
    assert_identical(xr.open_zarr(store).load(), whole)
    tasks = watch_tasks(monkeypatch)
    assert_identical(lines(store), whole)
    assert tasks == []


def test_ctrl_c_keeps_what_is_finished_and_the_rest_is_plainly_missing(tmp_path, monkeypatch):
    whole, store = lines(), tmp_path / "lines.zarr"
    with monkeypatch.context() as patch:
        watch_tasks(patch, fail_after=5)
        with pytest.raises(KeyboardInterrupt):
            lines(store)
    part, waiting = assert_partial(store, whole)
    assert (~waiting).sum() == 5 * 16
    for name in set(whole) - {"status"}:
        assert np.isnan(part[name].values[waiting]).all()

    assert command("plot", store, "--out", tmp_path / "part.png") == 0
    legend = jw.plot(part).axes[0].get_legend()
    assert "not computed yet" in [text.get_text() for text in legend.get_texts()]
    assert command("export", store, tmp_path / "part.csv") == 0
    rows = pd.read_csv(tmp_path / "part.csv")
    assert rows[rows.status == 7].propagates.isna().sum() == waiting.sum()

    tasks = watch_tasks(monkeypatch)
    assert_identical(lines(store), whole)
    assert sum(tasks) == waiting.sum()


def test_realizations_that_span_batches_resume(tmp_path, monkeypatch):
    chain = jw.FHNChain(
        nodes=10, amplitude=0, noise=0.5, realizations=3, window_start=400, window=100
    )

    def run(store=None):
        return sweep(chain, {"D": np.linspace(0.03, 0.06, 14)}, store=store, batch_size=8)

    with monkeypatch.context() as patch:
        watch_tasks(patch, fail_after=2)
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "c.zarr")
    assert_partial(tmp_path / "c.zarr", run())
    assert_identical(run(tmp_path / "c.zarr"), run())


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.slow
def test_a_killed_process_resumes_bit_for_bit_and_a_second_writer_is_refused(tmp_path, how):
    store, values = tmp_path / "ring.zarr", ",".join(map(str, JS))
    line = f"-m jaxwave sweep fhn-ring nodes=100 duration=40 --over J={values} --out {store}"
    whole = sweep(RING, {"J": JS})
    with subprocess.Popen([sys.executable, *line.split()], stderr=subprocess.DEVNULL) as process:
        try:
            while not (store / "status" / "c" / "0").exists():
                assert process.poll() is None
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(jw.InputError, match="Another sweep is writing"):
                sweep(RING, {"J": JS}, store=store)
        finally:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
    _, waiting = assert_partial(store, whole)
    assert not waiting.all()
    assert_identical(sweep(RING, {"J": JS}, store=store), whole)


@pytest.mark.parametrize("name", ["speed", "status", "propagates"])
@pytest.mark.parametrize("kept", [None, 0, 3, 0.5])
def test_a_truncated_or_lost_chunk_is_reported_and_computed_again(
    tmp_path, monkeypatch, name, kept
):
    store = tmp_path / "lines.zarr"
    whole, chunk = lines(store), store / name / "c" / "1" / "0"
    data = chunk.read_bytes()
    chunk.unlink()
    if kept is not None:
        chunk.write_bytes(data[: kept if kept != 0.5 else len(data) // 2])
    with pytest.raises(jw.InputError, match="damaged"):
        open_store(store)
    tasks = watch_tasks(monkeypatch)
    assert_identical(lines(store), whole)
    assert sum(tasks) == 64


@pytest.mark.parametrize("writes", [0, 3, 6, 9, 13])
def test_a_full_disk_loses_nothing_that_was_written(tmp_path, monkeypatch, writes):
    whole, store, count = lines(), tmp_path / "lines.zarr", iter(range(1000))
    write = zarr.storage.LocalStore.set

    async def failing(self, key, value):
        if "/c/" in key and key.split("/")[0] in whole.data_vars and next(count) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(self, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", failing)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            lines(store)
    assert_partial(store, whole)
    assert_identical(lines(store), whole)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"model": RING.replace(a=1.25)}, "parameter a is 1.25, not 1.3"),
        ({"model": RING.replace(weights=np.linspace(1, 2, 100))}, "parameter weights"),
        ({"model": jw.FHNDelay()}, "model is fhn-delay, not fhn-ring"),
        ({"over": {"J": [0.3, 0.41, 0.5]}}, "axis J"),
        ({"over": {"J": [0.3, 0.4, 0.5], "eps": [0.01]}}, "dimensions is J, eps"),
        ({"dt": 5e-4}, "setting dt is 0.0005"),
        ({"precision": "single"}, "float32"),
        ({"gradient": "speed"}, "gradient"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, changes, named):
    asked = {"model": RING, "over": {"J": [0.3, 0.4, 0.5]}, "store": tmp_path / "r.zarr"}
    before = sweep(**asked)
    with pytest.raises(jw.InputError, match=named):
        sweep(**asked | changes)
    assert_identical(open_store(asked["store"]), before)


OWN = """
import jax
import jax.numpy as jnp
import jaxwave as jw

GAIN = 1.0

@jax.jit
def rate(x):
    return GAIN * jnp.ones_like(x)

class Ramp(jw.Lattice):
    variables = ("x",)
    threshold = 1.0
    slope: float = 1.0
    duration: float = 3.0

    def cell(self, state, coupled, drive):
        return (self.slope * rate(state[0]),)

    def initial_state(self, key):
        return (0.0,)

    def time_step(self):
        return 0.1
"""


def test_a_changed_user_model_is_refused_but_a_comment_is_not(tmp_path):
    def run(text):
        (tmp_path / "own.py").write_text(text)
        model = jw.model(str(tmp_path / "own.py"))
        return sweep(model, {"slope": [0.5, 2]}, store=tmp_path / "own.zarr", backend="xla")

    np.testing.assert_allclose(run(OWN).first_spike, [2, 0.5])
    assert run(
        "slope = 7  # not the model's\n" + OWN.replace("return 0.1", "return 0.1  # short")
    ).attrs["complete"]
    for old, new, named in [
        ("slope * rate", "slope / rate", "Ramp.cell"),
        ("ones_like", "zeros_like", "code of rate"),
        ("GAIN = 1.0", "GAIN = 2.0", "GAIN"),
        ("threshold = 1.0", "threshold = 0.9", "Ramp.threshold"),
        ("duration: float = 3.0", "duration: float = 4.0", "parameter duration"),
    ]:
        with pytest.raises(jw.InputError, match=named):
            run(OWN.replace(old, new))


def test_what_is_not_a_store_is_left_alone(tmp_path):
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "keep.txt").write_text("mine")
    (tmp_path / "file.zarr").write_text("mine")
    for name, cause in [
        ("notes", "not the store"),
        ("file", "not the store"),
        ("no/x", "no folder"),
    ]:
        with pytest.raises(jw.InputError, match=cause):
            lines(tmp_path / f"{name}.zarr")
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "file.zarr",
        "keep.txt",
        "notes.zarr",
    ]


def test_the_sample_of_format_1_opens_and_resumes(tmp_path):
    store = shutil.copytree(ROOT / "tests" / "stores" / "format-1.zarr", tmp_path / "old.zarr")
    over = {"weights.0": np.arange(1, 9) / 4, "weights.1": [0.0, 0.6]}
    whole, part = sweep(LINE, over), open_store(store)
    done = (part.status == 0).values
    assert done.sum() == 8
    for grid in (part, xr.open_zarr(store).load()):
        for name in whole:
            np.testing.assert_allclose(grid[name].values[done], whole[name].values[done], atol=1e-9)
    xr.testing.assert_allclose(sweep(LINE, over, store=store), whole, atol=1e-9)

    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["jaxwave_store_format"] = 99
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(jw.InputError, match="format 99"):
        open_store(store)


def test_a_store_larger_than_memory_is_written_and_exported_in_parts(tmp_path, monkeypatch):
    whole, store = lines(), tmp_path / "lines.zarr"
    assert command("export", tmp_path / "none.zarr", tmp_path / "x.csv") == 2
    with monkeypatch.context() as patch:
        patch.setattr(reading, "_LOADED_BYTES", 0)
        patch.setattr(reading, "_BLOCK_BYTES", 3000)
        patch.setattr(results, "InMemory", None)
        assert not lines(store).speed.variable._in_memory
        assert command("export", store, tmp_path / "parts.csv") == 0
    for name in ("whole.csv", "whole.nc"):
        assert command("export", store, tmp_path / name) == 0
    assert (tmp_path / "parts.csv").read_text() == (tmp_path / "whole.csv").read_text()
    rows = pd.read_csv(tmp_path / "parts.csv")
    np.testing.assert_allclose(rows.speed, whole.speed.values.ravel(), rtol=1e-15)
    np.testing.assert_allclose(rows["weights.1"][:16], WEIGHTS["weights.1"], rtol=1e-15)
    assert_identical(xr.load_dataset(tmp_path / "whole.nc"), whole)


def test_a_table_sizes_and_no_axes_can_be_stored(tmp_path):
    table = {"nodes": [200, 0, 200], "weights.0": [1.2, 1.3, 1.4]}
    stored = sweep(LINE, points=table, store=tmp_path / "table.zarr")
    assert stored.status.values.tolist() == [0, 4, 0]
    assert_identical(xr.open_zarr(tmp_path / "table.zarr").load(), sweep(LINE, points=table))
    for _ in range(2):
        assert_identical(sweep(LINE, store=tmp_path / "one.zarr"), sweep(LINE))

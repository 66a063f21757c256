"""Stores that lose files, and stores that gain files of other programs."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from support import ROOT, assert_identical, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.sweeps.jobs import measuring
from jaxwave.sweeps.store import reading, results
from jaxwave.sweeps.store.reading import open_store

LINE = jw.TransmissionLine()
OVER = {"weights.0": np.arange(1, 9) / 4, "weights.1": [0.0, 0.6]}
# Reading needs neither.
SPARE = {"status/root.json", "status/writer.lock"}


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(results, "_SLAB_UNITS", 8)
    monkeypatch.setattr(measuring, "_EVENT_BATCHES", 1)


@pytest.fixture
def store(tmp_path):
    lines(tmp_path / "lines.zarr")
    return tmp_path / "lines.zarr"


@pytest.fixture
def sample(tmp_path):
    return shutil.copytree(ROOT / "tests" / "stores" / "format-1.zarr", tmp_path / "old.zarr")


def lines(store=None, model=LINE):
    return sweep(model, OVER, store=store, batch_size=2)


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def lose(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def cut(path):
    path.write_bytes(path.read_bytes()[:-1])


def empty(path):
    path.write_bytes(b"")


def assert_reported_and_mended(store, name, harm):
    before = contents(store)
    harm(store / name)
    if name not in SPARE:
        with pytest.raises(jw.InputError, match="damaged or missing"):
            open_store(store)
    lines(store)
    assert contents(store) == before, name


@pytest.mark.slow
@pytest.mark.parametrize("harm", [lose, cut, empty])
def test_every_file_and_folder_is_missed_and_mended(store, harm):
    for path in sorted(store.rglob("*")):
        if harm is lose or path.is_file():
            assert_reported_and_mended(store, path.relative_to(store).as_posix(), harm)


def test_each_sort_of_file_is_missed_and_mended(store):
    for name in ("zarr.json", "status/zarr.json", "phase/zarr.json", "weights.0/c/0"):
        for harm in (lose, cut):
            assert_reported_and_mended(store, name, harm)
    for name in ("status", "propagates", "weights.1", "speed/c", "status/root.json"):
        assert_reported_and_mended(store, name, lose)
    assert_identical(xr.open_zarr(store).load(), lines())


def test_lost_descriptions_and_axes_cost_no_computing(store, monkeypatch):
    whole = lines()
    for file in [*store.rglob("zarr.json"), store / "weights.0" / "c" / "0"]:
        file.unlink()
    with pytest.raises(jw.InputError, match="parameter nodes"):
        lines(store, LINE.replace(nodes=100))
    monkeypatch.setattr(measuring.Measuring, "run", None)
    # Another batch size would choose other chunks.
    assert_identical(sweep(LINE, OVER, store=store, batch_size=16), whole)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weights.0/c/0", "speed/c/1/0"])
def test_the_commands_report_damage_in_a_large_store(store, name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(reading, "_LOADED_BYTES", 0)
    cut(store / name)
    for words in (
        ["export", store, tmp_path / "s.csv"],
        ["plot", store, "--out", tmp_path / "s.png"],
    ):
        with pytest.raises(SystemExit) as exit:
            main(list(map(str, words)))
        assert (exit.value.code, "damaged" in capsys.readouterr().err) == (2, True)
        assert not words[-1].exists()


def test_a_table_that_loses_a_column_is_mended(tmp_path):
    table, store = {"weights.0": [1.2, 1.4], "weights.1": [0.0, 0.0]}, tmp_path / "t.zarr"
    sweep(LINE, points=table, store=store)
    (store / "weights.1" / "c" / "0").unlink()
    assert np.isnan(xr.open_zarr(store)["weights.1"]).all()
    with pytest.raises(jw.InputError, match=r"weights\.1"):
        open_store(store)
    assert sweep(LINE, points=table, store=store)["weights.1"].values.tolist() == [0, 0]


def test_an_axis_of_zeros_needs_no_chunk_if_zero_fills_it(tmp_path):
    store = tmp_path / "z.zarr"
    sweep(LINE, {"weights.1": [0.0], "weights.2": [0.3]}, store=store)
    root = json.loads((store / "zarr.json").read_text())
    for name in ("weights.1", "weights.2"):
        array = root["consolidated_metadata"]["metadata"][name]
        array["fill_value"] = 0.0
        (store / name / "zarr.json").write_text(json.dumps(array))
    (store / "zarr.json").write_text(json.dumps(root))
    lose(store / "weights.1" / "c")
    assert open_store(store)["weights.1"].values.tolist() == [0]
    lose(store / "weights.2" / "c")
    with pytest.raises(jw.InputError, match=r"weights\.2"):
        open_store(store)


@pytest.mark.filterwarnings("error")
def test_stray_files_are_ignored_and_kept(store):
    whole = lines()
    names = [".DS_Store", "._0", "Thumbs.db", "zarr.json~", "0~", ".nfs0001", "notes", "a.partial"]
    folders = [store, *(path for path in store.rglob("*") if path.is_dir())]
    for file in (folder / name for folder in folders for name in names):
        file.write_text("mine")
    before = contents(store)
    assert_identical(open_store(store), whole)
    # Nor does one stand in for a chunk.
    assert_reported_and_mended(store, "speed/c/1/0", lose)
    (store / "speed" / "c" / "0" / f"0.{'a' * 32}.partial").write_text("left by a kill")
    assert_identical(lines(store), whole)
    assert contents(store) == before


def test_a_purged_store_starts_again(store):
    for name in contents(store):
        lose(store / name)
    (store / ".DS_Store").write_text("mine")
    assert_identical(lines(store), lines())
    assert (store / ".DS_Store").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_what_the_user_added_outlasts_mending(store):
    group = zarr.open_group(store, mode="r+", use_consolidated=False)
    group.attrs["note"], group["speed"].attrs["units"] = "mine", "m/s"
    group.create_array("cost", data=np.arange(2.0), dimension_names=["weights.1"])
    zarr.consolidate_metadata(store)
    lose(store / "speed" / "c")
    lines(store)
    grid = xr.open_zarr(store)
    assert (grid.note, grid.speed.units, grid.cost.values.tolist()) == ("mine", "m/s", [0, 1])


def test_results_that_nothing_identifies_are_set_aside(sample, tmp_path, capsys):
    lose(sample / "zarr.json")
    before, other = contents(sample), LINE.replace(weights=[1.2, 0.6, 0.9])
    (sample / "speed" / "notes.txt").write_text("mine")
    with pytest.raises(jw.InputError, match=r"zarr\.json of .* is damaged"):
        open_store(sample)
    assert_identical(lines(sample, other), lines(model=other))
    (aside,) = tmp_path.glob("old.zarr.unidentified-*")
    assert contents(aside) == before
    assert aside.name in capsys.readouterr().err
    assert (sample / "speed" / "notes.txt").exists()


@pytest.mark.parametrize("name", ["weights.1/c/0", "status/zarr.json", "speed"])
def test_an_unfinished_store_with_no_spare_root_is_mended(sample, name):
    lose(sample / name)
    with pytest.raises(jw.InputError, match="damaged"):
        open_store(sample)
    xr.testing.assert_allclose(lines(sample), lines(), atol=1e-9)

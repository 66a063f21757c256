"""What a user gives a sheet: diffusions, maps, masks and sizes, from Python and from a shell."""

import json
import pickle
import tracemalloc

import jax
import numpy as np
import pytest
from tissues import Front, Switched, holed

import jaxwave as jw
from jaxwave import limits
from jaxwave.cli.parsing import build_model
from jaxwave.media.parameters import plain
from jaxwave.media.paths import resolve
from jaxwave.observe.coarseness import rest_of

MAP = np.linspace(0.5, 0.9, 24).reshape(4, 6)
SMALL = {"rows": 4, "columns": 6}


def diffusing(given, **changes):
    members = {"diffusion": lambda self: given, "constraints": lambda self: ()}
    return type("Own", (Switched,), members)(**SMALL | changes)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (-1.0, "of u is below 0, so the tensor is not positive"),
        ([1.0, np.where(MAP > 0.89, -1.0, 1.0)], "of v is below 0.* in row 3, column 5"),
        (jw.Fibres(1.0, -0.1), r"\(across\) is below 0"),
        (jw.Fibres(1.0, 0.1, np.nan), r"\(angle\) must be finite"),
        (jw.Tensor(1.0, 0.25, -0.501), r"xy\^2 above xx yy"),
        (MAP.T, r"4 rows and 6 columns.*not shape \(6, 4\)"),
        (MAP.ravel(), r"not shape \(24,\)"),
        (MAP.tolist(), "not a list of lists"),
        ([[1.0, 0.0], [0.0, 0.3]], "Tensor.*not a list of lists"),
        (np.eye(2), "For a tensor, return jw.Tensor"),
        ([1.0, 1.0, 1.0], "first few of u, v"),
        (None, "It returned None"),
    ],
)
def test_a_bad_diffusion_is_refused(given, words):
    with pytest.raises(jw.InputError, match=words):
        diffusing(given)


@pytest.mark.slow
def test_a_tensor_is_the_same_as_its_fibres():
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    (xx, xy), (_, yy) = turn @ np.diag([1.0, 0.3]) @ turn.T
    one, other = (
        jax.jit(jw.Sheet.face_values)(diffusing(each))
        for each in (jw.Tensor(xx, yy, xy), jw.Fibres(1.0, 0.3, 0.7))
    )
    assert all(np.allclose(one[name], other[name]) for name in other)
    assert diffusing(jw.Tensor(1.0, 0.25, -0.5)).valid()
    assert len(diffusing(np.array([1.0, 0.2])).emit((0.0, 0.0))) == 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"a": MAP.T}, "a must be one number, or a map of 4 rows and 6 columns"),
        ({"a": MAP.ravel()}, r"a must be .* not shape \(24,\)"),
        ({"a": np.ones((3, 2))}, "in the same proportion"),
        ({"mask": np.ones((6, 4))}, "mask must have 4 rows and 6 columns"),
        ({"mask": MAP}, "each true or false"),
        ({"mask": MAP < 0}, "leaves no tissue"),
        ({"periodic": "z"}, "'x' or 'y'"),
    ],
)
def test_a_bad_map_is_refused(changes, words):
    with pytest.raises(jw.InputError, match=words):
        jw.model("barkley", **SMALL | changes)


def test_a_sheet_that_is_too_large_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(limits, "_tightest", lambda: (2 * 10**8, "this machine's"))
    tracemalloc.start()
    try:
        with pytest.raises(jw.InputError, match=r"10,000 by 1,001 cells is too large"):
            Front(rows=10_000, columns=1001)
        with pytest.raises(jw.InputError, match=r"10,000 by 1,000 cells needs about .* memory"):
            Front(rows=10_000, columns=1000)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_step_that_is_unstable_or_unknown_is_refused():
    with pytest.raises(jw.InputError, match=r"beyond the stability limit.* 1\. "):
        jw.measure(Switched(**SMALL), dt=1.01)
    with pytest.raises(jw.InputError, match=r"no time_step.*and no diffusion"):
        jw.measure(Switched(**SMALL, D=0))


def test_an_entry_of_a_map_has_a_row_and_a_column():
    sheet = build_model("barkley", {"rows": "4", "columns": "6", "a.1.5": "0.9"})
    assert sheet.a.shape == (4, 6)
    assert np.argwhere(sheet.a == 0.9).tolist() == [[1, 5]]
    with pytest.raises(jw.InputError, match=r"has shape \(4, 6\)"):
        resolve(sheet, "a.11")


def test_maps_and_masks_come_from_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # As a graph's matrix, these would get warnings, or be put in the order of their labels.
    mask = np.tril(np.ones((4, 4), bool))
    (tmp_path / "mask.csv").write_text("\n".join(",".join(map(str, row)).upper() for row in mask))
    (tmp_path / "a.csv").write_text(",0,1\n0,0.6,0.7\n1,0.8,0.9\n")
    np.save("b.npy", MAP[:, :4])
    np.save("site.npy", np.eye(4, dtype=bool))
    texts = {"rows": "4", "columns": "4", "mask": "mask.csv", "a": "a.csv", "b": "b.npy"}
    pulses = "pulses:period=5:width=1:edge=top+pulses:period=5:width=1:mask=site.npy"
    sheet = build_model("barkley", texts | {"periodic": "x", "stimulus": pulses})
    assert np.array_equal(sheet.tissue(), mask)
    assert sheet.a.tolist() == [[0.6, 0.7], [0.8, 0.9]]
    assert np.array_equal(sheet.b, MAP[:, :4])
    assert [s.nodes.array.tolist() for s in sheet.signals()] == [[12, 13, 14, 15], [0, 5, 10, 15]]
    assert sheet.coupling().joins_columns and not sheet.coupling().joins_rows
    assert not capsys.readouterr().err

    (tmp_path / "a.csv").write_text("0.6,0.7\n,0.9\n")
    with pytest.raises(jw.InputError, match=r"line 2.*the cell is empty"):
        build_model("barkley", texts)


def test_a_sheet_is_pickled_whole_and_shown_without_what_follows_from_it():
    pulse = jw.At(jw.Constant(), edge="left", depth=5)
    sheet = jw.model("barkley", **SMALL, a=MAP, mask=holed(4, 6), stimulus=pulse)
    copy = pickle.loads(pickle.dumps(sheet))
    assert jax.tree.structure(copy) == jax.tree.structure(sheet)
    assert copy.signals()[0].nodes == sheet.signals()[0].nodes
    assert "driven_cells" not in json.dumps(plain(sheet.parameters())) + repr(sheet)


def test_waves_are_not_solved_for():
    with pytest.raises(jw.InputError, match=r"not a ring.*Use measure"):
        jw.find_waves(jw.model("barkley", **SMALL, periodic=True))


@pytest.mark.slow
def test_the_check_of_the_mesh_starts_from_a_coarse_map_as_the_run_does():
    class Sloping(Switched):
        rest: float = -1.0

        def initial_state(self, key):
            return self.rest * (1 + self.positions()[0] / self.length), 0.0

    sheet = Sloping(**SMALL, rest=-np.ones((2, 3)))
    # The lowest cells are centred at 11 / 12 of the length.
    assert rest_of(sheet) == pytest.approx(-23 / 12)
    assert jax.eval_shape(jw.measure, sheet).first_firing.shape == (4, 6)

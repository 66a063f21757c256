"""Sheets in sweeps and stores, in continued runs, and on a finer mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sweep
from tissues import Front, Switched, holed

import jaxwave as jw
from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.paths import resolve
from jaxwave.runs.quarters import on_whole_cells, quartered, require_quarterable

slow = pytest.mark.slow
PULSE = jw.Constant(amplitude=20, stop=0.1)
EDGE = jw.At(PULSE, edge="left", depth=1)


def strip(**changes):
    usual = {"rows": 4, "columns": 80, "length": 10, "duration": 2, "stimulus": EDGE}
    return jw.model("barkley", spiral=False, **usual | changes)


def test_only_what_places_a_signal_is_compiled_for():
    sheet = strip(stimulus=[EDGE, jw.At(jw.Bump(height=1), x=1, y=0)])
    names = ["length", "stimulus.0.depth", "stimulus.0.amplitude", "stimulus.1.x", "a", "a.3.7"]
    assert [name for name in names if resolve(sheet, name).spec.static] == names[:2]
    assert not resolve(strip(stimulus=()), "length").spec.static
    with pytest.raises(jw.InputError, match="length sets what is compiled"):
        sweep(sheet, boundary={"length": (5, 10)})


@slow
def test_a_sweep_gives_each_point_of_a_sheet_and_resumes(tmp_path):
    sheet, out = strip(a=np.full((1, 20), 0.7)), tmp_path / "store"
    over = {"length": [9.0, 10.0], "a.0.9": [0.6, 0.7]}
    grid = sweep(sheet, over, store=out)
    assert grid.first_firing.dims == (*over, "row", "column")
    a = np.where(np.arange(20) == 9, 0.6, 0.7)[None]
    alone = jw.measure(sheet.replace(length=9, a=a))
    np.testing.assert_allclose(grid.first_firing[0, 0], alone.first_firing, 1e-9)
    assert grid.first_firing[0, 1, 0, 60] < alone.first_firing[0, 60]
    assert sweep(sheet, over, store=out).speed.equals(grid.speed)
    mask = np.arange(320).reshape(4, 80) != 200
    for name, value in {"mask": mask, "b": a / 100, "stimulus": EDGE.replace(depth=2)}.items():
        with pytest.raises(jw.InputError, match=f"the parameter {name} is"):
            sweep(sheet.replace(**{name: value}), over, store=out)


@slow
def test_meshes_are_swept_together_under_a_mask():
    sheet = strip(mask=np.arange(40)[None] < 39, rows=2)
    grid = sweep(sheet, points={"rows": [2, 4], "columns": [80, 160]})
    assert grid.first_firing.shape == (2, 4, 160)
    assert grid.speed[0] == pytest.approx(float(grid.speed[1]), rel=0.05)


@slow
def test_a_continued_run_is_the_rest_of_a_whole_one():
    train = jw.At(jw.PulseTrain(amplitude=20, period=1.5, width=0.1), edge="right", depth=1)
    stimulus = [jw.At(jw.Bump(height=1), x=0, y=0, radius=1), train]
    first, whole = (strip(stimulus=stimulus, duration=end) for end in (1, 2))
    rest = jw.simulate(first.continued(jw.simulate(first, dt=0.002)), dt=0.002)
    np.testing.assert_allclose(rest.end_state, jw.simulate(whole, dt=0.002).end_state, atol=1e-8)


@slow
def test_the_error_of_a_front_is_close_to_the_true_one():
    front = Front(rows=2, columns=80, duration=30)
    outputs = jw.measure(front, errors=True)
    assert 0.7 < outputs.speed_error / abs(outputs.speed - 0.6 / np.sqrt(2)) < 3
    times = (np.asarray(front.distances()) + 1) * np.sqrt(2) / 0.6
    missed = np.abs(outputs.first_firing - times)[:, 55:60]
    assert (missed < 1.2 * outputs.first_firing_error[:, 55:60]).all()
    assert (outputs.first_firing_error[:, 55:60] < 3 * missed).all()


@slow
def test_a_quartered_sheet_is_given_the_same():
    stimulus = [EDGE, PULSE.replace(nodes=[6]), jw.At(jw.Bump(height=1), x=9, y=1)]
    a = np.linspace(0.5, 0.9, 24).reshape(4, 6)
    sheet = strip(columns=6, a=a, mask=holed(4, 6), stimulus=stimulus)

    @jax.jit
    def rates(sheet):
        system = System.of(sheet, 0)
        drive = system.spread(system.drives(0.05, [0.05])[0])
        each = system.initial[0], drive, system.locals()["a"], sheet.tissue() * sheet.valid()
        return [jnp.reshape(x, (sheet.rows, -1)) for x in each]

    for coarse, fine in zip(rates(sheet), rates(quartered(sheet)), strict=True):
        assert np.array_equal(np.kron(coarse, np.ones((2, 2))), fine)


def test_a_map_on_quarters_is_averaged_where_it_has_values():
    fine = np.array([[1, 2, np.nan, np.nan, 5, np.nan], [3, 4, np.nan, np.nan, 7, np.nan]])
    np.testing.assert_array_equal(on_whole_cells(fine, (1, 3)), [[2.5, np.nan, 6]])


@slow
@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"own_stimuli": lambda self: [PULSE.replace(nodes=range(96))]}, "own_stimuli is given in"),
        ({"own_stimuli": lambda self: [jw.Noise(std=1)]}, "own Noise"),
        ({"initial_state": lambda self, key: (np.ones((12, 12)), np.zeros(144))}, "do not fit"),
        ({"diffusion": lambda self: 1.0 + (np.indices(self.tissue().shape)[1] < 8)}, "in cells"),
    ],
)
def test_a_sheet_that_is_written_in_cells_has_no_finer_mesh(members, words):
    with pytest.raises(jw.InputError, match=f"need a finer mesh.*{words}"):
        require_quarterable(type("Own", (Switched,), members)(rows=12, columns=12))

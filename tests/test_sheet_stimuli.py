"""Stimuli that are placed on a sheet in lengths."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tissues import holed

import jaxwave as jw
from jaxwave.engine.xla.lattice.system import System

PULSE = jw.Constant(amplitude=20, stop=0.1)
ROW, COLUMN = np.indices((12, 16))
X, Y = (COLUMN + 0.5) / 2, (ROW + 0.5) / 2


def resting(*stimulus, **changes):
    usual = {"rows": 12, "columns": 16, "length": 8, "duration": 1, "spiral": False}
    return jw.model("barkley", stimulus=stimulus, **usual | changes)


def driven(sheet):
    return np.isin(ROW * 16 + COLUMN, sheet.signals()[0].nodes.array)


def start(sheet):
    return jax.jit(lambda sheet: System.of(sheet, 0).initial[0])(sheet).reshape(12, 16)


class Paced(jw.Barkley):
    rows = 12
    columns = 16
    length = 8.0
    duration = 1.0
    spiral = False
    site: float = 2.0

    def own_stimuli(self):
        x, _ = self.positions()
        disc = jw.At(PULSE, x=self.site, y=self.length / 4, radius=1)
        return [disc, jw.At(PULSE, mask=x > self.length - 1)]


@pytest.mark.parametrize(
    ("place", "cells"),
    [
        ({"x": 3.1, "y": 0.9}, (ROW == 1) & (COLUMN == 6)),
        ({"x": 3, "y": 1}, (ROW == 2) & (COLUMN == 6)),
        ({"x": 8, "y": 0}, (ROW == 0) & (COLUMN == 15)),
        ({"x": 3, "y": 2, "radius": 1.5}, np.hypot(X - 3, Y - 2) <= 1.5),
        ({"x": -1, "y": 2, "radius": 2}, np.hypot(X + 1, Y - 2) <= 2),
        ({"edge": "left"}, COLUMN == 0),
        ({"edge": "right", "depth": 1}, X > 7),
        ({"edge": "bottom", "depth": 0.75}, ROW < 2),
        ({"edge": "top", "depth": 0.74}, ROW == 11),
        ({"mask": X > Y}, X > Y),
        ({"mask": np.eye(3, 4, dtype=bool)}, ROW // 4 == COLUMN // 4),
    ],
)
def test_a_signal_drives_the_tissue_in_its_place(place, cells):
    assert np.array_equal(driven(resting(jw.At(PULSE, **place))), cells)
    mask = holed(12, 16)
    assert np.array_equal(driven(resting(jw.At(PULSE, **place), mask=mask)), cells & mask)


def test_a_disc_reaches_across_joined_edges():
    sheet = resting(jw.At(PULSE, x=0, y=0, radius=1), periodic="x")
    assert np.array_equal(driven(sheet), np.hypot(np.minimum(X, 8 - X), Y) <= 1)


def test_a_bump_is_round():
    gaussian = 2 * np.exp(-((X - 3.25) ** 2 + (Y - 2.25) ** 2) / (2 * 1.5**2))
    placed = jw.At(jw.Bump(height=2, width=1.5), x=3.25, y=2.25)
    assert np.allclose(start(resting(placed)), gaussian)
    assert np.allclose(start(resting(jw.Bump(height=2, centre=4 * 16 + 6, width=3))), gaussian)
    assert np.flatnonzero(start(resting(jw.Bump(height=2, centre=47)))).tolist() == [47]


@pytest.mark.slow
def test_a_sharp_bump_has_the_area_of_its_place_and_its_derivative():
    def area(radius):
        return start(resting(jw.At(jw.Bump(height=1), x=4.1, y=3, radius=radius))).sum() / 4

    value, slope = jax.jit(jax.value_and_grad(area))(2.2)
    assert value == pytest.approx(np.pi * 2.2**2, rel=0.01)
    assert slope == pytest.approx(2 * np.pi * 2.2, rel=0.1)
    assert start(resting(jw.At(jw.Bump(height=1), edge="left", depth=1.2))).sum() / 4 == (
        pytest.approx(1.2 * 6)
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: resting(jw.At(PULSE, x=3, y=6.1)), "y = 6.1 is outside the tissue.*0 to 6"),
        (lambda: resting(jw.At(PULSE, x=9, y=3), periodic=True), "outside the tissue"),
        (lambda: resting(jw.At(PULSE, x=4, y=3, radius=1), mask=holed(12, 16)), "within the mask"),
        (lambda: resting(jw.At(jw.Bump(height=1), edge="left"), mask=X > 1), "left edge is out"),
        (lambda: resting(jw.Bump(height=1, centre=192)), "Bump .* outside the tissue"),
        (lambda: resting(PULSE, mask=X > 1), "node 0 is outside the tissue"),
        (lambda: resting(jw.At(PULSE, mask=(X > 1).T)), "12 rows and 16 columns"),
        (lambda: jw.At(PULSE, x=1), "one place"),
        (lambda: jw.At(PULSE, x=1, y=1, edge="left"), "one place"),
        (lambda: jw.At(PULSE, edge="west"), "left, right"),
        (lambda: jw.At(PULSE, edge="left", radius=1), "has a depth"),
        (lambda: jw.At(jw.Constant(nodes=3), edge="left"), "leave its nodes out"),
        (lambda: jw.At(1.0, edge="left"), "needs a Bump or a signal"),
        (lambda: jw.model("fhn-ring", stimulus=jw.At(PULSE, edge="left")), "not one"),
        (lambda: jax.jit(lambda x: Paced(site=x).a)(2.0), "cannot trace its place"),
    ],
)
def test_a_bad_place_is_refused(make, words):
    with pytest.raises(jw.InputError, match=words):
        make()


@pytest.mark.slow
def test_a_traced_place_that_is_wrong_is_not_valid():
    valid = jax.jit(lambda sheet: sheet.replace(a=0.6).valid())
    assert valid(Paced())
    assert not valid(eqx.tree_at(lambda sheet: sheet.site, Paced(), np.float64(5.0)))
    bumped = jax.vmap(lambda x: resting(jw.At(jw.Bump(height=1), x=x, y=1)).valid())
    assert jax.jit(bumped)(jnp.array([7.9, 8.1])).tolist() == [True, False]


@pytest.mark.slow
def test_placed_signals_run_as_their_nodes_do():
    cells = (np.hypot(X - 2, Y - 2) <= 1) | (X > 7)
    plain = resting(PULSE.replace(nodes=np.flatnonzero(cells)))
    one, other = (jw.simulate(each, backend="xla").end_state for each in (Paced(), plain))
    assert one.max() > 0.9
    assert np.allclose(one, other, rtol=0, atol=1e-12)

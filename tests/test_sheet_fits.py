"""Fits of sheets to arrivals at x and y."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from slow_patch import LENGTH, SITES, Tissue, activation, bump, centres, patch

import jaxwave as jw
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.maps.modes import Modes
from jaxwave.infer.maps.smoothness import Linear, likeliest, posterior
from jaxwave.infer.observed.observations import Reading, read_observations
from jaxwave.infer.pacing import paced
from jaxwave.infer.planar.corners import corners

HOLED = np.ones((8, 8), bool)
HOLED[2:6, 2:6] = False
SMALL = Tissue(rows=8, columns=8, mask=HOLED)


def read(data, model=SMALL, **reading):
    return read_observations(model, data, Reading(**reading))


def test_places_lie_between_cells():
    places = np.random.default_rng(0).uniform(0.5, 7.5, (20, 2))
    nodes, weights = corners(SMALL.replace(mask=None), places)
    np.testing.assert_allclose((weights * (nodes % 8 + 0.5)).sum(1), places[:, 0])
    np.testing.assert_allclose((weights * (nodes // 8 + 0.5)).sum(1), places[:, 1])
    for periodic, share in [(False, 0.0), ("x", 0.25)]:
        nodes, weights = corners(SMALL.replace(periodic=periodic), np.array([[0.25, 0.5]]))
        assert weights[nodes == 7].sum() == share


@pytest.mark.parametrize(
    ("x", "cause"),
    [(32, None), (32.1, "x runs from 0 to 32"), (-0.1, "x runs"), (9.9, None), (10, "the mask")],
)
def test_an_electrode_outside_the_tissue_is_named(x, cause):
    table = {"electrode": ["A1", "B7"], "x": [1, x], "y": [1, 16], "time": [0, 1]}
    if cause is None:
        assert list(read(table).frame.x) == [1, x]
        return
    with pytest.raises(jw.InputError, match=f"row 1: the electrode 'B7' at x = {x}.*{cause}"):
        read(table)
    assert len(read(table | {"time": [0, -1]}).frame) == 1


def test_images_cover_the_sheet():
    image = np.where(HOLED, np.arange(64.0).reshape(8, 8), np.nan)
    frame = read({"a": image, "b": image}).frame
    np.testing.assert_allclose(frame.observed, (frame.x - 2) / 4 + 2 * (frame.y - 2))
    assert list(frame.groupby("trial").clock.first()) == [0, 1]
    assert read(image[:5], spacing=4).frame.y.max() == 18
    with pytest.raises(jw.InputError, match="does not cover"):
        read(image[:5])
    with pytest.raises(jw.InputError, match=r"pixel at x = 10, y = 10.*15 other.*NaN"):
        read(np.nan_to_num(image))


def test_of_tracked_cells_only_the_main_wave_is_fitted():
    x, y = (z.ravel() for z in centres(6))
    t = np.arange(150.0)[:, None]
    signal = 1.0 * ((t > 70 + x) & (t < 80 + x))
    signal[5:9, 3] = 1
    columns = {"cell": np.arange(36), "t": t, "x": x, "y": y, "dff": signal}
    table = {k: np.broadcast_to(v, signal.shape).ravel() for k, v in columns.items()}
    frame = read(table, SMALL.replace(mask=None)).frame
    assert len(frame) == 36
    np.testing.assert_allclose(frame.observed, 70 + frame.x, atol=0.5)


def test_each_trial_has_its_own_stimulus():
    seen = read({"trial": [10, 9], "x": [1, 1], "y": [1, 1], "time": [0, 1]})
    pulse = jw.At(jw.Constant(amplitude=3, stop=1), edge="left")
    for stimuli in ([bump(4, 4), pulse], {10: pulse, "9": bump(4, 4)}):
        model, both = paced(SMALL, seen, stimuli)
        assert len(model.stimulus) == 2
        strengths = both.frame.set_index("trial")[both.conditions].sum(axis=1)
        assert strengths.to_dict() == {"9": 1, "10": 3}
    for stimuli, cause in [([pulse], "1 stimuli for 2"), ({1: pulse}, "the data have '10', '9'")]:
        with pytest.raises(jw.InputError, match=cause):
            paced(SMALL, seen, stimuli)


@pytest.mark.slow
def test_what_a_fit_of_a_map_refuses():
    model = SMALL.replace(D=np.ones((4, 4)), stimulus=jw.At(jw.Constant(amplitude=0), x=2, y=2))
    table = {"x": [1, 5], "y": [1, 1], "time": [0, 1]}
    for more, options, cause in [
        ({"stimulus.x": [2, 30]}, {}, "move a signal"),
        ({"x": [1, 1]}, {}, "first firings"),
        ({}, {"bootstrap": 5}, "bootstrap does not apply"),
        ({}, {}, "no wave of Tissue reaches"),
    ]:
        with pytest.raises(jw.InputError, match=cause):
            jw.fit(model, table | more, "D", progress=False, **options)


class Rooted(Tissue):
    def reaction(self, state, above, drive):
        first, *rest = super().reaction(state, above, drive)
        return first + jnp.sqrt(0 * state[0]), *rest


@pytest.mark.slow
def test_a_map_with_no_derivative_is_not_called_fitted():
    model = Rooted(rows=24, columns=24, D=np.ones((3, 3)), stimulus=bump(*SITES[0]))
    x, y = np.random.default_rng(0).uniform(0.2, 0.8, (2, 30)) * LENGTH
    table = {"x": x, "y": y, "time": np.hypot(x - SITES[0][0], y - SITES[0][1])}
    with pytest.raises(jw.InputError, match="no finite derivative in D"):
        jw.fit(model, table, "D", progress=False)


def test_the_smoothness_is_the_likeliest():
    rng = np.random.default_rng(1)
    modes = Modes(Unknowns(SMALL.replace(D=np.ones((8, 8))), "D", {"D": (0, None)}))
    (field,) = modes.fields
    slopes = field.pattern(np.eye(64)).reshape(64, 64).T[rng.integers(0, 64, 150)]
    data = slopes @ (rng.normal(size=64) * 0.2 / (1 + 2 * field.roughness()) ** 1.25)
    data += rng.normal(0, 0.1, 150)
    linear = Linear(slopes.T @ slopes, data @ slopes, data @ data, 150, np.ones(64, bool))
    prior = likeliest(modes, linear, (1e-4, 1.0), 0.0, None)

    def density(variances, noise):
        spread = slopes * variances @ slopes.T + noise * np.eye(150)
        return stats.multivariate_normal.logpdf(data, cov=spread)

    for factor in (0.7, 1.4):
        stronger = prior.variances * np.where(np.arange(64), factor, 1)
        others = density(stronger, prior.noise), density(prior.variances, factor * prior.noise)
        assert density(prior.variances, prior.noise) > max(others)
    covariance = np.linalg.inv(linear.normal / prior.noise + np.diag(1 / prior.variances))
    np.testing.assert_allclose(
        posterior(linear, prior.variances, prior.noise), covariance, atol=1e-9
    )
    # A smoothness that is given is the penalty on differences.
    given, z = likeliest(modes, linear, (1e-4, 1.0), 3.0, None), rng.normal(size=64)
    steps = sum(np.sum(np.diff(field.pattern(z), axis=k) ** 2) for k in (0, 1))
    assert given.noise * np.sum((z**2 / given.variances)[1:]) == pytest.approx(3 * steps)


def noisy_maps(pixels, noise, sites=SITES):
    rng = np.random.default_rng(0)
    maps = np.array([activation(patch, site)(*centres(pixels)) for site in sites])
    return maps + rng.normal(0, noise, maps.shape) + rng.uniform(10, 100, (len(sites), 1, 1))


@pytest.mark.slow
def test_a_slow_patch_is_recovered_from_four_pacing_sites():
    maps, truth = noisy_maps(40, 0.3), patch(*centres(32))
    start, stimuli = Tissue(D=np.ones((32, 32))), [bump(*site) for site in SITES]
    fit = jw.fit(start, maps, "D", stimuli=stimuli, progress=False)
    assert fit.converged and fit.fits and not fit.model.stimulus
    np.testing.assert_allclose(fit.estimate["D"], truth, rtol=0.1)
    assert np.mean(np.abs(fit.estimate["D"] - truth) < 2 * fit.stderr["D"]) > 0.9
    assert np.std(fit.residuals) == pytest.approx(0.3, rel=0.05)


@pytest.mark.slow
def test_the_data_say_nothing_beyond_the_electrodes():
    maps, truth = noisy_maps(40, 0.3, SITES[::2]), patch(*centres(32))
    maps[:, :, 16:] = np.nan
    maps[0, 20, 5:9] += 30
    start, stimuli = Tissue(D=np.ones((32, 32))), [bump(*site) for site in SITES[::2]]
    fit = jw.fit(start, maps, "D", stimuli=stimuli, loss="cauchy", progress=False)
    seen = np.s_[4:-4, 2:10]
    assert np.isinf(fit.stderr["D"][:, 20:]).all() and np.isfinite(fit.stderr["D"][seen]).all()
    np.testing.assert_allclose(fit.estimate["D"][seen], truth[seen], rtol=0.1)
    assert fit.converged and "The data say nothing of" in fit.report()
    assert jw.plot(fit, "errors").axes[0].get_legend() is not None


class Muscle(Tissue):
    across: float = 0.4
    angle: float = 0.0

    def diffusion(self):
        return jw.Fibres(self.D, self.across, self.angle)


@pytest.mark.slow
def test_fibres_are_recovered_from_electrodes():
    rng, axis = np.random.default_rng(0), (np.arange(40) + 0.5) * LENGTH / 40
    start = Muscle(rows=40, columns=40, rate=1.0, across=0.7, stimulus=bump(8, 8))
    places, rows = rng.uniform(1, 31, (60, 2)), []
    for site in [(12, 10), (22, 20)]:
        model = start.replace(D=1.4, across=0.5, angle=0.6, stimulus=bump(*site))
        first = np.asarray(jw.measure(model).first_firing)
        times = RegularGridInterpolator((axis, axis), first)(places[:, ::-1])
        columns = {"x": places[:, 0], "y": places[:, 1], "time": times + rng.normal(50, 0.1, 60)}
        rows.append(pd.DataFrame(columns | {"stimulus.x": site[0], "stimulus.y": site[1]}))
    fit = jw.fit(start, pd.concat(rows), ["D", "across", "angle"], starts=1, progress=False)
    assert fit.converged and fit.identifiable and fit.fits
    for name, value in {"D": 1.4, "across": 0.5, "angle": 0.6}.items():
        assert abs(fit.estimate[name] - value) < 3 * fit.stderr[name] < 0.05


@pytest.mark.slow
def test_a_map_of_angles_and_a_number_from_electrodes_round_a_hole():
    rng, (x, y) = np.random.default_rng(0), centres(40)
    mask, angles = np.hypot(x - 16, y - 16) > 4, 0.2 + 0.6 * centres(8)[0] / LENGTH
    truth = Muscle(rows=40, columns=40, rate=1.0, across=0.5, D=1.4, angle=angles, mask=mask)
    cells, sites, rows = rng.choice(np.flatnonzero(mask), 60, False), SITES[:3], []
    for trial, site in enumerate(sites):
        times = np.ravel(jw.measure(truth.replace(stimulus=bump(*site))).first_firing)[cells]
        place = {"x": x.flat[cells], "y": y.flat[cells], "trial": trial, "time_error": 0.05}
        rows.append(pd.DataFrame(place | {"time": times + rng.normal(0, 0.05, 60)}))
    start, stimuli = truth.replace(D=1.0, angle=np.zeros((8, 8))), [bump(*site) for site in sites]
    fit = jw.fit(start, pd.concat(rows), ["angle", "D"], stimuli=stimuli, progress=False)
    assert fit.converged and fit.fits
    assert abs(fit.estimate["D"] - 1.4) < 3 * fit.stderr["D"] < 0.05
    np.testing.assert_allclose(fit.estimate["angle"][1:-1, 1:-1], angles[1:-1, 1:-1], atol=0.1)

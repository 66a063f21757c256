"""`fit` on event lines, with data from closed forms and from independent solvers."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from support import ei_front, line_firings

import jaxwave as jw

LINE = jw.TransmissionLine(nodes=16)
WEIGHTS = np.array([1.2, 0.6, 0.3])
SPEEDS = {"speed": [1.2, 2.4, 3.3]}


def fit(model, data, free="weights", **options):
    return jw.fit(model, data, free, progress=False, **options)


def arrivals(times):
    trial, node = np.indices(np.atleast_2d(times).shape).reshape(2, -1)
    return pd.DataFrame({"trial": trial, "node": node, "time": np.ravel(times)})


@pytest.mark.parametrize(
    "start", [[1, 1, 1], [0.1, 0.1, 0.1], [9, 0, 4], [0, 0, 0], [0.01, 50, 0.2]]
)
def test_three_speeds_give_three_weights(start):
    result = fit(LINE.replace(weights=start), SPEEDS)
    np.testing.assert_allclose(result.estimate["weights"], WEIGHTS, atol=1e-9)
    assert result.converged and result.identifiable and result.fits
    assert list(result.table.branch) == [f"links 1 to {k}" for k in (1, 2, 3)]
    assert np.isnan(result.stderr["weights"]).all()


def test_errors_of_speeds_carry_over_to_the_weights():
    result = fit(LINE, SPEEDS | {"speed_error": [0.01] * 3})
    inverse = np.linalg.inv(np.tril([[1, 2, 3]] * 3))
    np.testing.assert_allclose(result.covariance, 1e-4 * inverse @ inverse.T, atol=1e-12)
    low, high = result.intervals["weights"]
    np.testing.assert_allclose(high - low, 2 * 1.959964 * result.stderr["weights"], rtol=1e-6)


@pytest.mark.slow
def test_a_doublet_is_assigned_by_its_period():
    table = {"speed": [1.2, 2.4, 2.8], "period": [1, np.nan, 2]}
    result = fit(LINE.replace(weights=[1, 1, 1]), table)
    np.testing.assert_allclose(result.estimate["weights"], WEIGHTS, atol=1e-8)


@pytest.mark.slow
def test_one_speed_fixes_one_combination_whatever_the_penalty():
    result = fit(LINE.replace(weights=[1, 1, 1]), {"speed": [3.3]})
    assert (result.identifiable, result.rank, result.converged) == (False, 1, True)
    assert "only w1 + 2 w2 + 3 w3 = 3.3" in str(result)
    assert np.isinf(result.stderr["weights"]).all()
    smooth = fit(LINE, {"speed": [3.3]}, smoothness=1e-3)
    np.testing.assert_allclose(smooth.estimate["weights"], 0.55, atol=1e-6)
    sparse = fit(LINE, {"speed": [3.3]}, sparsity=1e-4)
    np.testing.assert_allclose(sparse.estimate["weights"], [0, 0, 1.1], atol=1e-4)
    assert smooth.rank == sparse.rank == 1


def test_a_link_that_is_never_live_is_not_determined():
    result = fit(LINE, {"speed": [1.2, 2.4], "speed_error": [0.1, 0.1]})
    assert result.fixed == ["w1 = 1.2", "w2 = 0.6"]
    assert np.isfinite(result.stderr["weights"]).tolist() == [True, True, False]
    assert "Nothing depends on weights.2" in result.report()


def test_a_bound_and_a_misfit_are_reported():
    result = fit(LINE, SPEEDS | {"speed_error": [0.01] * 3}, bounds={"weights": (0, 1)})
    assert result.at_bound == ["weights.0"]
    assert not result.fits
    assert "does not fit: chi-squared" in result.report()


@pytest.mark.slow
@pytest.mark.parametrize("reach", [3, 5, 8])
def test_weights_from_arrivals_with_unknown_origins_and_launches(reach):
    rng = np.random.default_rng(reach)
    weights = rng.uniform(0.3, 1, reach)
    starts = np.sort(rng.uniform(0, 0.3, (2, reach)))
    times = [
        line_firings(weights, start, 3 * reach) + origin
        for start, origin in zip(starts, (7, 1e4), strict=True)
    ]
    result = fit(jw.TransmissionLine(weights=[0.05] * reach, nodes=3 * reach), arrivals(times))
    np.testing.assert_allclose(result.estimate["weights"], weights, atol=1e-6)
    assert result.identifiable and result.converged


@pytest.mark.slow
def test_a_weight_of_zero_is_found_on_its_bound_and_is_determined():
    result = fit(
        LINE.replace(weights=[1, 0, 1]), arrivals(line_firings([1.5, 0.4, 0], [0, 0, 0], 16))
    )
    np.testing.assert_allclose(result.estimate["weights"], [1.5, 0.4, 0], atol=1e-9)
    assert result.identifiable and result.at_bound == ["weights.2"]


@pytest.mark.slow
def test_arrivals_at_only_some_nodes_from_a_dead_start():
    table = arrivals(line_firings(WEIGHTS, [0, 0, 0], 16)).iloc[[0, 3, 5, 6, 9, 14]]
    result = fit(LINE.replace(weights=[0.1, 0.2, 0.1]), table)
    np.testing.assert_allclose(result.estimate["weights"], WEIGHTS, atol=1e-6)


@pytest.mark.parametrize("loss", ["huber", pytest.param("cauchy", marks=pytest.mark.slow)])
def test_a_robust_loss_ignores_outliers(loss):
    rng = np.random.default_rng(1)
    times = line_firings(WEIGHTS, [0, 0, 0], 16) + rng.normal(0, 1e-4, (3, 16))
    times[0, 9] += 0.5
    times[2, 4] -= 0.2
    model = LINE.replace(weights=[1, 1, 1], start=[0, 0, 0])
    assert (
        np.abs(fit(model, arrivals(times), starts=2, steps=0).estimate["weights"] - WEIGHTS).max()
        > 0.02
    )
    np.testing.assert_allclose(
        fit(model, arrivals(times), loss=loss, starts=2, steps=0).estimate["weights"],
        WEIGHTS,
        atol=3e-3,
    )


@pytest.mark.parametrize("start", [[0, 0, 0], None])
@pytest.mark.slow
def test_intervals_cover_the_truth(start):
    rng, exact = np.random.default_rng(2), line_firings(WEIGHTS, [0, 0, 0], 16)
    model, covered = LINE.replace(weights=[1, 1, 1], start=start), []
    for _ in range(200):
        result = fit(model, arrivals(exact + rng.normal(0, 2e-3, 16)), starts=2, steps=0)
        low, high = result.intervals["weights"]
        covered.append((low <= WEIGHTS) & (high >= WEIGHTS))
    assert ((np.mean(covered, axis=0) >= 0.9) & (np.mean(covered, axis=0) <= 0.99)).all()


@pytest.mark.parametrize("trials", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_the_bootstrap_agrees_with_the_standard_errors_and_repeats(trials):
    noise = np.random.default_rng(3).normal(0, 2e-3, (trials, 16))
    table = arrivals(line_firings(WEIGHTS, [0, 0, 0], 16) + noise)
    model = LINE.replace(start=[0, 0, 0])
    result, again = (fit(model, table, bootstrap=100, starts=2, steps=0, seed=5) for _ in range(2))
    np.testing.assert_allclose(result.samples.std(axis=0), result.stderr["weights"], rtol=0.45)
    np.testing.assert_array_equal(result.intervals["weights"], again.intervals["weights"])


@pytest.mark.slow
def test_too_short_a_kernel_does_not_fit():
    noise = np.random.default_rng(4).normal(0, 1e-3, (3, 16))
    table = arrivals(line_firings(WEIGHTS, [0, 0, 0], 16) + noise)
    assert not fit(LINE.replace(weights=[2.0]), table).fits
    assert fit(LINE.replace(weights=[1, 1, 1], start=[0, 0, 0]), table).fits


KERNEL, CHAIN = [0.5, 0.3, 0.2], jw.EIChain(coupling=[0.05, 0.05, 0.1], pulse=np.inf)


@pytest.mark.slow
def test_an_ei_kernel_from_front_speeds_at_several_thresholds():
    thresholds = [10.0, 25.0, 40.0]
    speeds = [1 / np.diff(ei_front(KERNEL, u_th, 60))[-1] for u_th in thresholds]
    result = fit(CHAIN, {"u_th": thresholds, "speed": speeds}, "coupling")
    np.testing.assert_allclose(result.estimate["coupling"], KERNEL, atol=1e-4)
    assert result.identifiable


@pytest.mark.slow
def test_an_ei_kernel_from_arrivals_which_say_nothing_of_inhibition():
    result = fit(
        CHAIN.replace(nodes=8), arrivals(ei_front(KERNEL, 30.0, 8) + 3), ["coupling", "c_ie"]
    )
    np.testing.assert_allclose(result.estimate["coupling"], KERNEL, atol=1e-4)
    assert (result.rank, result.stderr["c_ie"]) == (3, np.inf)


class Tuned(jw.EventLine):
    """Fastest at `pitch` = 2, and silent beyond 5."""

    nodes: int = 8
    pitch: float = 7.0

    def launch(self):
        return [0.0]

    def respond(self, heard):
        return jnp.where(self.pitch < 5, heard[0] + 1 + (self.pitch - 2) ** 2, jnp.inf)


def test_a_users_model_with_two_optima_and_their_own_optimiser():
    result = fit(Tuned(), {"speed": [0.5]}, "pitch", optimizer=optax.sgd(0.01))
    found = [result.estimate["pitch"], *(other["pitch"] for other in result.alternatives)]
    np.testing.assert_allclose(sorted(found), [1, 3])
    assert "Another optimum fits equally well" in result.report()


def test_a_model_that_never_carries_the_wave_is_not_a_result():
    result = fit(Tuned(), {"speed": [0.5]}, "pitch", bounds={"pitch": (6, 9)})
    assert not result.converged and not result.fits
    assert np.isnan(result.residuals).all() and np.isnan(result.stderr["pitch"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"free": "wieghts"}, "Did you mean 'weights'"),
        ({"free": "nodes"}, "cannot be fitted"),
        ({"free": []}, "free must list"),
        ({"free": ["weights", "weights.1"]}, "overlap"),
        ({"bounds": {"weights": (-2, -1)}}, "no room"),
        ({"bounds": {"weights": 3}}, "lowest, highest"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"sparsity": -1}, "sparsity must be at least 0"),
        ({"optimizer": "adam"}, "must come from optax"),
        ({"data": {"node": [0, 16], "time": [0, 1]}}, "row 1: node 16 is outside"),
        ({"data": {"speed": [1.2], "weights.0": [1]}}, "is free, but"),
        ({"data": {"speed": [-1.2]}}, "a speed must be above 0"),
        ({"data": {"speed": [1.2], "speed_error": [0]}}, "above 0"),
        ({"data": {"speed_m_per_s": [1.2]}}, "--spacing"),
        ({"data": {"speed": [np.nan], "note": ["x"]}}, "no observations"),
    ],
)
def test_refusal(arguments, cause):
    with pytest.raises(jw.InputError, match=cause):
        fit(LINE, **({"data": SPEEDS} | arguments))

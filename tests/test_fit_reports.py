"""Blocks as evidence, and reports that own up, on lines whose answers have closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxwave as jw

LINE = jw.TransmissionLine(weights=[1.0], nodes=16)


class Loaded(jw.EventLine):
    """The speed is `gain + tilt * load`, and the wave fails unless gain + tilt > load."""

    nodes: int = 8
    gain: float = 9.0
    tilt: float = 0.0
    load: float = 1.0

    def launch(self):
        return [0.0]

    def respond(self, heard):
        hop = 1 / (self.gain + self.tilt * self.load)
        return jnp.where(self.gain + self.tilt > self.load, heard[0] + hop, jnp.inf)


def fit(model, data, free, **options):
    return jw.fit(model, data, free, **({"progress": False, "starts": 1, "steps": 0} | options))


def says(result, words):
    return any(words in note for note in result.notes)


def test_a_block_that_the_fit_meets_changes_nothing_but_the_interval():
    table = {"load": [1, 2, 3.05], "speed": [2.9, 3.1, 0]}
    result = fit(Loaded(), table, "gain")
    assert result.estimate["gain"] == pytest.approx(3) and result.converged and result.fits
    assert result.stderr["gain"] == pytest.approx(0.1)
    np.testing.assert_allclose(result.intervals["gain"], [2, 3.05], atol=1e-4)
    assert says(result, "blocked, or a node never fired, in 1 of the observations (load = 3.05)")
    assert list(result.table.outcome) == ["agrees", "", ""]


def test_a_block_holds_the_estimate_back_even_in_a_narrow_range():
    result = fit(Loaded(), {"load": [1, 2, 2.01], "speed": [2.9, 3.1, 0]}, "gain", bootstrap=5)
    assert result.estimate["gain"] == pytest.approx(2.01, abs=1e-5) and result.converged
    assert says(result, "at the edge") and not result.fits
    assert result.samples.max() <= 2.01


def test_the_estimate_slides_along_a_block():
    table = {"load": [1, 2, 3], "speed": [3.3, 3.5, 0], "speed_error": [0.1, 0.1, 0]}
    result = fit(Loaded(), table, ["gain", "tilt"])
    # On gain + tilt = 3 the first speed is 3 whatever the tilt, and the second 3 + tilt.
    np.testing.assert_allclose(list(result.estimate.values()), [2.5, 0.5], atol=5e-3)
    assert result.converged and says(result, "at the edge")


@pytest.mark.parametrize(
    ("flags", "interval"), [(["yes", "TRUE", "no"], [2, 4]), ([0, 0, 0], [-np.inf, 1])]
)
def test_outcomes_alone_give_a_range_and_no_standard_error(flags, interval):
    result = fit(Loaded(), {"load": [1, 2, 4], "propagates": flags}, "gain")
    np.testing.assert_allclose(result.intervals["gain"], interval, atol=1e-4)
    assert interval[0] < result.estimate["gain"] <= interval[1]
    assert result.stderr["gain"] == np.inf and not result.identifiable
    assert result.fits and result.converged and says(result, f"at most {interval[1]}")


def test_a_block_beside_speeds_under_the_same_conditions_is_reported():
    result = fit(Loaded(), {"load": [1, 1, 1], "speed": [2.9, 3.1, "block"]}, "gain")
    assert result.estimate["gain"] == pytest.approx(3) and not result.fits
    assert says(result, "contradicts the block") and says(result, "same conditions")


def test_nodes_that_never_fired_are_no_times(tmp_path):
    times = np.tile(np.arange(4) / 1.5, (3, 1))
    times[1, 2:], times[2, 3] = -1, np.nan
    result = fit(LINE, pd.DataFrame(times), "weights")
    np.testing.assert_allclose(result.estimate["weights"], 1.5)
    assert list(result.table.outcome).count("contradicted") == 2 and len(result.table) == 11
    assert not result.fits and says(result, "contradicts the block in 2 of")
    jw.plot(result, file=tmp_path / "fit.png")


@pytest.mark.slow
def test_a_node_that_never_fired_bounds_the_link_into_it():
    line = jw.TransmissionLine(weights=np.full((4, 1), 3.0), nodes=4)
    table = {"node": range(4), "time": [0, 0.5, 0.75, np.inf]}
    result = fit(line, table, [f"weights.{node}.0" for node in (1, 2, 3)])
    first, second, cut = result.estimate.values()
    assert (first, second) == pytest.approx((2, 4)) and cut < 1
    assert result.fits and result.stderr["weights.3.0"] == np.inf and says(result, "at most 1,")


@pytest.mark.slow
def test_blocked_rows_of_an_ei_chain():
    table = {"u_th": [20, 30, 40, 55, 60], "speed": [3.915, 2.183, 1.243, 0, 0]}
    result = jw.fit(jw.EIChain(nodes=20, coupling=[0.8]), table, "coupling", progress=False)
    np.testing.assert_allclose(result.estimate["coupling"], 1, atol=1e-3)
    assert list(result.table.outcome).count("agrees") == 2


@pytest.mark.parametrize(
    ("speeds", "means", "moved"),
    [
        ([1.2, 1.22, 2.04, 2.08, 1.98, 2.03, 3.3, 3.28], [1.21, 2.0325, 3.29], "1.98"),
        pytest.param(
            [1.1, 1.12, 2.2, 2.22, 2.97, 3.05, 3.06, 3.08],
            [1.11, 2.21, 3.04],
            "2.97",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            [1.2, 1.22, 2.04, 2.08, 2.01, 2.03, 3.3, 3.28],
            [1.21, 2.04, 3.29],
            None,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_speed_near_a_whole_number_goes_to_the_wave_that_explains_it(speeds, means, moved):
    result = fit(LINE.replace(weights=[1, 1, 1]), {"speed": speeds}, "weights")
    np.testing.assert_allclose(result.estimate["weights"], np.diff([0, *means]) / [1, 2, 3])
    np.testing.assert_allclose(result.table.groupby("branch")["observed"].mean(), means)
    assert says(result, f"best explains {moved}.") if moved else not says(result, "best explains")


@pytest.mark.slow
def test_one_scatter_below_a_whole_number_is_not_split_into_two_waves():
    result = fit(LINE.replace(weights=[1, 0, 0]), {"speed": np.linspace(1.92, 1.99, 8)}, "weights")
    assert set(result.table.branch) == {"links 1 to 1"}


@pytest.mark.parametrize("trials", [5, pytest.param(8, marks=pytest.mark.slow)])
def test_a_bootstrap_of_few_trials_is_not_to_be_trusted(trials):
    times = np.cumsum(np.random.default_rng(2).normal(1 / 1.5, 0.03, (trials, 4)), axis=1)
    result = fit(LINE, pd.DataFrame(times), "weights", bootstrap=40)
    assert says(result, "cannot be trusted") == (trials < 8)


@pytest.mark.parametrize("errors", [{}, {"time_error": 2.0}])
def test_residuals_as_large_as_the_signal_are_a_misfit(errors):
    times = np.arange(4) / 1.5 + np.random.default_rng(0).normal(0, 2, (5, 4))
    result = fit(LINE, pd.DataFrame(times + 10).assign(**errors), "weights")
    assert not result.fits and says(result, "as large as the signal")


@pytest.mark.slow
def test_more_unknowns_than_one_pass_of_derivatives_carries():
    weights = np.linspace(1.2, 1.8, 131)
    line = jw.TransmissionLine(weights=np.full((131, 1), 1.5), nodes=131)
    result = fit(line, {"node": range(131), "time": np.cumsum(1 / weights)}, "weights")
    np.testing.assert_allclose(result.estimate["weights"][1:, 0], weights[1:])

"""Whole networks from first firings: the search, sparse Jacobians, and standard errors."""

import functools
import json
import logging
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from method_of_steps import firing_times
from support import ROOT, scipy_first_firings, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.engine.settings import Choices
from jaxwave.infer import problem
from jaxwave.infer.forward import parts
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.networks import adjoints, packed
from jaxwave.infer.networks import polisher as networks
from jaxwave.infer.networks.trials import Trials
from jaxwave.infer.observed.observations import Reading, read_observations
from jaxwave.infer.reporting import covariance
from jaxwave.infer.search.tracking import Tracker

REFERENCE = ROOT / "tests" / "reference"


def ring_like(nodes, seed, offsets=(1, 2, -1), **more):
    receivers = np.repeat(np.arange(nodes), len(offsets))
    senders = (receivers + np.tile(offsets, nodes)) % nodes
    weights = np.random.default_rng(seed).uniform(0.7, 1.3, len(senders))
    links = jw.EdgeList(nodes=nodes, senders=senders, receivers=receivers, weights=weights)
    return jw.FHNNetwork(weights=links, **({"J": 0.2, "duration": 0.7} | more))


def level(model, weight=1.0):
    return model.replace(weights=model.weights.replace(weights=0 * model.weights.weights + weight))


def table_of(sources, times, until=0.45, noise=0.0, seed=0):
    trial, node = np.nonzero(times <= until)
    seen = times[trial, node] + np.random.default_rng(seed).normal(0, noise, len(node))
    source = np.asarray(sources)[trial]
    return pd.DataFrame({"trial": trial, "source": source, "node": node, "time": seen + trial})


def own_arrivals(model, every=1, **options):
    sources = np.arange(0, model.node_count(), every)
    return table_of(sources, sweep(model, {"source": sources}).first_firing.values, **options)


def fit(model, table, free="weights", **options):
    return jw.fit(model, table, free, progress=False, **options)


@functools.cache
def small():
    """Twelve nodes, with their arrivals by SciPy."""
    truth = ring_like(12, 0)
    senders, receivers, weights = truth.weights.links()
    matrix = scipy.sparse.coo_array((weights, (receivers, senders))).toarray()
    times = [scipy_first_firings(matrix, 0.2, 0.3, 3.0 * (np.arange(12) == k)) for k in range(12)]
    return truth, np.array(times)


@pytest.mark.slow
def test_a_small_network_from_equal_weights_and_its_likelihood(caplog):
    truth, times = small()
    with caplog.at_level(logging.INFO, "jaxwave"):
        found = fit(level(truth), table_of(range(12), times, noise=1e-5))
    assert "an adjoint for each firing" in caplog.text
    assert found.converged and found.identifiable and found.fits
    z = (found.estimate["weights"] - truth.weights.weights) / found.stderr["weights"]
    assert np.abs(z).max() < 4 and 0.5 < z.std() < 1.5 and found.stderr["weights"].max() < 0.01
    assert len(found.links) == 36 and len(found.report().splitlines()) < 25

    # One standard deviation along a column of the covariance costs a half.
    move = found.covariance[3] / found.stderr["weights"][3]
    best = found.estimate["weights"]
    ends = [found.log_likelihood({"weights": best + sign * move}) for sign in (-1, 0, 1)]
    assert float(ends[1] - (ends[0] + ends[2]) / 2) == pytest.approx(0.5, rel=0.02)
    assert pickle.loads(pickle.dumps(found)).log_likelihood(best) == ends[1]
    assert found.log_likelihood(0.01 * best) == found.log_likelihood(-best) == -np.inf


@pytest.mark.parametrize("json_too", [False, True])
def test_ctrl_c_prints_the_best_so_far(json_too, tmp_path, monkeypatch, capsys):
    truth, times = small()
    monkeypatch.chdir(tmp_path)
    table_of(range(12), times).to_csv("arrivals.csv", index=False)
    senders, receivers, _ = truth.weights.links()
    links = pd.DataFrame({"sender": senders, "receiver": receivers, "weight": 1.0})
    links.to_csv("links.csv", index=False)
    note, costs = Tracker.note, []

    def interrupting(self, point):
        note(self, point)
        costs.append(self.best.cost)
        if len(costs) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Tracker, "note", interrupting)
    monkeypatch.setattr("jaxwave.progress._SECONDS_BETWEEN_NEWS", 0)
    words = "fit fhn-network arrivals.csv weights=links.csv J=0.2 duration=0.7 --free weights"
    with pytest.raises(SystemExit) as exit:
        main([*words.split(), "--links", "found.csv", *["--json"] * json_too])
    out, err = capsys.readouterr()
    assert exit.value.code == 130 and costs[-1] < costs[0] / 2
    assert f"cost {costs[0]:.4g}" in err and f"cost {costs[-1]:.4g}" in err
    assert json.loads(out)["converged"] is False if json_too else "converged: no" in out
    found = pd.read_csv("found.csv")
    assert len(found) == 36 and found.weights_stderr.isna().all() and found.weights.std() > 0.01


class Own(jw.Lattice):
    """Its array becomes weights only through a function, and each node has a rest of its own."""

    variables = ("u", "v")
    logs: float = jw.parameter(shape="array")
    a: float = 1.3
    gain: float = jw.parameter(0.2, shape="scalar")
    site: float = jw.parameter(0, shape="scalar")
    duration: float = 0.2

    def coupling(self):
        links = ring_like(len(self.logs) // 3, 0).weights
        return links.replace(weights=jax.numpy.exp(self.logs))

    def cell(self, state, coupled, drive):
        u, v = state
        return (u - u**3 / 3 - v + self.gain * coupled + drive) / 0.01, u + self.a

    def initial_state(self, key):
        u = -self.a * np.ones(self.node_count())
        return u, u - u**3 / 3 + self.gain * self.coupling()(u)

    def own_stimuli(self):
        return [jw.Bump(height=3.0, centre=self.site)]

    def time_step(self):
        return 1e-3


def trials_of(model, table, free):
    unknowns, seen = Unknowns(model, free, None), read_observations(model, table, Reading())
    settings = problem.settings_with_runs(model, Choices())
    predictor = problem.objective_of(unknowns, seen.measured(), settings, None, 0, 0).predictor
    return Trials(predictor), unknowns.start


@pytest.mark.slow
@pytest.mark.parametrize("case", ["packed", "unlike", "driven", "delayed", "in turns"])
def test_the_sparse_jacobian_is_that_of_finite_differences(case, monkeypatch):
    rng, sites = np.random.default_rng(0), np.arange(0, 96, 12)
    model = Own(logs=rng.normal(0, 0.1, 288), a=rng.uniform(1.25, 1.3, 96))
    free, name, over = ["logs", "a", "gain"], "site", {}
    if case == "unlike":
        free, over = ["logs", "a"], {"gain": np.linspace(0.2, 0.25, 8)}
    if case == "driven":
        model = model.replace(stimulus=jw.PulseTrain(nodes=50, amplitude=3, period=1, width=0.02))
    if case == "delayed":
        model = ring_like(96, 1, lengths=rng.uniform(0, 0.01, 288), duration=0.2)
        free, name = ["weights", "lengths"], "source"
    if case == "in turns":
        monkeypatch.setattr(parts, "_CELLS", 3 * 96)
    points = [{name: s} | {k: v[n] for k, v in over.items()} for n, s in enumerate(sites)]
    times = np.array([jw.measure(model.replace(**point)).first_firing for point in points])
    table = table_of(sites, times, until=0.15).rename(columns={"source": name})
    table = table.assign(**{key: values[table.trial] for key, values in over.items()})
    trials, x = trials_of(model, table, free)
    np.testing.assert_allclose(trials.at(x).values, table.time - table.trial, atol=1e-9)

    route = adjoints.Adjoints(trials)
    packs = route.layout(trials.at(x), np.arange(8)).packs
    assert (len(packs) == 8) == (case in ("unlike", "driven"))
    move = rng.normal(size=len(x)) * np.abs(x).clip(0.005, 0.2)
    slope = (trials.at(x + 1e-5 * move).values - trials.at(x - 1e-5 * move).values) / 2e-5
    jacobian, error = route.checked(x, np.abs(move))
    assert error < 1e-4 and sum(block.slopes.size for block in jacobian.blocks) < len(table) * len(
        x
    )
    for found, share in ((jacobian, 5e-4), (route.jacobian(x, rough=True), 0.02)):
        assert np.linalg.norm(found.push(move) - slope) < share * np.linalg.norm(slope)


@pytest.mark.slow
def test_territories_widen_where_influence_reaches_far():
    model = Own(logs=np.zeros(288))
    sites = np.arange(0, 96, 12)
    times = sweep(model, {"site": sites}).first_firing.values
    table = table_of(sites, times, until=0.15).rename(columns={"source": "site"})
    trials, x = trials_of(model, table, ["logs"])
    route = adjoints.Adjoints(trials)
    route.reach = 1
    assert route.checked(x, np.ones(288))[1] < 1e-4 and route.reach > 1


@pytest.mark.slow
@pytest.mark.parametrize("route", ["TANGENTS", "MATRIX_FREE", "draws", "xla"])
def test_every_route_gives_the_same_estimate_and_errors(route, monkeypatch):
    truth, times = small()
    table = table_of(range(12), times, noise=1e-5)
    usual, options = fit(level(truth), table), {}
    if route == "draws":
        monkeypatch.setattr(covariance, "_MOST", 35)
    elif route == "xla":
        options = {"backend": "xla"}
    elif route == "MATRIX_FREE":
        monkeypatch.setattr(networks, "memory_budget", lambda: 1000)
    else:
        monkeypatch.setattr(networks, "_ADJOINT", 1e9)
    other = fit(level(truth), table, **options)
    errors, estimated = usual.stderr["weights"], route in ("MATRIX_FREE", "draws")
    assert other.converged and other.identifiable
    assert np.abs((other.estimate["weights"] - usual.estimate["weights"]) / errors).max() < 0.7
    slack = {"MATRIX_FREE": 0.45, "draws": 0.13}.get(route, 0.02)
    np.testing.assert_allclose(other.stderr["weights"], errors, rtol=slack)
    assert (other.covariance is None) == estimated == ("linear refits" in " ".join(other.notes))


@pytest.mark.slow
@pytest.mark.parametrize("most", [3000, 10])
def test_links_that_the_data_cannot_fix(most, monkeypatch):
    monkeypatch.setattr(covariance, "_MOST", most)
    truth, times = small()
    table, (senders, receivers, _) = table_of(range(12), times, noise=1e-5), truth.weights.links()
    # No wave reaches the last two nodes, and two links are listed twice.
    senders, receivers = [*senders, 12, senders[0]], [*receivers, 13, receivers[0]]
    links = jw.EdgeList(nodes=14, senders=senders, receivers=receivers, weights=np.ones(38))
    found = fit(truth.replace(weights=links), table)
    assert found.converged and found.rank == 36
    assert np.flatnonzero(np.isinf(found.stderr["weights"])).tolist() == [0, 36, 37]
    assert found.links.index[~found.links.weights_fixed].tolist() == [0, 36, 37]
    scaled = fit(level(truth), table, ["weights", "J"])
    assert scaled.rank == 36 and np.isinf(scaled.parameters.stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "start"), [(4, 0.2), (5, 4.0), (0, 1.0)])
def test_far_starts_and_firings_that_jump(seed, start):
    truth = ring_like(30, seed)
    found = fit(level(truth, start), own_arrivals(truth))
    assert found.converged and found.fits
    np.testing.assert_allclose(found.estimate["weights"], truth.weights.weights, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [2, 6])
def test_only_a_few_firings_are_set_aside_and_never_in_silence(wrong):
    truth, times = small()
    table = table_of(range(12), times, noise=1e-5)
    table.loc[table.index[7::23][:wrong], "time"] += 0.05
    found = fit(level(truth), table)
    assert not found.fits and found.table.get("set_aside", np.zeros(1)).sum() == 2 * (wrong == 2)
    if wrong == 2:
        assert "2 of the firings" in " ".join(found.notes)
        np.testing.assert_allclose(found.estimate["weights"], truth.weights.weights, rtol=0.01)


@pytest.mark.slow
def test_a_bootstrap_a_robust_loss_and_a_block_on_a_network():
    truth, times = small()
    table = table_of(range(12), times, noise=1e-5)
    found = fit(level(truth), table.assign(trial=0), bootstrap=8)
    assert found.samples.shape == (8, 36) and np.median(found.samples.std(axis=0)) < 0.01
    senders, receivers, _ = truth.weights.links()
    links = jw.EdgeList(nodes=13, senders=senders, receivers=receivers, weights=np.ones(36))
    never = pd.DataFrame({"trial": [0], "source": [0], "node": [12], "time": [np.inf]})
    found = fit(truth.replace(weights=links), pd.concat([table, never]), loss="huber")
    assert found.converged and (found.table.outcome == "agrees").sum() == 1
    np.testing.assert_allclose(found.estimate["weights"], truth.weights.weights, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "noise"), [(1, 1e-4), (2, 0.0), (3, 1e-3)])
def test_held_out_trials_find_the_real_links(seed, noise):
    candidates = ring_like(30, seed, offsets=(1, 2, -1, 3, -2))
    real = candidates.weights.weights * np.tile([1, 1, 1, 0, 0], 30)
    truth = candidates.replace(weights=candidates.weights.replace(weights=real))
    found = fit(level(candidates, 0.6), own_arrivals(truth, noise=noise), sparsity="auto")
    assert found.converged and np.array_equal(found.estimate["weights"] > 0, real > 0)
    assert np.isnan(found.stderr["weights"][real == 0]).all()
    (chosen,) = found.held_out[found.held_out.chosen].itertuples()
    assert chosen.entries == 90 and 0.8 * noise < chosen.held_out_error < 0.03
    assert f"error of {chosen.held_out_error:.3g}" in found.report().replace("\n ", "")


@pytest.mark.slow
def test_intervals_hold_the_truth():
    truth, held = ring_like(30, 8), []
    for seed in range(8):
        low, high = fit(level(truth), own_arrivals(truth, noise=1e-4, seed=seed)).intervals[
            "weights"
        ]
        held.append((low <= truth.weights.weights) & (truth.weights.weights <= high))
    assert 0.92 < np.mean(held) < 0.98


@pytest.mark.slow
def test_trials_that_share_runs_on_the_way(monkeypatch):
    monkeypatch.setattr(networks, "_CROWDED", 1)
    truth = ring_like(120, 0, duration=0.25)
    table = own_arrivals(truth, every=2, until=0.15)
    trials, x = trials_of(truth, table, ["weights"])
    last, exact = trials.at(0.97 * x), trials.at(x)
    layout = adjoints.Adjoints(trials).layout(last, np.arange(60))
    values, first = packed.packed(trials, layout, x, last, 0.2)
    np.testing.assert_allclose(values, exact.values, atol=1e-7)
    np.testing.assert_allclose(
        first.multiply(exact.fired > 0).toarray(), exact.fired.toarray(), 1e-5
    )
    monkeypatch.setattr(packed, "_FURTHER", (0, 1))
    assert packed.packed(trials, layout, x, last, 0.25) is None
    monkeypatch.setattr(packed, "_FURTHER", (0, 5))
    found = fit(level(truth), table)
    assert found.converged and found.fits
    assert np.mean(np.abs(found.estimate["weights"] / x - 1) < 1e-3) > 0.95


@pytest.mark.slow
def test_the_thousand_weights_of_the_reference():
    links = pd.read_csv(REFERENCE / "network-links.csv")
    ones = scipy.sparse.csr_array((np.ones(len(links)), (links.receiver, links.sender)))
    start = jw.model("fhn-network", weights=ones, J=0.2, duration=0.7)
    found = fit(start, REFERENCE / "network-arrivals.csv", ["weights"])
    both = found.links.merge(links, on=["sender", "receiver"])
    assert found.converged and len(both) == 1002 and np.isfinite(both.weights_stderr).all()
    np.testing.assert_allclose(both.weights, both.weight, rtol=0.01)


@pytest.mark.slow
def test_lengths_of_a_dense_matrix_from_an_independent_solver():
    rng, nodes = np.random.default_rng(0), 7
    weights = np.roll(np.eye(nodes), 1, axis=0) + np.roll(np.eye(nodes), -1, axis=0)
    lengths, rest = weights * rng.uniform(0.02, 0.06, weights.shape), np.full(nodes, -1.3)

    def rates(t, y, heard):
        coupled = heard[0] - weights.sum(axis=0) * y[0]
        return (y[0] - y[0] ** 3 / 3 - y[1] + 0.3 * coupled) / 0.01, y[0] + 1.3

    rest, times = np.array([rest, rest - rest**3 / 3]), []
    for source in range(nodes):
        start = rest + np.outer([3, 0], np.arange(nodes) == source)
        fired = firing_times(rates, lambda y: y[:1], weights, lengths, rest, start, 0.4)
        times.append([each[0] if each else np.nan for each in fired])
    start = jw.FHNNetwork(weights=weights, lengths=0.03 * weights, J=0.3, duration=0.6)
    found = fit(start, table_of(range(nodes), np.array(times)), "lengths")
    assert found.converged and len(found.labels) == 14
    np.testing.assert_allclose(found.estimate["lengths"], lengths, atol=1e-5)


def test_a_jacobian_that_cannot_fit_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("jaxwave.limits._tightest", lambda: (10**8, "a test's"))
    ring = jw.FHNRing(nodes=2000, weights=np.ones(2000), duration=0.1)
    with pytest.raises(jw.InputError, match="The Jacobian of 2,000 observations by 2,000 unknowns"):
        fit(ring, {"node": range(2000), "time": np.linspace(0, 1, 2000)})


@pytest.mark.parametrize(
    ("free", "sparsity", "trials", "cause"),
    [
        ("weights", "cv", 12, 'a number or "auto"'),
        ("J", "auto", 12, "needs a free array"),
        ("weights", "auto", 3, "needs at least 4, and the table has 3"),
    ],
)
def test_sparsity_that_cannot_be_chosen(free, sparsity, trials, cause):
    truth, times = small()
    with pytest.raises(jw.InputError, match=cause):
        fit(truth, table_of(range(trials), times[:trials]), free, sparsity=sparsity)

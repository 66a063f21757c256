"""How lengths and delays are given: each must reach its own link, or be refused."""

import json
import warnings

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxwave as jw
from jaxwave.cli.parsing import build_model
from jaxwave.files.headers import Header
from jaxwave.files.parameters import parameter_in
from jaxwave.media.couplings import Coupling
from jaxwave.media.parameters import plain
from jaxwave.media.paths import resolve

NAMES = ["A", "B", "C", "D"]
W = np.array([[0, 1, 0, 2], [3, 0, 0, 0], [0, 4, 0, 5], [6, 0, 7, 0.0]])
L = np.array([[0, 8, 0, 0], [9, 0, 0, 0], [0, 10, 0, 11], [12, 0, 13, 0.0]])
LINKS = list(zip(*np.nonzero(W), strict=True))
FORMS = ["dense", "sparse", "frame", "networkx", "matrix file", "list file"]


def network(**values):
    return jw.model("fhn-network", **({"weights": W} | values))


def in_form(form, matrix, seed, path, column):
    """With its links, and its nodes if they have names, in an order of their own."""
    rng = np.random.default_rng(seed)
    links, order = [LINKS[k] for k in rng.permutation(len(LINKS))], rng.permutation(4)
    frame = pd.DataFrame(matrix, NAMES, NAMES).iloc[rng.permutation(4), order]
    if form == "sparse":
        ends = tuple(np.transpose([link for link in links if matrix[link]]))
        return sparse.coo_array((matrix[ends], ends), (4, 4))
    if form == "networkx":
        graph = nx.DiGraph()
        graph.add_nodes_from(NAMES[k] for k in order)
        graph.add_edges_from((NAMES[m], NAMES[n], {column: matrix[n, m]}) for n, m in links)
        return graph
    if form == "matrix file":
        frame.to_csv(path)
        return jw.read_array(path)
    if form == "list file":
        rows = [f"{NAMES[m]},{NAMES[n]},{matrix[n, m]}" for n, m in links]
        path.write_text("\n".join([f"source,target,{column}", *rows]))
        return jw.read_array(path, values=column)
    return matrix if form == "dense" else frame


def delay_matrix(coupling):
    senders, receivers, weights = map(np.asarray, coupling.links())
    place = np.array([NAMES.index(name) for name in coupling.names or NAMES])
    matrix, real = np.zeros((4, 4)), weights != 0
    matrix[place[receivers[real]], place[senders[real]]] = np.asarray(coupling.link_delays())[real]
    return matrix


@pytest.mark.parametrize("of_lengths", FORMS)
@pytest.mark.parametrize("of_weights", FORMS)
def test_each_length_reaches_its_link(of_weights, of_lengths, tmp_path):
    weights = in_form(of_weights, W, 1, tmp_path / "w.csv", "weight")
    names = network(weights=weights).weights.names
    if names and of_lengths in FORMS[:2]:
        order = [NAMES.index(name) for name in names]
        lengths = L[np.ix_(order, order)]
        lengths = lengths if of_lengths == "dense" else sparse.csc_array(lengths)
    else:
        lengths = in_form(of_lengths, L, 2, tmp_path / "l.csv", "length")
    if not names and of_lengths in FORMS[2:]:
        weights = network(weights=weights).weights.replace(names=NAMES)
    model = network(weights=weights, lengths=lengths, velocity=2, normalize=True)
    assert model.lengths.shape == model.weights.weights.shape
    np.testing.assert_array_equal(delay_matrix(model.coupling()), L / 2)
    np.testing.assert_array_equal(delay_matrix(model.weights.replace(delays=lengths)), L)
    if names:
        for form in ("frame", "networkx"):
            other = model.replace(weights=in_form(form, W, 3, None, "weight"))
            np.testing.assert_array_equal(delay_matrix(other.coupling()), L / 2)


def test_replacing_weights_keeps_each_link_its_length():
    model = network(weights=in_form("sparse", W, 1, None, ""), lengths=L)
    for weights in (W, in_form("sparse", W, 2, None, "")):
        np.testing.assert_array_equal(delay_matrix(model.replace(weights=weights).coupling()), L)
    with pytest.raises(jw.InputError, match="no value for the link from 0 to 0"):
        model.replace(weights=W + 1)
    assert model.replace(lengths=None).coupling().link_delays() is None
    graph = jw.Graph(weights=W, names=NAMES, delays=L)
    moved = graph.replace(weights=in_form("frame", W, 3, None, ""))
    assert moved.names != graph.names
    np.testing.assert_array_equal(delay_matrix(moved), L)


def test_links_between_the_same_nodes_may_differ():
    graph = nx.MultiDiGraph([(0, 1, {"delay": 1.0}), (0, 1, {"delay": 2.0})])
    assert network(weights=graph, lengths=graph).lengths.tolist() == [1, 2]
    with pytest.raises(jw.InputError, match="several values for the link from 0 to 1"):
        network(weights=[[0, 0], [1, 0]], lengths=graph)


def test_paths_and_derivatives():
    model = network(lengths=L, velocity=2)

    def total(name, value):
        return resolve(model, name).put(model, value).coupling().link_delays().sum()

    assert jax.grad(total, 1)("velocity", 2.0) == -L.sum() / 4
    assert jax.grad(total, 1)("lengths.3.2", 1.0) == 0.5
    listed = jax.jit(lambda x: network(weights=sparse.csr_array(W), lengths=x).lengths)(L)
    assert listed.tolist() == L[W != 0].tolist()


@pytest.mark.parametrize("name", ["velocity", "lengths.3.2", "weights.delays"])
def test_traced_values_are_judged(name):
    own = name == "weights.delays"
    model = network(weights=jw.Graph(weights=W, delays=1)) if own else network(lengths=L)
    valid = jax.jit(jax.vmap(lambda x: resolve(model, name).put(model, x).valid()))
    verdicts = valid(np.array([1, 0, -1e-9, np.nan, np.inf])).tolist()
    assert verdicts == [True, name != "velocity", False, False, False]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lengths": -L}, "lengths.0.1 must be at least 0"),
        ({"lengths": np.where(L, L, np.inf)}, "lengths.0.0 must be finite"),
        ({"lengths": sparse.csr_array(-L)}, "at least 0, not -8 for the link from 1 to 0"),
        ({"lengths": L[:3, :3]}, r"lengths .* \(4, 4\), not \(3, 3\)"),
        ({"lengths": L[0]}, "shape of the weights"),
        ({"lengths": sparse.eye(5)}, "shape of the weights"),
        ({"lengths": L, "velocity": 0}, "velocity must be above 0"),
        ({"lengths": L, "velocity": -1}, "velocity must be above 0"),
        ({"lengths": nx.path_graph(4)}, "no `length` or `delay`"),
        ({"lengths": nx.DiGraph([(1, 0, {"length": 1})])}, "no value for the link from 3 to 0"),
        ({"lengths": jw.Graph(weights=W)}, "holds the weights themselves"),
        ({"weights": jw.Ring(nodes=4), "lengths": 1}, "lengths need weights that are"),
        ({"weights": jw.Graph(weights=W, delays=1), "lengths": L}, "not both"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(jw.InputError, match=message):
        network(**values)


def test_refusals_of_delays():
    with pytest.raises(jw.InputError, match="delays must be at least 0"):
        jw.Graph(weights=W, delays=-1)
    with pytest.raises(jw.InputError, match="delays must be one number or have the shape"):
        jw.EdgeList(nodes=3, senders=[0, 1], receivers=[1, 2], delays=[1, 2, 3])


def test_what_has_no_effect_is_said():
    for lengths, cause in ((None, "no lengths"), (0 * L, "all lengths are 0")):
        with pytest.raises(jw.InputError, match=f"'velocity' can have no effect.*{cause}"):
            jw.sweep(network(lengths=lengths), over={"velocity": [1, 2]})
    with pytest.warns(UserWarning, match="velocity has no effect"):
        network(velocity=2)
    with pytest.warns(UserWarning, match="'length' is ignored"):
        assert network(weights=in_form("networkx", L, 0, None, "length")).lengths is None
    with pytest.warns(UserWarning, match="taken in their order"):
        network(lengths=pd.DataFrame(L, NAMES, NAMES))
    with pytest.warns(UserWarning, match="transposed"):
        network(lengths=sparse.csr_array(L.T))
    assert parameter_in(network(), Header.of("velocity")) == ""
    assert parameter_in(network(lengths=L), Header.of("velocity")) == "velocity"


def test_a_column_of_lengths_is_used_when_asked_for(tmp_path, capsys):
    path = tmp_path / "links.csv"
    path.write_text("source,target,weight,Fibre length\nA,B,1,30\nB,C,2,50\n")
    assert build_model("fhn-network", {"weights": str(path)}).lengths is None
    assert "To delay the links" in capsys.readouterr().err
    both = {"weights": f"{path}:undirected", "lengths": f"{path}:undirected", "velocity": "10"}
    assert build_model("fhn-network", both).coupling().link_delays().tolist() == [3, 5, 3, 5]
    assert not capsys.readouterr().err
    with pytest.raises(jw.InputError, match="No column is 'delay'"):
        jw.read_array(path, values="delay")


def test_subclasses_keep_their_own_use_of_the_names():
    class Mixin:
        lengths = (1, 2)

    with warnings.catch_warnings(action="error"):

        class Slow(jw.Graph):
            delays: float = -2.0
            link_delays = "none"

        class Listed(jw.EdgeList):
            def delays(self):
                return 3

            def link_delays(self):
                return 4

        class Moving(jw.FHNNetwork):
            lengths: float = -1.0
            velocity: float = 0.0

        class Mixed(jw.FHNNetwork, Mixin):
            length: float = 1.0

            @property
            def velocity(self):
                return "fast"

        slow, listed = Slow(weights=W, delays=-3), Listed(nodes=2, senders=0, receivers=1)
        moving, mixed = Moving(weights=slow, lengths=[-1, 0, 1, 2]), Mixed(weights=listed)
        assert (slow.replace(weights=2 * W).delays, listed.replace().delays()) == (-3, 3)
        assert (mixed.replace(J=1).lengths, mixed.velocity) == ((1, 2), "fast")
    for model in (moving, mixed):
        assert Coupling.link_delays(model.coupling()) is None and model.valid()
    assert resolve(moving, "velocity").get(moving) == 0


def test_a_coupling_without_delays_is_described_as_stores_have_it():
    text = json.dumps(plain(jw.Graph(weights=[[1]])))
    assert text == '{"type": "Graph", "weights": [[1.0]], "diffusive": true}'

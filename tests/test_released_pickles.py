"""Models, couplings and stimuli that the first release pickled."""

import pickle

import jax
import pytest
from support import ROOT

import jaxwave as jw
from jaxwave.runs.identity.known import settings_for


@pytest.fixture(scope="module")
def released():
    """One of each built-in class of commit 3881874, by a short name."""
    return pickle.loads((ROOT / "tests" / "reference" / "models-released.pickle").read_bytes())


def test_each_is_what_the_same_values_make_today(released):
    assert len(released) == 26
    for name, old in released.items():
        new = old.replace()
        assert type(old) is getattr(jw, type(old).__name__), name
        assert jax.tree.structure(old) == jax.tree.structure(new), name
        assert repr(old) == repr(new), name


def test_a_parameter_that_came_later_has_its_default(released):
    network = released["fhn-network"]
    assert jax.tree.map(lambda x: 2 * x, network).velocity == 2
    assert settings_for(network).identity == ""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fhn-network", "fhn-delay"])
def test_they_run_as_new_ones_do(released, name):
    new = jw.model(name, **type(released[name]).example)
    assert repr(jw.measure(released[name])) == repr(jw.measure(new))

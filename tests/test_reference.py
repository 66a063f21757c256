"""The cases computed by independent solvers, at default settings, on both paths."""

import numpy as np
import pytest
from support import reference_cases

import jaxwave as jw

# The quick tests of the loops hold XLA to the native path.
PATHS = ["native", pytest.param("xla", marks=pytest.mark.slow)]
CASES = [
    pytest.param(name, case, id=f"{name}/{case['name']}")
    for name in ("fhn-ring", "fhn-chain")
    for case in reference_cases(name, "run")
]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("name", "case"), CASES)
def test_case(name, case, path):
    model = jw.model(name, **case["params"])
    outputs = jw.measure(model, backend=path)
    assert outputs.status == 0
    for output, expected in case["expect"].items():
        got = float(outputs[output])
        np.testing.assert_allclose(got, expected, case.get("rtol", 0), case.get("atol", 0))
    if case["expect"].get("propagates") is False:
        assert np.isnan(outputs.speed)
        assert np.isnan(outputs.period)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("name", "case"),
    [
        pytest.param(case.get("model", file), case, id=f"{file}/{case['name']}")
        for file in ("fhn-delay", "pwl-adex")
        for case in reference_cases(file, "run")
    ],
)
def test_delay_cable_or_neuron_case(name, case, path):
    model = jw.model(name, **case["params"])
    outputs = jw.measure(model, backend="auto" if "neuron" in name else path)
    assert matches(outputs, case["expect"] | {"status": 0}, case["rtol"])


@pytest.mark.parametrize("case", reference_cases("fhn-ring", "run"), ids=lambda case: case["name"])
@pytest.mark.slow
def test_ring_case_under_kvaerno(case):
    outputs = jw.measure(jw.FHNRing(**case["params"]), solver="kvaerno5", rtol=1e-6)
    assert matches(outputs, case["expect"] | {"status": 0}, case["rtol"])


def event_cases(kind):
    return [
        pytest.param(name, case, id=f"{name}/{case['name']}")
        for name in ("transmission-line", "ei-chain")
        for case in reference_cases(name, kind)
    ]


def build(name, case):
    return jw.model(name, **{k: np.inf if v == "inf" else v for k, v in case["params"].items()})


def matches(result, expected, rtol):
    for name, value in expected.items():
        want, got = np.atleast_1d(
            np.asarray(value, float), np.asarray(getattr(result, name), float)
        )
        got = got[~np.isnan(got)]
        if got.shape != want.shape or not np.allclose(got, want, rtol, rtol * (want == 0)):
            return False
    return True


@pytest.mark.parametrize(("name", "case"), event_cases("run"))
def test_event_run(name, case):
    assert matches(jw.measure(build(name, case)), case["expect"] | {"status": 0}, case["rtol"])


@pytest.mark.parametrize(("name", "case"), event_cases("theory"))
def test_event_theory(name, case):
    expected, waves = dict(case["expect"]), jw.find_waves(build(name, case))
    if expected.pop("propagates"):
        assert any(matches(wave, expected, case["rtol"]) for wave in waves)
    else:
        assert waves == []

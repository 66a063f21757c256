"""The cases computed by independent solvers, at default settings, on both paths."""

import numpy as np
import pytest
from support import reference_cases, sweep

import jaxwave as jw

CASES = [
    pytest.param(name, case, id=f"{name}/{case['name']}")
    for name in ("fhn-ring", "fhn-chain")
    for case in reference_cases(name, "run")
]


@pytest.mark.parametrize("path", ["xla", "native"])
@pytest.mark.parametrize(("name", "case"), CASES)
def test_case(name, case, path):
    model = jw.model(name, **case["params"])
    outputs = jw.measure(model) if path == "xla" else sweep(model, backend="native")
    assert outputs.status == 0
    for output, expected in case["expect"].items():
        got = float(outputs[output])
        np.testing.assert_allclose(got, expected, case.get("rtol", 0), case.get("atol", 0))
    if case["expect"].get("propagates") is False:
        assert np.isnan(outputs.speed)
        assert np.isnan(outputs.period)

"""A `Fit` with given estimates and standard errors, for the tests of what is made from one."""

import numpy as np
import pandas as pd

from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.reporting.names import entry_names
from jaxwave.infer.result import Fit


def fit_of(model, free, stderr=0.01, estimate=None, observations=20):
    unknowns, rng = Unknowns(model, free, None), np.random.default_rng(0)
    x = unknowns.start if estimate is None else np.asarray(estimate, float)
    stderr = np.broadcast_to(stderr, x.shape).astype(float)
    for block, value in zip(unknowns.blocks, unknowns.named(x).values(), strict=True):
        model = block.path.put(model, np.asarray(value)[()])
    low, high, names = x - 2 * stderr, x + 2 * stderr, entry_names(unknowns)
    columns = {"estimate": x, "stderr": stderr, "2.5 %": low, "97.5 %": high}
    columns |= {"name": names} if any(names) else {}
    fitted, noise = rng.random(observations), rng.normal(0, 0.01, observations)
    nodes = np.arange(observations) % model.node_count()
    table = {"quantity": "time", "node": nodes, "observed": fitted + noise, "error": 0.01}
    return Fit(
        model=model,
        estimate=unknowns.named(x),
        stderr=unknowns.named(stderr, np.nan),
        intervals={},
        covariance=None,
        parameters=pd.DataFrame({"parameter": unknowns.labels, **columns}),
        table=pd.DataFrame(table | {"fitted": fitted, "residual": noise}),
        cost=0.0,
        rank=int((~np.isinf(stderr)).sum()),
        converged=True,
        fits=True,
        fixed=[],
        at_bound=[unknowns.labels[k] for k in np.flatnonzero(x == unknowns.lower)],
        alternatives=[],
        samples=None,
        notes=[],
    )

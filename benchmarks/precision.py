"""The error of single precision against double, for every built-in model."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxwave as jw
from benchmarks.timing import print_table
from jaxwave.models import MODELS


class Study(NamedTuple):
    fixed: dict[str, Any]
    over: dict[str, Any]
    outputs: tuple[str, ...]


CURRENTS = Study({}, {"I": np.linspace(700, 2000, 14)}, ("first_spike", "last_spike"))
STUDIES = {
    "fhn-ring": Study({}, {"J": np.geomspace(0.06, 1.5, 12)}, ("speed",)),
    "fhn-network": Study(
        {"weights": np.eye(20, k=-1)}, {"J": np.geomspace(0.06, 1.5, 12)}, ("first_firing",)
    ),
    "fhn-delay": Study(
        {"duration": 30}, {"J": [0.75, 1, 1.5], "tau": [0.8, 1, 2]}, ("period", "gap", "area")
    ),
    "fhn-chain": Study({}, {"omega": [0.4, 0.7, 1.0, 1.5]}, ("c_max",)),
    "pwl-adex": Study({}, {"eps": [0.1, 0.15, 0.2, 0.22]}, ("speed", "width")),
    "mckean": Study({}, {"a": [0.15, 0.25], "b": [0.05, 0.1]}, ("speed", "width")),
    "adex-neuron": CURRENTS,
    "pwl-adex-neuron": CURRENTS,
    "transmission-line": Study(
        {},
        # Round weights would lie on the very edges between waves.
        {f"weights.{k}": np.linspace(0.05, 1.4, 45) + np.sqrt(k + 2) / 1000 for k in range(3)},
        ("speed",),
    ),
    "ei-chain": Study(
        {"pulse": 0.5, "c_ee": 0.5, "c_ie": 15, "c_ei": 3},
        {"coupling": np.linspace(3, 10, 50)},
        ("speed", "width"),
    ),
    "ei-sigmoid": Study({}, {"weights": np.linspace(0.8, 2, 7)}, ("speed",)),
}


def both(model: Any, over: dict[str, Any]) -> list[xr.Dataset]:
    return [jw.sweep(model, over, precision=p, progress=False) for p in ("double", "single")]


def errors(double: xr.Dataset, single: xr.Dataset, output: str) -> np.ndarray:
    """Relative errors, wherever both have a value."""
    ratios = (single[output] / double[output]).values
    return np.abs(ratios[np.isfinite(ratios)] - 1)


def shown(values: np.ndarray, summary: Any) -> str:
    return f"{summary(values):.0e}" if values.size else "-"


def other_answers(double: xr.Dataset, single: xr.Dataset, output: str) -> int:
    """Points with status 0 whose output is 1% off, or is defined in only one precision."""
    same = np.isclose(single[output], double[output], rtol=0.01, atol=0, equal_nan=True)
    return int((~same.reshape(*single.status.shape, -1).all(axis=-1) & (single.status == 0)).sum())


def main() -> None:
    rows, refusals = [], []
    for name, kind in MODELS.items():
        fixed, over, outputs = STUDIES[name]
        try:
            usual = both(kind(**kind.example), {})
        except jw.InputError as refusal:
            usual = []
            refusals.append(str(refusal))
        double, single = both(kind(**fixed), over)
        for output in outputs:
            found = errors(double, single, output)
            rows.append(
                (
                    name,
                    output,
                    shown(errors(*usual, output), np.max) if usual else "refused",
                    single.status.size,
                    shown(found, np.median),
                    shown(found, np.max),
                    int((single.status == jw.Status.NEEDS_DOUBLE).sum()),
                    other_answers(double, single, output),
                )
            )
    header = ["Model", "Output", "At defaults", "Points", "Median", "Largest", "Status 8", "1% off"]
    print_table("Relative error of single precision", header, rows)
    print("", *refusals, sep="\n")


if __name__ == "__main__":
    main()

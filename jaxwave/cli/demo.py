"""`jaxwave demo`."""

from pathlib import Path

from jaxwave.cli import options
from jaxwave.cli.reporting import report
from jaxwave.cli.saving import Destinations

EXAMPLES = options.examples("jaxwave demo", "jaxwave demo --plot map.png --out map.csv")


def command(
    plot: options.Picture = Path("jaxwave-demo.png"),
    out: options.Csv = None,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Map the speed of a pulse on a ring over J and eps, and draw it."""
    destinations = Destinations(out, plot, force)
    import numpy as np

    from jaxwave import model, sweep

    ring = model("fhn-ring", nodes=100, duration=25)
    grid = sweep(ring, {"J": np.geomspace(0.03, 2, 56), "eps": np.geomspace(0.003, 0.08, 36)})
    report(grid, destinations, json, "speed", rows=12)

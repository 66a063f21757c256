"""A solved orbit as a `Portrait`: its stability, its profile, and a start for a run."""

import functools

import numpy as np
import numpy.typing as npt

from jaxwave.media.delay import Delay
from jaxwave.media.past import Past
from jaxwave.waves.equations import with_floats
from jaxwave.waves.periodic.echoes import SIZE, Echoes, RingEchoes
from jaxwave.waves.periodic.orbit import Orbit
from jaxwave.waves.portrait import Portrait

# A history has this many cubics for each of the orbit's pieces.
_CUBICS = 6


def portrait_of(
    echoes: Echoes,
    orbit: Orbit,
    p: np.ndarray,
    outputs: dict[str, float],
    logarithms: np.ndarray,
    fault: str,
) -> Portrait:
    """`logarithms` are those of the Floquet multipliers, largest first."""
    model = with_floats(echoes.model, p)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.exp(logarithms.real)
        multipliers = np.where(sizes == np.inf, np.inf, sizes * np.exp(1j * logarithms.imag))
    multipliers.imag[np.abs(np.sin(logarithms.imag)) < 1e-9] = 0

    if isinstance(echoes, RingEchoes):
        kind = {0: "synchronous oscillation", 1: "pulse"}.get(abs(echoes.winding), "pulse train")
        launch = functools.partial(_on_ring, orbit, outputs["hop"], round(p[SIZE]))
    else:
        kind = "periodic orbit"
        assert isinstance(model, Delay)
        launch = functools.partial(_as_history, orbit, float(model.delay_array().max()))
    return Portrait(
        kind=kind,
        speed=outputs.pop("speed"),
        stable=bool((logarithms.real < 0).all()),
        multiplier=float(sizes[0]) if len(sizes) else np.nan,
        launch=launch,
        profile=functools.partial(_profile, orbit, model.variables, orbit.firing(model.threshold)),
        extent=(-0.2 * outputs["period"], 0.8 * outputs["period"]),
        details=outputs,
        fault=fault,
        multipliers=multipliers,
    )


def _values(orbit: Orbit, origin: tuple[int, float], times: npt.ArrayLike) -> np.ndarray:
    times = np.asarray(times, float)
    places = orbit.mesh.locate(np.array(origin[0]), origin[1] + np.ravel(times))
    return orbit.at(places).T.reshape(-1, *times.shape)


def _profile(
    orbit: Orbit, names: tuple[str, ...], firing: tuple[int, float], times: npt.ArrayLike
) -> dict[str, np.ndarray]:
    return dict(zip(names, _values(orbit, firing, times), strict=True))


def _quietest(orbit: Orbit) -> int:
    return int(np.argmin(np.abs(orbit.rises / orbit.sizes).max(axis=(1, 2)) / orbit.mesh.widths))


def _on_ring(orbit: Orbit, hop: float, nodes: int) -> dict[str, object]:
    state = _values(orbit, (_quietest(orbit), 0.0), -hop * np.arange(nodes))
    return {"start_state": state, "stimulus": ()}


def _as_history(orbit: Orbit, reach: float) -> dict[str, object]:
    now, mesh = _quietest(orbit), orbit.mesh
    # Enough for a run whose delay is a little longer.
    pieces = np.arange(-mesh.count * int(reach / mesh.period + 1.5), 1)
    edges = mesh.distance(np.array(now), now + pieces)
    times = np.interp(
        np.arange(3 * _CUBICS * (len(edges) - 1) + 1) / (3 * _CUBICS), pieces - pieces[0], edges
    )
    return {"start_state": Past.through(times, _values(orbit, (now, 0.0), times).T)}

"""Luo and Rudy's cable: derivatives in its conductances, and a fit to a curve that Myokit makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import OUTSIDE, approx, difference, sweep

import jaxwave as jw

myokit = pytest.importorskip("myokit")

FILE = OUTSIDE / "cell-models" / "LuoRudy1991.cellml"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FILE.exists(), reason="needs the cell file")]

NODES, PACED, SPACING, D, DURATION, LEVEL = 30, 5, 0.2, 0.1, 820.0, -70.0
PERIODS = [380.0, 450.0]
# Not the file's own, which are 23 and 0.282.
TRUTH = {"g_Na": 18.0, "g_Kmax": 0.35}


def cable(**changes):
    train = jw.PulseTrain(period=450, width=2, amplitude=50, nodes=range(PACED))
    sizes = {"nodes": NODES, "length": NODES * SPACING, "D": D, "duration": DURATION}
    return jw.model(
        f"{FILE}:cable", amplitude=0, stimulus=train, apd_level=LEVEL, **sizes | changes
    )


def paced_in_myokit():
    from myokit.formats import importer

    model = importer("cellml").model(str(FILE))
    for name, value in TRUTH.items():
        next(v for v in model.variables(deep=True) if v.name() == name).set_rhs(value)
    membrane = model.get("membrane")
    membrane.get("V").set_label("membrane_potential")
    for name in ("pace", "diffusion_current"):
        variable = membrane.add_variable(name)
        variable.set_rhs(0)
        variable.set_binding(name)
    # The capacitance is 1.
    membrane.get("I_stim").set_rhs("diffusion_current - 50 * pace")
    return model


def last_beat(model, period, dt):
    """The duration and velocity, from straight lines between Myokit's steps."""
    protocol = myokit.pacing.blocktrain(period, duration=2)
    simulation = myokit.Simulation1d(model, protocol, NODES, rl=True)
    simulation.set_conductance(D / SPACING**2)
    simulation.set_paced_cells(PACED)
    simulation.set_step_size(dt)
    # Half of the 25 unpaced cells, and on either side of four fifths of them.
    names = [model.time().qname(), *(f"{cell}.membrane.V" for cell in (17, 24, 25))]
    log = simulation.run(DURATION, log=names, log_interval=dt)
    t, near, *far = (np.asarray(log[name]) for name in names)

    def rises(v):
        (k,) = np.nonzero((v[:-1] < 0) & (v[1:] >= 0))
        return t[k] + (t[k + 1] - t[k]) * v[k] / (v[k] - v[k + 1])

    falls = rises(LEVEL - near)
    # The first rise after the beat before, since a dome may rise through 0 mV again.
    fired, *arrived = (times[times > falls[-2]][0] for times in map(rises, (near, *far)))
    return np.array([falls[-1] - fired, 7.5 * SPACING / (np.mean(arrived) - fired)])


@pytest.fixture(scope="module")
def curve():
    model = paced_in_myokit()
    # Its steps are of first order, so two of them are extrapolated.
    apd, cv = np.transpose(
        [2 * last_beat(model, p, 2**-8) - last_beat(model, p, 2**-7) for p in PERIODS]
    )
    return {"period": PERIODS, "apd": apd, "cv": cv}


@pytest.mark.parametrize(
    ("output", "name", "sizes"),
    [
        # Each firing has an error that depends on its place in a step, so a speed needs many.
        ("speed", "g_Na", {"nodes": 200, "length": 20.0, "duration": 45.0}),
        ("apd", "g_Kmax", {}),
    ],
)
def test_derivatives_match_finite_differences(output, name, sizes):
    model, x = cable(**TRUTH, **sizes), jnp.asarray(TRUTH[name])

    def read(value):
        return jw.measure(model.replace(**{name: value}))[output]

    expected = float(difference(read, x, 5e-3 * x))
    for mode in (jax.jacfwd, jax.grad):
        assert float(mode(read)(x)) == approx(expected, rel=1e-3)


def test_a_sweep_gives_myokits_curve(curve):
    found = sweep(cable(**TRUTH), {"stimulus.period": PERIODS})
    np.testing.assert_allclose(found.apd, curve["apd"], rtol=1e-3)
    np.testing.assert_allclose(found.cv, curve["cv"], rtol=1e-3)


def test_a_fit_to_myokits_curve_recovers_both_conductances(curve):
    errors = {"apd_error": [1.0] * 2, "cv_error": [0.002] * 2}
    result = jw.fit(cable(), curve | errors, free=list(TRUTH), starts=1)
    for name, value in TRUTH.items():
        assert float(getattr(result.model, name)) == approx(value, rel=5e-3)

"""Exact matching, against printed waves, closed forms, the wave equation, a mesh and runs."""

import functools

import numpy as np
import pytest
from scipy.optimize import brentq
from support import reference_cases

import jaxwave as jw
from jaxwave.errors import InputError, NotConvergedError
from jaxwave.waves.equations import floats_of
from jaxwave.waves.matching import roots
from jaxwave.waves.matching.spectrum import essential_growth

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def printed(D, a, eps, alpha, beta, b, **others):
    return {"D_u": D, "D_v": D, "a": a, "eps": eps, "alpha": alpha, "beta": beta, "b": b} | others


FIGURES = {
    "2a": printed(0.7692, 0.98, 0.3009, 4.2871, 21.86, -12.06),
    "2b": printed(0.78, 1.5, 0.23, 5.67, 66.9, -62.37),
    "2c": printed(0.912, 2.8, 0.316, 9.723, 113.62, -166.64),
    "3a": printed(1.1, 0.5, 0.1, 0.1, 7.26, -3.52),
    "3b": printed(1, 0.1, 0.1, 0.4, 5.46, -0.496),
    "3c": printed(1.2, 1, 0.4, 6.57, 14, 1),
    "4a": printed(0, 0.3, 1, 1.8, 5.8, 0.5, h_v=0.01),
    "4b": printed(0, 0.3, 1, 1.9, 3.5, 0.5, h_v=0.05),
    "4c": printed(0, 1.5, 1, 1.8, 2.5, 1.5, h_v=0.1),
}
BISTABLE = printed(1, 0, 1, 0.2, 1, 0.3, shift=-1)
INVERTED = printed(1, 0, 0.3, 0.05, 2, 0.4, shift=-1)
CONTINUOUS = printed(1, 0, 0.02, 1, 2, 3, D_v=0)
CROSS_ONLY = printed(0, 0, 1, 0.2, 1, 0.6, shift=-1, h_v=1)


@functools.cache
def _candidates(name, values):
    return jw.find_waves(jw.model(name, **dict(values)), inadmissible=True, standing=True)


def candidates(name="pwl-adex", **values):
    model = jw.model(name, **values)
    return _candidates(name, tuple(model.parameters().items()))


def waves(name="pwl-adex", kind=None, **values):
    return [w for w in candidates(name, **values) if w.admissible and kind in (None, w.kind)]


def assert_solves(model, wave):
    """The profile obeys the model's own reaction and diffusion, on the side that it lies."""
    width = np.nan_to_num(wave.width, nan=np.inf)
    first, last = wave.extent
    rise = 1e-6 * last / abs(wave.profile(1e-6 * last)["u"] - model.a)
    h = 1e-2 * min(rise * abs(wave.profile(np.inf)["u"] - model.a), width, last / 5)
    xi = np.concatenate([np.linspace(first, last, 400), h * np.arange(-300.5, 300, 10)])
    xi = xi[(abs(xi) > 4 * h) & (abs(xi + width) > 4 * h)]
    w = np.array(list(wave.profile(xi + h * np.arange(-3, 4)[:, None]).values()))
    slope = np.array([-1, 9, -45, 0, 45, -9, 1]) @ w / (60 * h)
    bend = np.array([2, -27, 270, -490, 270, -27, 2]) @ w / (180 * h**2)
    above = w[0, 3] > model.a
    inside = (-width < xi) & (xi < 0)
    assert (above == inside ^ (wave.profile(np.inf)["u"] > model.a)).all()
    reaction = np.array(model.reaction(tuple(w[:, 3]), above, 0.0))
    D = np.asarray(model.diffusion_matrix())
    spread = np.pad(D, (0, 2 - len(D))) @ bend
    assert abs(reaction + wave.speed * slope + spread).max() < 1e-6 * abs(reaction).max()
    for crossing in {0.0, -width} - {-np.inf}:
        u = wave.profile(crossing + np.array([-1e-7, 0, 1e-7]) * h)["u"]
        np.testing.assert_allclose(u, model.a, atol=1e-6 * np.ptp(w[0]))
        if np.linalg.det(D):
            near = wave.profile(crossing + 1e-4 * h * np.arange(-1, 2))
            for values, size in zip(near.values(), abs(slope).max(axis=1), strict=True):
                assert abs(np.diff(values, 2)) <= 1e-4 * size * 1e-4 * h


@pytest.mark.parametrize("case", reference_cases("pwl-adex", "theory"), ids=lambda c: c["name"])
def test_reference(case):
    expected = dict(case["expect"])
    wave = min(
        waves(case["model"], **case["params"]), key=lambda w: abs(w.speed - expected["speed"])
    )
    assert wave.stable == expected.pop("stable")
    assert {name: getattr(wave, name) for name in expected} == pytest.approx(expected, case["rtol"])
    for each in waves(case["model"], **case["params"]):
        assert_solves(jw.model(case["model"], **case["params"]), each)


@pytest.mark.parametrize(
    ("figure", "slower", "faster"),
    [
        ("2a", (1.34384, 1.90127), (2.83094, 4.84254)),
        ("2b", (1.70033, 1.38643), (3.57842, 3.10058)),
        ("2c", (2.91285, 1.49994), (4.40751, 2.58759)),
        ("3a", (1.07872, 3.75516), (1.50015, 5.00116)),
    ],
)
def test_genuine_printed_pulses_come_in_pairs(figure, slower, faster):
    pair = waves(kind="pulse", **FIGURES[figure])
    np.testing.assert_allclose([(w.speed, w.width) for w in pair], [slower, faster], atol=6e-6)
    assert [w.stable for w in pair] == [False, True]


@pytest.mark.parametrize(
    ("figure", "root", "fault"),
    [
        ("3b", (1.90116, 8.00765), "in the tail behind it climbs to 0.1028"),
        ("3c", (0.59913, 2.74332), "in the pulse it falls to -41.7"),
    ],
)
def test_false_printed_pulses_are_listed_only_on_request(figure, root, fault):
    found = candidates(**FIGURES[figure])
    (false,) = (w for w in found if np.allclose((w.speed, w.width), root, rtol=0, atol=6e-6))
    assert fault in false.fault
    assert not false.stable
    assert not [w for w in found if w.admissible and w.speed]
    assert jw.find_waves(jw.model("pwl-adex", **FIGURES[figure])) == []


@pytest.mark.parametrize("figure", ["4a", "4b", "4c"])
def test_figure_4_has_no_waves(figure):
    found = jw.find_waves(jw.model("pwl-adex", **FIGURES[figure]))
    assert found == []
    assert "no front" in found.search


def test_false_roots_of_the_defaults():
    widths = [w.width for w in candidates() if "wrong side" in w.fault]
    np.testing.assert_allclose(sorted(widths)[:3], [25.2, 37.2, 49.1], atol=0.05)
    assert any(abs(w.width - 1.3641) < 5e-5 for w in waves(kind="standing pulse") if not w.stable)


@pytest.mark.parametrize(
    ("name", "values", "rate"),
    [
        ("pwl-adex", FIGURES["2a"], 1.92),
        ("pwl-adex", FIGURES["2c"], 2.97),
        ("pwl-adex", CONTINUOUS, 0.67),
        ("mckean", {}, 1.80),
    ],
)
def test_growth_rates(name, values, rate):
    wave = waves(name, "pulse", **values)[0]
    assert wave.growth_rate == pytest.approx(rate, abs=0.01)
    assert wave.multiplier == pytest.approx(np.exp(wave.growth_rate))


def mesh_growth(model, wave, cells=450):
    """The same eigenproblem in finite differences, with a node at each crossing."""
    first, last = wave.extent
    share = np.linspace(0, 1, cells // 3)
    tail, middle = np.sinh(4 * share) / np.sinh(4), (1 - np.cos(np.pi * share)) / 2
    width = np.nan_to_num(wave.width)
    xi = np.unique([(2 * first + width) * tail - width, -width * middle, 3 * last * tail])
    steps = np.diff(xi)
    sizes = (steps[1:] + steps[:-1]) / 2
    difference = np.diff(np.eye(len(xi)), axis=0)[:, 1:-1]
    bend = np.diff(difference / steps[:, None], axis=0) / sizes[:, None]
    slope = (difference[1:] + difference[:-1]) / (2 * sizes[:, None])
    sides = steps * (wave.profile(xi[1:] - steps / 2)["u"] > model.a)
    own = model.alpha * ((sides[1:] + sides[:-1]) / sizes - 1)
    for crossing in {0.0, -width}:
        steepness = abs(np.diff(wave.profile(crossing + np.array([-1e-6, 1e-6]))["u"])[0]) / 2e-6
        own += (
            (xi[1:-1] == crossing) * (2 * model.alpha * model.a - model.shift) / steepness / sizes
        )
    J = [[0, -1], [model.eps * model.beta, -model.eps]]
    operator = np.kron(J, np.eye(len(own))) + np.diag(np.append(own, 0 * own))
    operator += np.kron(model.diffusion_matrix(), bend) + wave.speed * np.kron(np.eye(2), slope)
    rates = np.linalg.eigvals(operator)
    return np.delete(rates, abs(rates).argmin()).real.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "values", [{}, {"h_u": -0.5, "h_v": 0.5}, {"D_v": 30}, INVERTED, FIGURES["3a"], FIGURES["3b"]]
)
def test_growth_rates_agree_with_a_mesh(values):
    for wave in waves(**values):
        rate = mesh_growth(jw.model("pwl-adex", **values), wave, 600)
        assert wave.stable == (rate < 0)
        # A finite cable has the eigenvalues, but not the edge of the essential spectrum.
        medium = wave.profile.medium
        if all(wave.growth_rate != essential_growth(medium, branch) for branch in (0, 1)):
            assert rate == pytest.approx(wave.growth_rate, rel=0.02, abs=0.003)


@pytest.mark.parametrize("a", [1e-5, 0.1, 0.4999, 0.5, 0.7, 0.999])
def test_mckean_closed_forms(a):
    (front,) = waves("mckean", "front", a=a, b=0)
    assert front.speed == pytest.approx((1 - 2 * a) / np.sqrt(a * (1 - a)), rel=1e-9, abs=1e-14)
    assert front.stable
    standing = waves("mckean", "standing pulse", a=a, b=0)
    expected = [] if a == 0.5 else [-np.log(abs(1 - 2 * a))]
    assert [w.width for w in standing] == pytest.approx(expected, rel=1e-9)
    for wave in standing:
        # Its even mode decays as exp(-k |x|), and a rate is k^2 - 1.
        strength, width = 1 / min(a, 1 - a), wave.width
        k = brentq(lambda k, s=strength, w=width: 2 * k - s * (1 + np.exp(-k * w)), 1, 1e7)
        assert wave.growth_rate == pytest.approx(k**2 - 1, rel=1e-6)


def test_slow_recovery_gives_a_long_pulse_at_the_speed_of_the_front():
    slower, faster = waves("mckean", b=1e-5)
    assert faster.speed == pytest.approx(2 / np.sqrt(3), rel=1e-5)
    assert slower.width == pytest.approx(np.log(2), rel=1e-2)
    assert (slower.stable, faster.stable) == (False, True)


@pytest.mark.parametrize("distance", [1e-7, slow(1e-3), slow(1e-5), slow(1e-9)])
def test_both_pulses_are_found_beside_their_fold(distance):
    equations, x, p = waves("mckean")[0].solution
    along = (floats_of(jw.model("mckean", a=0.3)) != p).astype(float)

    def height(log_speed):
        y, q = np.array([log_speed, x[1] + 0.8]), p.copy()
        for _ in range(12):
            residual, in_x, in_p = equations.linearise(y, q)
            step = -np.linalg.solve(np.stack([in_x[:, 1], in_p @ along], axis=1), residual)
            y[1], q = y[1] + step[0], q + step[1] * along
        return q[along > 0][0]

    top, step = np.log(0.55), 1e-3
    for _ in range(4):
        low, fold, high = (height(top + k * step) for k in (-1, 0, 1))
        top += step * (high - low) / (2 * (2 * fold - low - high))
    pair = waves("mckean", a=fold - distance)
    assert [w.stable for w in pair] == [False, True]
    assert pair[1].speed - pair[0].speed < 10 * np.sqrt(distance)
    assert waves("mckean", a=fold + distance) == []


@pytest.mark.parametrize(
    ("spread", "rate", "size"), [(1e-9, 1, 1), (3e4, 1e-5, 1e8), slow(1, 1e5, 1e-9)]
)
def test_units_do_not_matter(spread, rate, size):
    scaled = printed(spread, size, 0.2 * rate, 0.5 * rate, rate, -0.9 * rate * size)
    units = np.sqrt(spread * rate), np.sqrt(spread / rate), rate
    found, expected = (
        np.array([(w.speed, w.width, w.growth_rate) for w in waves(**values)])
        for values in (scaled, {})
    )
    np.testing.assert_allclose(found / units, expected, rtol=1e-7)


@pytest.mark.parametrize("seed", [*range(2), *map(slow, range(2, 40))])
def test_random_media(seed):
    random = np.random.default_rng(seed)
    alpha, ratio, eps, push, other = np.exp(
        random.uniform(np.log([0.05, 1.5, 0.02, 3, 0.1]), np.log([1, 20, 0.5, 12, 1]))
    )
    kinds = [{"D_v": other}, {"D_v": 0, "h_v": other}, {"h_u": -other, "h_v": other}, {"D_v": 0}]
    values = printed(1, 0, eps, alpha, alpha * ratio, alpha * (1 + ratio), **kinds[seed % 4])
    model = jw.model("pwl-adex", **values, shift=-push * (alpha + np.sqrt(eps * alpha * ratio)))
    found = jw.find_waves(model, standing=True)
    assert found
    assert "converge" not in found.search
    for wave in found:
        assert_solves(model, wave)


# The lower branch has a double exponent at every speed if (eps - alpha)^2 = 4 eps beta.
REPEATED = printed(1, 0, 1.125, 0.125, 2 / 9, 0.125, shift=-0.5)
EQUAL_SLOPES = printed(1, 0, 0.01, 0.05, 0.05, 0.1, shift=-0.25, D_v=0.1)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("pwl-adex", {}),
        slow("pwl-adex", CONTINUOUS),
        ("pwl-adex", CROSS_ONLY),
        slow("pwl-adex", REPEATED),
        ("pwl-adex", EQUAL_SLOPES),
        slow("mckean", {}),
        ("mckean", {"a": 0.5, "b": 0}),
    ],
)
def test_derivatives(name, values):
    found = waves(name, **values)
    assert found
    for wave in {w.kind: w for w in found}.values():
        equations, x, p = wave.solution
        assert abs(equations.linearise(x, p).residual).max() < 1e-9
        x = x + 0.01
        y, size = np.append(x, p), len(x)
        linear = equations.linearise(x, p)
        exact = np.hstack([linear.in_x, linear.in_p])
        for k, step in enumerate(1e-5 * np.eye(len(y))):
            # One-sided, since a coefficient of diffusion cannot fall below 0.
            ys = [y + n * step for n in range(3)]
            f = [equations.linearise(y[:size], y[size:]).residual for y in ys]
            if np.isfinite(exact[:, k]).all():
                slope = (4 * f[1] - 3 * f[0] - f[2]) / 2e-5
                np.testing.assert_allclose(exact[:, k], slope, rtol=2e-5, atol=2e-5)
        assert not linear.in_p[:, np.isinf(p)].any()
        assert values == CROSS_ONLY or values.get("b") == 0 or np.isfinite(exact).all()
        ahead, behind = (equations.outputs(x + h, p) for h in (1e-6, -1e-6))
        for output, slope in equations.slopes(x, p, np.ones(size), np.zeros(len(p))).items():
            np.testing.assert_allclose(slope, (ahead[output] - behind[output]) / 2e-6, rtol=1e-7)


def test_new_values_do_not_compile(compilations):
    jw.find_waves(jw.model("mckean", b=0))
    compilations.clear()
    jw.find_waves(jw.model("mckean", a=0.3, b=0.05))
    assert not compilations


@pytest.mark.parametrize(("values", "name"), [(REPEATED, "eps"), (EQUAL_SLOPES, "beta")])
def test_degenerate_exponents_are_the_limit_of_distinct_ones(values, name):
    found, near = waves(**values), waves(**values | {name: values[name] * (1 - 1e-8)})
    assert any(wave.speed for wave in found)
    for wave, other in zip(found, near, strict=True):
        assert_solves(jw.model("pwl-adex", **values), wave)
        for output in "speed", "width", "growth_rate":
            np.testing.assert_allclose(getattr(wave, output), getattr(other, output), rtol=1e-5)


@pytest.mark.parametrize("D_v", [slow(1e-12), slow(1e-9), 2e-8, slow(1e-6)])
def test_nearly_singular_diffusion(D_v):
    for wave, other in zip(waves(D_v=D_v), waves(D_v=0), strict=True):
        assert (wave.kind, wave.stable) == (other.kind, other.stable)
        assert wave.speed == pytest.approx(other.speed, rel=1e-5)


@pytest.mark.parametrize(
    "diffusion",
    [{"D_u": 0, "D_v": 0, "h_u": -1}, {"D_u": 0, "D_v": 0.1, "h_v": 1}, {"h_u": 0.5, "h_v": 2}],
)
def test_other_singular_diffusion(diffusion):
    values = BISTABLE | diffusion
    assert waves(kind="front", **values)
    for wave in waves(**values):
        assert_solves(jw.model("pwl-adex", **values), wave)


@pytest.mark.slow
def test_runaway_is_the_limit_of_little_self_diffusion():
    assert waves(kind="front", **CROSS_ONLY)[0].growth_rate == np.inf
    (front,) = (w for w in waves(**CROSS_ONLY | {"D_u": 1e-5}) if abs(w.speed - 0.2) < 1e-4)
    assert front.growth_rate > 100


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"D_u": 0, "D_v": 0}, "Nothing diffuses"),
        ({"a": 0, "b": -1, "shift": 2}, "No steady state"),
        ({"D_u": 0}, "standing waves are not covered"),
    ],
)
def test_no_wave_has_a_reason(values, reason):
    assert waves(**values) == []
    assert reason in candidates(**values).search


def test_failure_to_converge_is_not_the_absence_of_a_wave(monkeypatch):
    monkeypatch.setattr(roots, "_ITERATIONS", 1)
    with pytest.raises(NotConvergedError, match="not known whether"):
        jw.find_waves(jw.model("mckean"))
    assert "a pulse may be missing" in jw.find_waves(jw.model("pwl-adex")).search


def test_a_root_is_faulted_where_its_wave_ends():
    equations, x, _ = waves("mckean", "front", b=0)[0].solution
    assert "upper steady state" in equations.fault(x, floats_of(jw.model("mckean", b=0.1)))


def test_profile_takes_any_shape_and_max_period_is_refused():
    wave = waves("mckean")[1]
    assert wave.profile(0.0)["u"] == pytest.approx(0.25)
    assert wave.profile(np.zeros((2, 3)))["v"].shape == (2, 3)
    np.testing.assert_allclose(
        wave.profile([-np.inf, np.nan, 1e300])["u"], [0, np.nan, 0], atol=1e-14
    )
    with pytest.raises(InputError, match="max_period"):
        jw.find_waves(jw.model("mckean"), max_period=3)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        slow("mckean", {"a": 0.7, "b": 0}),
        slow("mckean", {}),
        slow("mckean", {"a": 0.02, "b": 0}),
        slow("pwl-adex", {}),
        slow("pwl-adex", {"D_u": 1e-4, "D_v": 1e-4}),
        slow("pwl-adex", {"h_u": -0.5, "h_v": 0.5}),
        slow("pwl-adex", INVERTED),
        slow("pwl-adex", BISTABLE),
        *(slow("pwl-adex", FIGURES[figure]) for figure in ("2a", "2b", "2c", "3a")),
    ],
)
def test_runs_hold_stable_waves(name, values):
    stable = [wave for wave in waves(name, **values) if wave.stable]
    assert stable
    for wave in stable:
        result = jw.measure(jw.model(name, **values).replace(**wave.stimulus))
        assert result.status == 0
        np.testing.assert_allclose(
            [result.speed, result.width], [wave.speed, wave.width], rtol=3e-3
        )


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        slow("mckean", {}, "pulse"),
        slow("pwl-adex", FIGURES["2a"], "pulse"),
        slow("pwl-adex", FIGURES["2c"], "pulse"),
        slow("pwl-adex", CONTINUOUS, "pulse"),
        slow("pwl-adex", CROSS_ONLY, "front"),
    ],
)
def test_runs_leave_unstable_waves(name, values, kind):
    wave = waves(name, kind, **values)[0]
    result = jw.measure(jw.model(name, **values).replace(**wave.stimulus))
    assert not (result.status == 0 and abs(result.speed / wave.speed - 1) < 0.1)


@pytest.mark.slow
def test_runs_of_a_stable_front_with_a_kink_converge_to_first_order():
    model = jw.model("pwl-adex", **CROSS_ONLY | {"eps": 3})
    (wave,) = (w for w in jw.find_waves(model) if w.stable)
    start, errors = wave.stimulus, []
    for factor in 2, 4:
        finer = {"nodes": factor * start["nodes"]}
        state = np.repeat(start["start_state"], factor, axis=1)
        result = jw.measure(model.replace(**start | finer | {"start_state": state}))
        errors.append(result.speed - wave.speed)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)

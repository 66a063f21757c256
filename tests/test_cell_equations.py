"""A cell file's equations, once translated: values, units, singularities, branches and pacing."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cell_files import SQUID, cellml, loaded, mmt, rates, squid_rates

myokit = pytest.importorskip("myokit")


def text_of(expressions, more):
    """A cell whose states, after the potential and `ca`, have these rates."""
    names = [f"y{k}" for k in range(len(expressions))]
    body = "".join(f"dot({y}) = {text}\n" for y, text in zip(names, expressions, strict=True))
    start = "c.V = -80\nc.ca = 0.3\n" + "".join(f"c.{name} = 0\n" for name in names)
    return mmt(f"dot(V) = 0\n  in [mV]\ndot(ca) = 0\n{body}{more}", start)


def of_expressions(folder, expressions, more="", **parameters):
    text = text_of(expressions, more)
    return loaded(folder, text, **parameters), text


def at(model, V, ca=0.3):
    return jnp.stack(model.rates((V, ca, *[0.0] * (len(model.variables) - 2)), 0.0)[2:])


def test_the_rates_are_the_files_with_the_potential_first(tmp_path):
    model = loaded(tmp_path, SQUID)
    assert model.variables == ("V", "m", "h", "n")
    np.testing.assert_array_equal(model.initial_state(None), [-65, 0.0529, 0.5961, 0.3177])
    for y in np.random.default_rng(0).uniform([-100, 0, 0, 0], [60, 1, 1, 1], (20, 4)):
        expected = squid_rates(y) + np.array([3, 0, 0, 0])
        np.testing.assert_allclose(rates(model, *y, drive=3.0), expected, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:The use of user-defined functions")
def test_every_operation_agrees_with_myokit(tmp_path):
    expressions = [
        "sin(V) + cos(V) * tan(ca) - asin(ca) / acos(ca) + atan(V)",
        "log(ca) + log(ca, 3) * log10(ca) + sqrt(ca) + abs(V) + +ca",
        "floor(V / 7) + 100 * ceil(V / 7)",
        "V // 7 + 100 * (V // -k)",
        "V % 7 + 100 * (V % -k)",
        "V^2 + V^-3 + ca^0.5 + ca^2.5 + 2^ca + ca^k + k^ca + V^0",
        "piecewise(V < -50, 1, V <= 0 and not (ca > 0.5), 2, V >= 30 or ca == 0.25, 3, 4)",
        "if(k != 3, 1, V) * twice(ca, V)",
        "dot(y0) * 2",
    ]
    _, text = of_expressions(tmp_path, expressions[:7], "k = 3\n")
    text = text.replace("[c]", "twice(a, b) = 2 * a + b\nc.y7 = 0\nc.y8 = 0\n[c]")
    text += f"dot(y7) = {expressions[7]}\ndot(y8) = {expressions[8]}\n"
    model, reference = loaded(tmp_path, text), myokit.parse_model(text)
    for V, ca in [(0.5, 0.25), *np.random.default_rng(0).uniform([-90, 0], [50, 1], (20, 2))]:
        y = np.array([V, ca, *[0.0] * 9])
        expected = reference.evaluate_derivatives(y)
        np.testing.assert_allclose(rates(model, *y), expected, rtol=1e-12)


def random_expression(random, depth):
    """Rich in factors that vanish at V = -20, and in branches that would be NaN if taken."""
    if not depth:
        return random.choice(["V", "ca", "k", "2", "x", "pole", "(V - other)", "(1 - exp(-x))"])
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} * {})", "({} / {})", "({} / {})"]
    forms += ["({})^2", "(-{})", "if(V < 0, {}, {})", "if(k > 9 or ca < 0.5, {}, {})"]
    forms += ["if(V > 0 and ca < 0.7, {} * log(V), {})", "if(V <= 0, {}, {} + sqrt(V * k))"]
    return random.choice(forms).format(*(random_expression(random, depth - 1) for _ in range(2)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_rewriting_changes_no_value_and_leaves_gradients_finite(tmp_path, seed):
    random, texts = np.random.default_rng(seed), []
    points = random.uniform([-60, 0], [20, 1], (12, 2))
    while len(texts) < 10:
        text = random_expression(random, 3)
        # Such as 0 / 0 everywhere, which has no value to agree on.
        with contextlib.suppress(myokit.NumericalError):
            reference = myokit.parse_model(text_of([text], MORE))
            reference.get("c.other").set_rhs(-23)
            texts += [(text, [reference.evaluate_derivatives([*y, 0])[2] for y in points])]
    model, _ = of_expressions(tmp_path, [text for text, _ in texts], MORE, other=-23)

    def both(model, V, ca):
        return at(model, V, ca), jax.grad(lambda *given: at(*given).sum(), (0, 1))(model, V, ca)

    values, gradients = jax.jit(jax.vmap(both, (None, 0, 0)))(model, *points.T)
    for found, (text, expected) in zip(values.T, texts, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9, err_msg=text)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize("version", ["1.0", "1.1", "2.0"])
def test_cellml_in_volts_and_seconds_gives_mV_and_ms(tmp_path, version):
    model = loaded(tmp_path, cellml(version), "cell", "mixed.cellml")
    np.testing.assert_allclose(model.initial_state(None), [-80, 0.25])
    np.testing.assert_allclose(rates(model, -50.0, 0.5, drive=1.0), [1 - 0.02, 0.05])
    assert model.leak == 2


def test_a_potential_that_is_a_multiple_of_a_state_takes_its_place(tmp_path):
    body = "dot(w) = u - w + dot(u)\ndot(u) = -u * w\nVm = low + u * span\n  in [V]\n"
    body += "low = -0.085\nspan = 0.1\nfirst = 0.5"
    text = mmt(body, "c.w = 2 * c.first\nc.u = c.first / 5", "t = 0 [s] bind time")
    model = loaded(tmp_path, text, span=0.2, first=1.0)
    assert model.variables == ("Vm", "w")
    np.testing.assert_allclose(model.initial_state(None), [-45, 2])
    np.testing.assert_allclose(rates(model, 15.0, 3.0, drive=1.0), [1 - 0.3, -4e-3])
    cable = loaded(tmp_path, text, "cable", nodes=8, first=np.arange(8))
    np.testing.assert_allclose(cable.initial_state(None)[0], -85 + 20 * np.arange(8))


# Each is 0 / 0 at V = -20. They are Python too, but for ^.
SINGULAR = [
    "(V + 20) / (exp((V + 20) / 10) - 1)",
    "(0.1 * V + 2) / (1 - exp(-0.1 * V - 2))",
    "-0.3 * (-20 - V) / (-1 + exp(-(V + 20) / k))",
    "1 / (3 * exp((V - half) / k) - 3) * ca * (V - half)",
    "(V + 20) / (exp(V / 10) * exp(2) - 1)",
    "(V + 20) / (exp(V / 10) - exp(-2))",
    "x / (exp(x) - exp(-x))",
    "x * (exp(2 * x) + 1) / (exp(2 * x) - 1)",
    "x / (10^x - 1)",
    "(exp(x) - 1) / ((V + 20) * exp(0.04 * V))",
    "(1 - exp(-x)) / (0.035 * (V + 20) * (1 + exp(-x)))",
    "(exp(x) - 1) / (exp(3 * x) - 1)",
    "x^2 / (exp(x) - 1)^2",
    "x * (exp(x) - 1)^-1",
    "4 * x * k * (ca * exp(2 * x) - 0.341 * 2) / (exp(2 * x) - 1)",
    "(x * ca * exp(x) - 2 * x) / (exp(x) - 1)",
    "x * (ca / (1 - exp(-x)) - 2 / (exp(x) - 1))",
    "x * pole",
    "ca * x / (exp(ca * x) - 1)",
    "(V - shifted) / (1 - exp((shifted - V) / 5))",
    "(V - other) / (exp((V - half) / k) - 1)",
]
DEFINED = {"x": "(V - half) / k", "pole": "1 / (exp(x) - 1)", "shifted": "-23 + 10 * ca"}
CONSTANTS = {"half": -20.0, "other": -20.0, "k": 8.0}
# Ways in which files step around the point themselves.
WINDOWS = [
    "if(V == -20, 10, {})",
    "if(V + 20 != 0, {}, 10)",
    "if(abs(V + 20) < 1e-3, 10, {})",
    "if(abs((V + 20) / 10) >= 1e-6, {}, 10)",
    "if((V + 20)^2 < 1e-8, 10, {})",
    "if(V > -20.0001 and V < -19.9999, 10, {})",
    "if(V < -20.0001 or -19.9999 < V, {}, 10)",
]
MORE = "".join(f"{name} = {text}\n" for name, text in (DEFINED | CONSTANTS).items())


def by_cauchy(text, V, **changes):
    """The value and two derivatives, from a circle in the complex plane that avoids the point."""
    turns = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    names = {"V": V + 3.3 * turns, "ca": 0.3, "exp": np.exp} | CONSTANTS | changes
    for name, formula in DEFINED.items():
        names[name] = eval(formula, names)
    values = eval(text.replace("^", "**"), names)
    return [math.factorial(n) * np.mean(values / (3.3 * turns) ** n).real for n in range(3)]


def assert_smooth(model, texts, voltages, **changes):
    def three(V):
        def slope(V):
            return jax.jvp(lambda V: at(model, V), (V,), (1.0,))

        (value, first), (_, second) = jax.jvp(slope, (V,), (1.0,))
        return jnp.stack([value, first, second], axis=1)

    found = jax.jit(jax.vmap(three))(np.array(voltages))
    for V, each in zip(voltages, found, strict=True):
        for text, values in zip(texts, each, strict=True):
            expected = by_cauchy(text, V, **changes)
            slack = 1e-12 * abs(expected[0])
            np.testing.assert_allclose(values, expected, 1e-10, slack, err_msg=f"{text} at {V}")


@pytest.mark.parametrize("texts", [SINGULAR[::7], pytest.param(SINGULAR, marks=pytest.mark.slow)])
def test_removable_singularities_have_right_values_and_two_derivatives(tmp_path, texts):
    model, _ = of_expressions(tmp_path, texts, MORE)
    # The series ends 2 mV and 2.5 mV away.
    gaps = [0, 4e-15, -1e-11, 1e-7, -1e-4, 0.01, 1.999, 2.001, -2.499, -2.501, 9]
    assert_smooth(model, texts, [-20.0 + gap for gap in gaps])


@pytest.mark.slow
def test_a_singularity_follows_the_constants_and_has_their_derivatives(tmp_path):
    texts = [SINGULAR[3], SINGULAR[14]]
    model, _ = of_expressions(tmp_path, texts, MORE, half=-31.5, k=5.0)
    assert_smooth(model, texts, [-31.5, -31.5 + 1e-9], half=-31.5, k=5.0)
    gradient = jax.grad(lambda model: at(model, -31.5).sum())(model)
    for name, value in (("half", -31.5), ("k", 5.0)):
        sides = [{"half": -31.5, "k": 5.0, name: value + step} for step in (1e-5, -1e-5)]
        up, down = (sum(by_cauchy(text, -31.5, **side)[0] for text in texts) for side in sides)
        assert getattr(gradient, name) == pytest.approx((up - down) / 2e-5, rel=1e-7)


def test_a_true_pole_stays_one(tmp_path):
    texts = [SINGULAR[-1], "(V + 20.001) / (exp(x) - 1)", "(V + 20) / (exp(x) - 1)"]
    model, _ = of_expressions(tmp_path, texts, MORE, other=-21.0, half=-19.0)
    expected = np.array([2.001, 1.002, 1.001]) / np.expm1(0.001 / 8)
    np.testing.assert_allclose(at(model, -18.999), expected, rtol=1e-9)


@pytest.mark.parametrize("window", WINDOWS)
def test_a_files_own_way_around_the_point_gives_no_flat_spot(tmp_path, window):
    model, _ = of_expressions(tmp_path, [window.format(SINGULAR[0])])
    assert jax.jvp(lambda V: at(model, V)[0], (-20.0,), (1.0,)) == pytest.approx((10, -0.5))


def test_a_wide_window_and_one_around_an_unknown_singularity_are_kept(tmp_path):
    texts = [f"if(abs(V + 20) < 0.03, 7, {SINGULAR[0]})", "if(V == 5, 1, sin(V - 5) / (V - 5))"]
    model, _ = of_expressions(tmp_path, texts)
    assert at(model, -20.0)[0] == 7 and at(model, 5.0)[1] == 1


def test_a_branch_that_is_not_taken_leaves_the_gradient_alone(tmp_path):
    texts = [
        "if(V > 0, k * log(V), k * V)",
        "if(V > 0, root, 0) + if(V > 5 and ca > 0, root * k, 0)",
        "if(V > 0 and log10(V) < 1, k * log10(V), 0)",
        "piecewise(V < 0, V, ca < 1, k / (V + 2), (V * k)^1.5)",
        "if(V < 0 or ca < 0, 0, exp(-1000 * V * k) + asin(V) + (V + 2)^-2)",
        "if(off == 0, 0, V * k / off + log(off))",
    ]
    model, _ = of_expressions(tmp_path, texts, "k = 3\noff = 0\nroot = sqrt(V * k)")
    both = jax.jit(jax.value_and_grad(lambda model, V: at(model, V).sum(), (0, 1)))
    value, (gradient, slope) = both(model, -2.0)
    assert (value, gradient.k, gradient.off, slope) == (-8, -2, 0, 4)
    expected = 3 * np.log(0.5) + 1.5**0.5 + 3 * np.log10(0.5) + 1.2 + np.arcsin(0.5) + 0.16
    assert both(model, 0.5)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("current", "more"),
    [
        ("pace * size + heard", "pace = 1 bind pace\nheard = 5 bind diffusion_current"),
        ("if(t >= 0 and t < 2, size, 0)", ""),
        ("push / 2", "push = size * (1 - if(t % 100 > 2, 1, 0))"),
        ("push", "push = size * exp(-((t - 50) / 2)^2)"),
        ("I_wave", "I_wave = size * (2 + cos(t))"),
        ("(4 + stim) / V - 4 / V", "stim = size * (2 + cos(t))"),
        ("I_stim", "I_stim = if(stim_phase < 2, size * (V - 20), 0)\nstim_phase = t % 50"),
        ("I_ext - 4", "I_ext = I_stim + 4\nI_stim = size * exp(-t)"),
        ("odd", "odd = size * V * exp(-t)\n  label stimulus_current"),
        ("size", "  label stimulus_current"),
    ],
)
def test_the_files_own_pacing_is_off(tmp_path, current, more):
    body = f"dot(V) = -(V + 70 + ({current})) / 2\ndot(K) = {current}\nsize = -50\n{more}"
    model = loaded(tmp_path, mmt(body, "c.V = -80\nc.K = 140"))
    np.testing.assert_array_equal(rates(model, -80.0, 140.0), [5, 0])


def test_another_use_of_the_time_gets_a_clock(tmp_path):
    body = "dot(V) = -block * (V + 70) + I_app - (V - E)\nI_app = 3\n"
    body += "block = exp(-t / 2)\nE = -70 + if(t > 1, 5, 0)"
    with pytest.warns(UserWarning, match="c.(block|E) depends on the time"):
        model = loaded(tmp_path, mmt(body, time="t = 0 [s] bind time"))
    assert model.variables == ("V", "time")
    np.testing.assert_allclose(rates(model, -80.0, 2000.0), [(10 / np.e + 18) / 1000, 1])

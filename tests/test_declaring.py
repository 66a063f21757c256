"""Whatever a class says of its parameters takes effect, or is refused by name."""

import inspect
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sweep

import jaxwave as jw

pytestmark = pytest.mark.filterwarnings("error")


class Ramp(jw.Lattice):
    """It fires at (threshold + 1) / slope."""

    variables = ("u",)
    slope: float = jw.parameter(1.0, above=0)
    duration: float = 3.0

    def cell(self, state, coupled, drive):
        return (self.slope + drive,)

    def initial_state(self, key):
        return (-1.0,)

    def time_step(self):
        return 0.3


def subclass(*bases, annotations=(), **body):
    return type(bases[-1])("Mine", bases, {"__annotations__": dict(annotations), **body})


def test_a_bare_value_is_the_new_default_and_keeps_the_rules():
    class Push(jw.Constant):
        amplitude = 2

    class Steep(Ramp):
        slope = 2
        stimulus = Push()

    assert jw.measure(Steep()).first_spike == pytest.approx(1 / 4)
    assert jax.grad(lambda s: jw.measure(Steep(slope=s)).first_spike)(3.0) == pytest.approx(-1 / 25)
    with pytest.raises(jw.InputError, match="slope must be above 0"):
        subclass(Ramp, slope=-1)()
    Steep.slope = 5
    assert (Steep().slope, Ramp().slope) == (5, 1)


def test_the_nearest_class_decides_as_for_any_attribute():
    class Weak:
        J, nodes = 0.3, 100

    class Annotated:
        J: float = 0.2

    class Long(jw.FHNRing):
        duration = 500

    class Slow(jw.FHNRing):
        eps: float = 0.02

    class Fixed(jw.FHNRing):
        J: ClassVar[float] = 0.1

    assert (
        subclass(Weak, Long)().parameters()
        == jw.FHNRing(J=0.3, nodes=100, duration=500).parameters()
    )
    assert subclass(Annotated, Weak, Long)().J == 0.2
    assert subclass(subclass(Weak, Long), J=0.7)().J == 0.7
    assert subclass(subclass(Weak, Long))().J == 0.3
    both = subclass(Long, Slow)()
    assert (both.duration, both.eps) == (500, 0.02)
    assert (subclass(Fixed, J=0.4)().J, "J" in subclass(Fixed, J=0.4).specs()) == (0.4, False)


def test_couplings_stimuli_and_required_parameters_take_bare_values():
    kernel = subclass(jw.Kernel, nodes=3, offsets=[1], weights=np.array([2.0]), periodic=True)()
    np.testing.assert_array_equal(kernel.gather(jnp.arange(3.0)), [4, 0, 2])
    sine = subclass(jw.Sine, omega=2, nodes=[1, 2])()
    assert (sine.omega, sine.nodes.array.tolist()) == (2, [1, 2])


def test_a_parameter_needs_no_annotation_even_in_a_mixin():
    class Gained:
        gain = jw.parameter(2.0, above=0)

    model = subclass(Gained, Ramp, slope=jw.parameter(3.0, at_most=3))(gain=4)
    assert (model.gain, model.slope) == (4, 3)
    with pytest.raises(jw.InputError, match="at most 3"):
        model.replace(slope=4)


@pytest.mark.parametrize("form", [list, tuple, np.array, jnp.array])
def test_a_default_may_be_a_list_or_an_array(form):
    table = jw.parameter(form([1, 2]), shape="array")
    annotations = {"table": float, "slope": float}
    kind = subclass(Ramp, annotations=annotations, table=table, slope=form([2.0]))
    for model in (kind(), subclass(kind)(), kind(table=[5, 6]).at_defaults()):
        assert (model.table.tolist(), model.slope.tolist()) == ([1, 2], [2])


@pytest.mark.parametrize("base", [jw.Lattice, jw.Cable, jw.Delay, jw.EventLine, jw.Sine, jw.Ring])
def test_a_parameter_that_hides_a_method_is_named(base):
    for name, _ in inspect.getmembers(base, inspect.isroutine):
        # A subclass may have its own use for this name.
        if not name.startswith("_") and name != "link_delays":
            with pytest.raises((jw.InputError, UserWarning), match=f"parameter {name} of Mine"):
                subclass(base, annotations={name: float}, **{name: 1.0})


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"time_step": 0.1}, "constant time_step of Mine hides"),
        ({"coupling": jw.Chain(nodes=3)}, "constant coupling"),
        ({"coupling": property(lambda self: jw.Chain(nodes=3))}, "property coupling"),
        ({"resets": jw.parameter(1.0)}, "parameter resets of Mine hides the flag"),
        ({"reset": jw.parameter(-1.0)}, "parameter reset of Mine hides the method"),
        ({"threshold": lambda self: 0.5}, "threshold must be a value or a property"),
        ({"slope": property(lambda self: 2.0)}, "slope is a parameter of Mine"),
        ({"seed": lambda self: 2}, "seed is a parameter of Mine"),
        ({"variables": {"u", "v"}}, "variables must be a tuple"),
    ],
)
def test_what_cannot_work_is_refused_with_the_class(body, cause):
    with pytest.raises(jw.InputError, match=cause):
        subclass(Ramp, **body)


def test_names_that_can_be_parameters_are():
    class Mine(Ramp):
        variables: tuple[str, ...] = ("x",)
        name: str = "mine"
        threshold: float = 0.5
        has_traces: bool = False

    grid = sweep(Mine(), {"threshold": [0.5, 1]}, backend="xla")
    np.testing.assert_allclose(grid.first_spike, [1.5, 2])
    with pytest.warns(UserWarning, match="parameter waves") as caught:
        kind = subclass(Ramp, waves=jw.parameter(3.0))
    assert caught[0].filename == __file__
    assert jw.measure(kind(), backend="xla").first_spike == pytest.approx(1)


def test_variables_may_be_text():
    assert tuple(subclass(Ramp, variables="u").variables) == ("u",)
    assert subclass(Ramp, variables="V, m h").variables == ("V", "m", "h")
    with pytest.warns(UserWarning, match=r"write \('phi',\)"):
        subclass(Ramp, variables="phi")


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("treshold", "threshold"),
        ("timestep", "time_step"),
        ("j", "J"),
        ("own_stimulus", "own_stimuli"),
    ],
)
def test_a_misspelt_override_is_pointed_out(name, meant):
    with pytest.warns(UserWarning, match=f"uses {name}. Did you mean {meant}"):
        subclass(jw.FHNRing, **{name: 0.5})
    subclass(
        jw.FHNRing,
        **{name: 0.5},
        helper=lambda self: (self.treshold, self.timestep, self.j, self.own_stimulus),
    )


def test_a_constant_is_not_taken_for_a_parameter():
    kind = subclass(Ramp, gain=2.0)
    with pytest.raises(jw.InputError, match=r"gain is a constant.*`gain: float = 2.0`"):
        kind(gain=3)
    with pytest.raises(jw.InputError, match="threshold is a constant"):
        sweep(kind(), {"threshold": [0, 1]})

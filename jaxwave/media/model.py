"""What every kind of model shares."""

import abc
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.parameters import Parameters
from jaxwave.media.record import Readout

T = TypeVar("T")


class Model(Parameters):
    """What every model is: an immutable set of parameters, with equations as its methods.

    Parameters are given by name, checked at once, and read as attributes. A model is a JAX pytree
    whose leaves are all floats, so `jax.grad` and `jax.vmap` take it whole.
    """

    name: ClassVar[str] = ""
    variables: ClassVar[tuple[str, ...]]
    # Values for the parameters that have no default, so that the model can be described.
    example: ClassVar[dict[str, object]] = {}
    _can_be_held: ClassVar[bool] = False

    @classmethod
    def title(cls) -> str:
        # A subclass is another model, so it does not inherit the name.
        return vars(cls).get("name") or cls.__name__

    @abc.abstractmethod
    def node_count(self) -> int:
        """How many nodes a run has."""

    @property
    def has_traces(self) -> bool:
        return True

    def readout(self) -> Readout | None:
        """What turns a run into outputs; None chooses the usual for the model's geometry."""
        return None

    if not TYPE_CHECKING:
        # These names are public, so every model answers to them. Their types are in the protocols
        # of `waves.find` and `infer.hints`, which type checkers make the package go through.

        def waves(self, max_period):
            """The waves from the model's own theory, inadmissible ones included; else None."""

        def speed_branches(self):
            """If waves of several speeds coexist, what tells `fit` the speed of each; else None."""

        def guess_from(self, times):
            """The model with a first guess for `fit`, from first firings; else None."""

    # A model from a cell file has several spellings for a parameter, and equations that are data.

    @classmethod
    def _understood(cls, values: Mapping[str, T]) -> tuple[type[Self], dict[str, T]]:
        """The class that takes these values, and the values under its own names."""
        return cls, dict(values)

    @classmethod
    def _respelt(cls, name: str) -> str:
        """A path to a number, as the class itself spells it."""
        return name

    @classmethod
    def _source_marks(cls) -> dict[str, str]:
        """Digests of whatever holds its equations, apart from code."""
        return {}

    @classmethod
    def _recipe(cls) -> tuple[Callable[..., type], tuple] | None:
        """A function and its arguments that make this class again, if no module defines it."""
        return None

    def _why_idle(self, name: str) -> str:
        """Why no value of this parameter could change a result, or ""."""
        return ""

    def _map_shape(self) -> tuple[int, ...]:
        """Of a parameter with a value for each node."""
        return (self.node_count(),)

    def _sets_structure(self, changed: Callable[[Array], Self]) -> bool:
        """Whether a float, which `changed` puts into the model, decides what is compiled."""
        return False

    def kernel_name(self) -> str | None:
        """The parameter that lists the weights of a node's links, if there is one."""
        return next((name for name, spec in self.specs().items() if spec.shape == "kernel"), None)

    def node_parameters(self) -> dict[str, Array]:
        """The parameters that have a value for each node."""
        return {
            name: getattr(self, name)
            for name, spec in self.specs().items()
            if spec.per_node or spec.shape == "kernel"
            if jnp.ndim(getattr(self, name)) > (spec.shape == "kernel")
        }

    def check_shapes(self) -> None:
        if not getattr(self, "variables", None):
            raise InputError(f"{self.title()} needs `variables`, the names of a node's variables.")
        for name, spec in self.specs().items():
            if spec.holds and not self._can_be_held:
                raise InputError(f"{name} cannot hold an end, since {self.title()} is not a cable.")
        nodes = self.node_count()
        for name, value in self.node_parameters().items():
            kernel = self.specs()[name].shape == "kernel"
            if value.shape[: value.ndim - kernel] != (nodes,):
                raise InputError(
                    f"{name} must be one {'list' if kernel else 'number'} or one for each of the "
                    f"{nodes} nodes, not shape {value.shape}."
                )


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as jw.model('fhn-ring'), not {model!r:.60}.")

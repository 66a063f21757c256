"""The result of `measure`."""

from collections.abc import Iterator, Mapping
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxwave.errors import unknown
from jaxwave.media.fields import is_traced
from jaxwave.media.parameters import brief
from jaxwave.media.status import Status


@jax.tree_util.register_pytree_node_class
class Outputs(Mapping[str, Array]):
    """The result of `measure`: a model's outputs, as `out.speed` or `out["speed"]`.

    It is a mapping of JAX arrays and a pytree, and `dict(out)` has them all. An output that is
    undefined, such as the speed of a wave that died, is NaN. `status` is 0 if the computation
    succeeded, and otherwise a `Status`; then every number is NaN and every flag false.
    """

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values = dict(values)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            raise AttributeError(str(unknown("output", name, self._values)))
        return self._values[name]

    def __getitem__(self, name: str) -> Array:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._values]

    def __repr__(self) -> str:
        shown = {name: brief(value) for name, value in self.items()}
        shown["status"] = status_text(self.status)
        return f"Outputs({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self._values.values()), tuple(self._values)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Array]) -> Self:
        return cls(dict(zip(names, values, strict=True)))


def status_text(status: Array) -> str:
    """With its meaning, if it is one known number."""
    if is_traced(status) or np.ndim(status) or np.asarray(status).dtype.kind != "i":
        return brief(status)
    return f"{int(status)} ({Status(int(status)).label})"

"""What the packages that take traced functions apart have in common."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, Self, TypeVar

from jax import Array
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

# Primitives whose domain has an edge, beyond which they are NaN.
PARTIAL = frozenset(
    ("sqrt", "rsqrt", "log", "log1p", "log2", "log10", "pow", "asin", "acos", "acosh", "atanh")
)


class _Node(Protocol):
    # Operands are made first, so this orders any set of nodes for computing.
    number: int

    @property
    def operands(self) -> Sequence[Self]: ...


N = TypeVar("N", bound=_Node)
T = TypeVar("T")


def needed_by(
    results: Iterable[N], operands: Callable[[N], Iterable[N]] = lambda node: node.operands
) -> list[N]:
    """The results and all that `operands` leads to from them, in an order for computing."""
    found, waiting = set(), list(results)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += operands(node)
    return sorted(found, key=lambda node: node.number)


def results_of(equation: JaxprEqn, operands: Iterable[ArrayLike]) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def of_moving(
    function: Callable[..., T], inputs: Sequence[Array], moving: Sequence[int]
) -> Callable[..., T]:
    """`function(*inputs)` as a function of only the inputs at the places `moving`."""

    def partly(*moved: Array) -> T:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*(replaced.get(k, x) for k, x in enumerate(inputs)))

    return partly

"""A cell as its file gives it, and as it is run. Neither needs the file or Myokit."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.media.cable import CONTINUOUS
from jaxwave.models.cell_file.branches import shielded
from jaxwave.models.cell_file.forms import Forms
from jaxwave.models.cell_file.graph import COMPARISONS, Graph, Listing
from jaxwave.models.cell_file.singularities import regular

# Within this distance of 0, the series of Bernoulli's function is exact to rounding. Beyond it the
# quotient loses at most three digits, in its second derivative.
_NEAR = 0.25
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)
# The last digit of an operand may decide what these give.
_SENSITIVE = (*COMPARISONS, "floor", "ceil", "sqrt", "power", "arcsin", "arccos")


class Constant(NamedTuple):
    # With its component, as in ina.gNa.
    name: str
    value: float
    unit: str
    meaning: str
    # Whether the file computes it from other constants.
    derived: bool


class Cell(NamedTuple):
    title: str
    # The first is the membrane potential, in mV.
    states: tuple[str, ...]
    constants: tuple[Constant, ...]
    # The constants that served only the file's own pacing.
    pacing: tuple[str, ...]
    # Each state's rate in ms, and then each one's initial value.
    equations: Listing


class Program(NamedTuple):
    states: tuple[str, ...]
    rates: Listing
    start: Listing


def program_of(cell: Cell, given: frozenset[str]) -> Program:
    """The derived constants that are `given` no longer follow their formulas."""
    graph = Graph()
    results = graph.take(cell.equations)

    def cut(old: int, node: int) -> int:
        operation, _, name = graph[old]
        return (
            graph.make("constant", detail=name) if operation == "named" and name in given else node
        )

    results = graph.unnamed(graph.rewritten(results, cut))
    rates, start = results[: len(cell.states)], results[len(cell.states) :]
    forms = Forms(graph, {constant.name: constant.value for constant in cell.constants})
    rates = regular(forms, rates, graph.make("state", detail=cell.states[0]))

    rates = _with_fewer_quotients(forms, rates)
    return Program(cell.states, *(graph.listing(shielded(graph, each)) for each in (rates, start)))


def _with_fewer_quotients(forms: Forms, results: list[int]) -> list[int]:
    """One costs several products, and a constant's inverse is worked out only once a run."""
    graph = forms.graph
    edges = [node for node in graph.needed(results) if graph[node].operation in _SENSITIVE]
    exact = set(graph.needed(edges))

    def rule(old: int, node: int) -> int:
        operation, operands, _ = graph[node]
        if operation in ("exp", "bernoulli"):
            return graph.make(operation, forms.gathered(operands[0]), *operands[1:])
        changing = [bool(graph.reads[operand]) for operand in operands]
        if operation == "divide" and changing == [True, False] and old not in exact:
            return graph.multiply(operands[0], graph.divide(graph.one, operands[1]))
        return node

    return graph.rewritten(results, rule)


def constants_in(listing: Listing) -> list[str]:
    return [str(node.detail) for node in listing.nodes if node.operation == "constant"]


# A run asks for the rates many times over, and `jit` traces them once.
@functools.partial(jax.jit, static_argnums=0)
def evaluated(
    listing: Listing, states: Mapping[str, Array], constants: Mapping[str, ArrayLike]
) -> list[Array]:
    values: list[ArrayLike] = []
    for operation, operands, detail in listing.nodes:
        given = [values[operand] for operand in operands]
        match operation:
            case "number":
                values.append(float(detail))
            case "state" | "constant":
                values.append((states if operation == "state" else constants)[str(detail)])
            case "integer_power":
                values.append(jax.lax.integer_pow(given[0], int(detail)))
            case "bernoulli":
                values.append(_bernoulli(*map(jnp.asarray, given)))
            case _:
                values.append(getattr(jnp, operation)(*given))
    return [jnp.asarray(values[result], float) for result in listing.results]


def _bernoulli(u: Array, exponential: Array) -> Array:
    """u / (exp(u) - 1). The exponential is given, since a GHK current needs it anyway."""
    with jax.named_scope(CONTINUOUS):
        near, square = jnp.abs(u) < _NEAR, u * u
        even = _BERNOULLI[-1] * square
        for coefficient in _BERNOULLI[-2::-1]:
            even = (coefficient + even) * square
        return jnp.where(near, 1 - 0.5 * u + even, u / jnp.where(near, 1.0, exponential - 1))

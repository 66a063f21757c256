"""The sheet kind: reaction and diffusion in a plane, in square cells, to second order."""

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES, require_memory
from jaxwave.media.cable import CONTINUOUS, REAL_REACH, SAFE_REACH, share_above
from jaxwave.media.faces import CONTACT, RATES
from jaxwave.media.fields import REQUIRED, Indices, Number, as_flag, is_traced, option, scalar, size
from jaxwave.media.flow import State
from jaxwave.media.grid import SIDES, Grid, exchange_rates
from jaxwave.media.lattice import Lattice
from jaxwave.media.maps import Mask, mask_or_none, on_mesh, require_map
from jaxwave.media.parameters import Constraint, Derived, Parameters, brief
from jaxwave.media.placing import At, Frame, LaidBump, in_lengths
from jaxwave.media.stimuli import Signal, Stimulus
from jaxwave.media.tensors import (
    Diffusion,
    conduction,
    diffusions_in,
    has_direction,
    is_uniform,
    positivity,
)

# A cell's own value. No attribute can have this name.
_TISSUE = "is tissue"
# No run holds fewer numbers than these for each variable of a cell.
_LEAST_COPIES = 12


def _as_edges(name: str, value: object) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, str) or value not in ("x", "y"):
        raise InputError(f"{name} must be true, false, 'x' or 'y', not {value!r:.60}.")
    return value


def _as_derived(name: str, value: Iterable[Mask]) -> Derived:
    return Derived(value)


class Sheet(Lattice):
    """Reaction and diffusion in a plane, such as cardiac tissue, in square cells.

        w_t = reaction(w) + div(D grad w)

    Subclass this with `variables`, `reaction`, `diffusion` and `initial_state`, and a `duration`
    parameter. `time_step`, if given, need only resolve the reaction. Edges are sealed.

    A *map* is an array `[rows, columns]`, with x along a row. A parameter's map may be coarser
    than the mesh. The cells are the nodes, numbered `row * columns + column`.
    """

    default_rtol: ClassVar[float] = 1e-5

    length: Number = scalar(REQUIRED, "extent along a row", above=0)
    rows: int = size(100, "number of cells along y", at_most=MAX_NODES)
    columns: int = size(100, "number of cells along x", at_most=MAX_NODES)
    periodic: bool | str = option(False, "join opposite edges: all, or along 'x' or 'y'", _as_edges)
    mask: Mask | None = option(None, "a map that is true where there is tissue", mask_or_none)
    check_mesh: bool = option(True, "fail if the mesh is too coarse for the front", as_flag)
    # Under `jit` every length is traced, but the engine must know which cells a signal drives.
    driven_cells: tuple[Mask, ...] = option(Derived(), "", _as_derived)

    def __init__(self, **values: object) -> None:
        Parameters.__init__(self, **values)
        self._check_mesh()
        object.__setattr__(self, "driven_cells", Derived(self._find_driven_cells()))

    @abc.abstractmethod
    def reaction(self, state: State, above: Array, drive: Array) -> Sequence[ArrayLike]:
        """The rate of each variable without diffusion, at one place. Arguments are a `Cable`'s."""

    @abc.abstractmethod
    def diffusion(self) -> Diffusion | Sequence[Diffusion]:
        """A number, a map, `Fibres` or a `Tensor`; or a list of those, for the first variables."""

    def spacing(self) -> Array:
        """The side of a cell."""
        return self.length / self.columns

    def positions(self) -> tuple[Array, Array]:
        """Maps of x and y at the centres of the cells."""
        rows, columns = np.indices((self.rows, self.columns)) + 0.5
        return jnp.asarray(columns) * self.spacing(), jnp.asarray(rows) * self.spacing()

    def tissue(self) -> np.ndarray:
        """A map that is true where there is tissue."""
        mesh = self.rows, self.columns
        return np.ones(mesh, bool) if self.mask is None else self.mask.on("mask", mesh)

    def node_count(self) -> int:
        return self.rows * self.columns

    def coupling(self) -> Grid:
        return self._grid(corners=any(map(has_direction, self._diffusions())))

    def _grid(self, corners: bool = False) -> Grid:
        return Grid(
            rows=self.rows,
            columns=self.columns,
            joins_rows=self.periodic in (True, "y"),
            joins_columns=self.periodic in (True, "x"),
            corners=corners,
        )

    def meshed(self) -> Self:
        """With each parameter that is a map given for every cell."""
        maps, mesh = self._maps(), (self.rows, self.columns)
        return self.replace_unchecked(**{k: on_mesh(k, x, mesh) for k, x in maps.items()})

    def _maps(self) -> dict[str, Array]:
        """The parameters that are maps, as they were given."""
        return super().node_parameters()

    def node_parameters(self) -> dict[str, Array]:
        meshed = self.meshed()
        return {name: getattr(meshed, name).ravel() for name in self._maps()}

    def _own_start(self) -> State:
        return Lattice._own_start(self.meshed())

    def _check_mesh(self) -> None:
        """Before anything of the mesh's size is made."""
        cells, title = self.node_count(), f"A sheet of {self.rows:,} by {self.columns:,} cells"
        advice = "Use fewer rows or columns."
        if cells > MAX_NODES:
            raise InputError(f"{title} is too large: the limit is {MAX_NODES:,} cells. {advice}")
        variables = len(getattr(self, "variables", ()))
        require_memory(8 * _LEAST_COPIES * variables * cells, title, advice)
        self.tissue()
        for name, value in self._maps().items():
            require_map(name, value.shape, (self.rows, self.columns))

    def _map_shape(self) -> tuple[int, ...]:
        return self.rows, self.columns

    def _frame(self) -> Frame:
        return Frame(self._grid(), self.spacing())

    def _as_written(self) -> list[Stimulus]:
        return [*self.own_stimuli(), *self.given_stimuli]

    def _placed_signals(self) -> list[At]:
        return [s for s in self._as_written() if isinstance(s, At) and isinstance(s.what, Signal)]

    def _find_driven_cells(self) -> tuple[Mask, ...]:
        with jax.ensure_compile_time_eval():
            # Under `grad` or `jacfwd` alone, the values themselves are at hand.
            known = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, self)
            placed, frame = known._placed_signals(), known._frame()
            covered = [frame.covered(at) for at in placed]
        if not is_traced(covered):
            for at, cells in zip(placed, covered, strict=True):
                if not np.any(cells & self.tissue()):
                    raise InputError(known._outside(at))
            return tuple(Mask("driven_cells", cells) for cells in covered)
        if len(self.driven_cells) != len(placed):
            raise InputError(
                "The cells that a signal drives must be known before a run is compiled, so jit and "
                "vmap cannot trace its place or the sheet's length. A sweep can vary them."
            )
        # They are those of the model that this is a copy of. `_rules` checks that they fit.
        return self.driven_cells

    def _sets_structure(self, changed: Callable[[Array], Self]) -> bool:
        traced = []

        def place(value: Array) -> None:
            with jax.ensure_compile_time_eval():
                sheet = changed(value)
                traced.append(
                    is_traced([sheet._frame().covered(s) for s in sheet._placed_signals()])
                )

        if self.driven_cells and not is_traced(self):
            jax.eval_shape(place, 0.0)
        return any(traced)

    def _outside(self, at: At) -> str:
        message = f"{at.described()} is outside the tissue"
        if is_traced(self.length):
            return f"{message}."
        height = self.length * self.rows / self.columns
        extent = f"x runs from 0 to {brief(self.length)} and y from 0 to {brief(height)}"
        return f"{message}: {extent}{'' if self.mask is None else ', within the mask'}."

    def _on_nodes(self) -> tuple[list[Stimulus], list[Stimulus]]:
        frame, driven, laid = self._frame(), iter(self.driven_cells), list[Stimulus]()
        for stimulus in (in_lengths(each, frame) for each in self._as_written()):
            if not isinstance(stimulus, At):
                laid.append(stimulus)
            elif isinstance(what := stimulus.what, Signal):
                cells = next(driven).on("driven_cells", frame.shape) & self.tissue()
                laid.append(what.replace_unchecked(nodes=Indices("nodes", np.flatnonzero(cells))))
            else:
                shape = {"height": what.height, "width": what.width}
                laid.append(LaidBump(**shape, at=stimulus, frame=frame, tissue=self.mask))
        own = len(laid) - len(self.given_stimuli)
        return laid[:own], laid[own:]

    def _stimulus_constraints(self) -> Iterator[Constraint]:
        frame, tissue = self._frame(), self.tissue()
        for at, cells in zip(self._placed_signals(), self.driven_cells, strict=True):
            yield frame.still_covers(at, cells), f"{at.described()} has moved: use `replace`."
        for each in (in_lengths(each, frame) for each in self._as_written()):
            if isinstance(each, At):
                yield (frame.covered(each) & tissue).any(), self._outside(each)
            elif isinstance(each, Signal) and len(nodes := each.nodes.array):
                message = f"The {each.title()} at node {nodes[0]} is outside the tissue."
                yield tissue.ravel()[nodes].any(), message

    def per_variable(
        self, method: str, values: Sequence[ArrayLike], nodes: int | None = None
    ) -> State:
        if nodes is not None and isinstance(values, Sequence):
            name, mesh = f"{self.title()}.{method}", (self.rows, self.columns)
            values = [on_mesh(name, x, mesh).ravel() if jnp.ndim(x) == 2 else x for x in values]
        return super().per_variable(method, values, nodes)

    def _rules(self) -> Iterator[Constraint]:
        yield from self._stimulus_constraints()
        for variable, each in zip(self.variables, self._diffusions(), strict=False):
            yield from positivity(variable, each, self.tissue())
        yield from super()._rules()

    def _diffusions(self) -> list[Diffusion]:
        mesh = self.rows, self.columns
        return diffusions_in(self.meshed().diffusion(), self.title(), self.variables, mesh)

    def face_values(self) -> dict[str, Array]:
        """What each cell needs to know of its neighbours. `cell` finds it among the attributes."""
        values, grid = {}, self.coupling()
        if self.mask is not None:
            values[_TISSUE] = jnp.asarray(self.tissue().ravel(), float)
        for k, each in enumerate(self._diffusions()):
            if self.mask is not None or not is_uniform(each):
                rates, contact = exchange_rates(grid, conduction(each, self.tissue()))
                values[f"{RATES} {k}"] = rates / self.spacing() ** 2
                values |= {} if k else {CONTACT: contact}
        return values

    def emit(self, state: State) -> State:
        return state[: len(self._diffusions())]

    def cell(self, state: State, coupled: Sequence[Sequence[Array]], drive: Array) -> State:
        local = vars(self)
        with jax.named_scope(CONTINUOUS):
            heights = [x - self.threshold for x in (state[0], *coupled[0][:SIDES])]
            above = _share_above(heights[0], heights[1:], local.get(CONTACT))
        rates = list(self.per_variable("reaction", self.reaction(state, above, drive)))
        for k, (heard, uniform) in enumerate(zip(coupled, self._diffusions(), strict=True)):
            if (faces := local.get(f"{RATES} {k}")) is None:
                bend = (heard[0] + heard[1]) + (heard[2] + heard[3]) - SIDES * state[k]
                rates[k] += jnp.asarray(uniform) / self.spacing() ** 2 * bend
            else:
                rates[k] += sum(w * (x - state[k]) for w, x in zip(faces, heard, strict=False))
        if _TISSUE in local:
            rates = [jnp.where(local[_TISSUE] > 0, rate, 0.0) for rate in rates]
        return tuple(rates)

    def fastest_decay(self) -> Array:
        """The greatest rate at which diffusion flattens a pattern."""
        faces, rates = self.face_values(), []
        for k, each in enumerate(self._diffusions()):
            own = faces.get(f"{RATES} {k}")
            total = (
                SIDES * jnp.asarray(each) / self.spacing() ** 2
                if own is None
                else own.sum(axis=1).max()
            )
            rates.append(2 * total)
        return jnp.max(jnp.array(rates))

    def explicit_step(self) -> ArrayLike | None:
        accurate = self.time_step()
        return None if accurate is None else 1 / (self.fastest_decay() / SAFE_REACH + 1 / accurate)

    def stability_limit(self) -> Array:
        return REAL_REACH / self.fastest_decay()

    def default_solver(self) -> str:
        return "euler"


def _share_above(own: Array, others: Sequence[Array], contact: Array | None) -> Array:
    """A cable's share along each axis, weighed by how far the front faces that way."""
    if contact is not None:
        others = [own + contact[side] * (other - own) for side, other in enumerate(others)]
    pairs = others[:2], others[2:]
    shares = [share_above(own, one) + share_above(own, other) for one, other in pairs]
    along, up = ((one - own) ** 2 + (other - own) ** 2 for one, other in pairs)
    sloped = along + up > jnp.finfo(own.dtype).tiny ** 0.5
    return shares[0] + (shares[1] - shares[0]) * up / jnp.where(sloped, along + up, 1.0)

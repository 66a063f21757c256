"""The models that a cell file gives: a cable or a sheet of its cells, or one cell alone."""

import functools
import inspect
import math
import re
import textwrap
import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, Self, TypeVar, cast

import numpy as np
from jax import Array

from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_NODES
from jaxwave.media.cable import Cable
from jaxwave.media.fields import Indices, Number, Spec, parameter, scalar, size
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.parameters import Constraint
from jaxwave.media.sheet import Sheet
from jaxwave.media.stimuli import Constant, PulseTrain, Stimulus
from jaxwave.media.tensors import Diffusion, Fibres
from jaxwave.models.cell_file.cell import Cell, Program, constants_in, evaluated, program_of
from jaxwave.models.cell_file.graph import Listing
from jaxwave.models.cell_file.naming import fields_of, identifiers, meant_by
from jaxwave.runs.identity.hashing import digest

T = TypeVar("T")

_STEP = 0.01
# The model's own stimulus drives this share of a cable, or of a sheet's columns.
_DRIVEN = 0.1
_NEVER = 1e12
# Other parts of jaxwave look for these in a model, or give them to its outputs.
_LOOKED_FOR = (
    *("medium", "pulse", "inverted", "realizations", "status", "speed", "width", "period"),
    *("apd", "di", "cv", "alternans", "beat", "row", "column", "sustained"),
)


class Membrane(Lattice):
    """What every shape shares. `class_of` adds a file's equations and constants."""

    _cell: ClassVar[Cell]
    _program: ClassVar[Program]
    # The field of each constant. A derived one has it only once it has been `_given` a value.
    _fields: ClassVar[dict[str, str]]
    _given: ClassVar[frozenset[str]] = frozenset()

    duration: Number = scalar(500.0, "length of the run, ms", unit="ms", above=0)
    amplitude: Number = scalar(50.0, "of the model's own stimulus, mV/ms; 0 is off", unit="mV/ms")
    pulse_width: Number = scalar(1.0, "how long that lasts from time 0, ms", unit="ms", above=0)
    threshold: Number = scalar(0.0, "the potential at which a node fires, mV", unit="mV")  # type: ignore[misc]

    def rates(self, state: State, drive: Array) -> State:
        states = dict(zip(self._program.states, state, strict=True))
        first, *others = self._evaluated(self._program.rates, states)
        return first + drive, *others

    def initial_state(self, key: Array) -> Sequence[Array]:
        return self._evaluated(self._program.start, {})

    def _evaluated(self, listing: Listing, states: dict[str, Array]) -> list[Array]:
        constants = {name: getattr(self, self._fields[name]) for name in constants_in(listing)}
        return evaluated(listing, states, constants)

    def own_stimuli(self) -> Sequence[Stimulus]:
        pulse = Constant(nodes=Indices("nodes", self._stimulated()))
        return [pulse.replace_unchecked(amplitude=self.amplitude, stop=self.pulse_width)]

    def _stimulated(self) -> np.ndarray:
        return np.arange(max(1, round(_DRIVEN * self.node_count())))

    def default_solver(self) -> str:
        return "split"

    def time_step(self) -> float:
        return _STEP

    def __new__(cls, *_: object, **values: object) -> Self:
        return super().__new__(cls._understood(values)[0])

    def __init__(self, **values: object) -> None:
        super().__init__(**self._understood(values)[1])  # type: ignore[arg-type]

    def replace(self, **changes: object) -> Self:
        return super().replace(**self._understood(changes)[1])

    def __reduce__(self) -> tuple[object, ...]:
        return object.__new__, (_picklable(type(self)),), vars(self)

    @classmethod
    def _recipe(cls) -> tuple[Callable[..., type], tuple] | None:
        if "_program" not in vars(cls):
            return None
        (base,) = cls.__bases__
        for shape in (shape for shape, kind in SHAPES.items() if kind is base):
            return class_of, (cls._cell, shape)
        assert issubclass(base, Membrane)
        return _also_given, (_picklable(base), cls._given - base._given)

    @classmethod
    def _understood(cls, values: Mapping[str, T]) -> tuple[type[Self], dict[str, T]]:
        specs, found = cls.specs(), dict[str, T]()
        for name, value in values.items():
            if (field := cls._path(name, specs)) in found:
                raise InputError(f"{field} is given twice, the second time as {name}.")
            found[field] = value
        new = frozenset(n for n, field in cls._fields.items() if field in found.keys() - specs)
        return cast(type[Self], _also_given(cls, new)) if new else cls, found

    @classmethod
    def _respelt(cls, name: str) -> str:
        path = cls._path(name, specs := cls.specs())
        field = path.partition(".")[0]
        for constant in cls._cell.constants:
            if cls._fields[constant.name] == field and field not in specs:
                raise InputError(
                    f"{constant.name} is computed from other constants. Vary one of those, or "
                    f"first give it a value of its own, as in {field}={constant.value:.6g}."
                )
        return path

    @classmethod
    def _path(cls, name: str, specs: Mapping[str, object]) -> str:
        """With a constant's field in place of any spelling of it. An entry's index may follow."""
        word = re.sub(r"(?<=.)(\.\d+)+$", "", name)
        entry = name[len(word) :]
        if word in specs or word in cls._fields.values():
            return name
        for derived in (False, True):
            meant = meant_by(word, (c.name for c in cls._cell.constants if c.derived == derived))
            meant = [word] if word in meant else meant
            if meant[1:]:
                raise InputError(f"{word} is ambiguous in {cls.title()}: say {' or '.join(meant)}.")
            if meant:
                return cls._fields[meant[0]] + entry
        # Such as stimulus.amplitude.
        if name.partition(".")[0] == "stimulus":
            return name
        for meant_name in meant_by(word, cls._cell.pacing):
            raise InputError(
                f"{meant_name} belongs to the file's own pacing, which is off. Use amplitude and "
                "pulse_width, or give a stimulus."
            )
        for meant_name in meant_by(word, cls._cell.states):
            raise InputError(f"{meant_name} is a state, and not a constant. Give start_state.")
        raise unknown("parameter", name, specs, cls.title())

    def _why_idle(self, name: str) -> str:
        listings = self._program.rates, self._program.start
        used = {self._fields[each] for listing in listings for each in constants_in(listing)}
        # A user's subclass may read any constant.
        idle = name in self._fields.values() and name not in used and self._recipe() is not None
        return "no rate or initial value depends on it" if idle else ""

    @classmethod
    def _source_marks(cls) -> dict[str, str]:
        """The constants' values are parameters, and how the rates are rewritten may change."""
        text = repr((cls._cell.states, cls._cell.equations, sorted(cls._given)))
        return {"the cell file": digest(text)}


class CellCable(Membrane, Cable):
    """A cable of the cells of {title}, in mV, ms and mm.

        V_t = (the file's own rate) + drive + (D V_x)_x

    Every cell starts in the file's initial state, and the file's own pacing is off. A pulse of
    `amplitude` drives the first tenth of the cable. The file's constants keep the file's units.
    """

    length: Number = scalar(20.0, "length of the cable, mm", unit="mm", above=0)
    nodes: int = size(200, "number of equal cells", at_least=8, at_most=MAX_NODES)
    D: Number = parameter(0.1, "diffusion coefficient, mm^2/ms", unit="mm^2/ms", at_least=0)
    pulse_width: Number = scalar(2.0, "how long that lasts from time 0, ms", unit="ms", above=0)

    def reaction(self, state: State, above: Array, drive: Array) -> State:
        return self.rates(state, drive)

    def diffusion(self) -> Array:
        return self.D

    @property
    def switches(self) -> bool:
        return False


def _map_or_none(name: str, value: object) -> Number:
    return None if value is None else Spec(at_least=0).accept(name, value)


_ACROSS = Spec(
    "if there are fibres: the diffusion across them, mm^2/ms (one value, or a map)",
    at_least=0,
    convert=_map_or_none,
    unit="mm^2/ms",
)


class CellSheet(Membrane, Sheet):
    """A sheet of the cells of {title}, in mV, ms and mm.

        V_t = (the file's own rate) + drive + div(D grad V)

    Every cell starts in the file's initial state, and the file's own pacing is off. A pulse of
    `amplitude` drives the leftmost tenth. The file's constants keep the file's units.
    """

    length: Number = scalar(10.0, "extent along a row, mm", unit="mm", above=0)
    D: Number = parameter(0.1, "diffusion, along any fibres, mm^2/ms", unit="mm^2/ms", at_least=0)
    D_across: Number = _ACROSS.field(None)
    angle: Number = parameter(0.0, "of the fibres, in radians from x towards y")
    duration: Number = scalar(50.0, "length of the run, ms", unit="ms", above=0)
    pulse_width: Number = scalar(2.0, "how long that lasts from time 0, ms", unit="ms", above=0)

    def reaction(self, state: State, above: Array, drive: Array) -> State:
        return self.rates(state, drive)

    def diffusion(self) -> Diffusion:
        return self.D if self.D_across is None else Fibres(self.D, self.D_across, self.angle)

    def constraints(self) -> Iterable[Constraint]:
        if self.D_across is None:
            yield self.angle == 0, "angle is that of fibres, so give D_across too."

    def _maps(self) -> dict[str, Array]:
        is_map = getattr(self.D_across, "ndim", 0)
        return super()._maps() | ({"D_across": self.D_across} if is_map else {})

    def _stimulated(self) -> np.ndarray:
        tissue = self.tissue()
        beyond = tissue.any(axis=0).argmax() + max(1, round(_DRIVEN * self.columns))
        return np.flatnonzero(tissue & (np.arange(self.columns) < beyond))

    def _why_idle(self, name: str) -> str:
        without_fibres = name == "angle" and self.D_across is None
        return "there are no fibres without D_across" if without_fibres else super()._why_idle(name)


class SingleCell(Membrane):
    """One cell of {title}, in mV and ms.

        V' = (the file's own rate) + drive

    It starts in the file's initial state, and the file's own pacing is off. A pulse of `amplitude`
    drives it once. The file's constants keep the file's units.
    """

    def cell(self, state: State, coupled: Array, drive: Array) -> State:
        return self.rates(state, drive)

    def own_stimuli(self) -> Sequence[Stimulus]:
        if any(isinstance(stimulus, PulseTrain) for stimulus in self.stimulus):
            return super().own_stimuli()
        # As a train of one pulse it is a beat, whose duration is then read.
        pulse = {"amplitude": self.amplitude, "width": self.pulse_width, "stop": self.pulse_width}
        return [PulseTrain(period=_NEVER, width=1.0).replace_unchecked(**pulse)]


SHAPES: dict[str, type[Membrane]] = {"cable": CellCable, "cell": SingleCell, "sheet": CellSheet}


# The same class each time, so that what was compiled for it is used again.
@functools.cache
def class_of(cell: Cell, shape: str) -> type[Membrane]:
    # A constant has the same field in every shape.
    taken = {name for base in SHAPES.values() for name in (*dir(base), *base.specs())}
    fields = fields_of(cell, {*taken, *_LOOKED_FOR, "variables", "self", "cls"})
    description = inspect.cleandoc(SHAPES[shape].__doc__ or "").format(title=cell.title)
    if derived := ", ".join(fields[c.name] for c in cell.constants if c.derived):
        listed = f"These follow from other constants, unless they are given a value: {derived}."
        description += "\n\n" + textwrap.fill(listed, 96)
    members = {
        "__doc__": description,
        "name": f"{cell.title}:{shape}",
        "variables": tuple(identifiers(cell.states).values()),
    }
    given = frozenset(constant.name for constant in cell.constants if not constant.derived)
    return _subclass(SHAPES[shape], members, cell, fields, given)


@functools.cache
def _also_given(kind: type[Membrane], names: frozenset[str]) -> type[Membrane]:
    """A derived constant that has been given a value is a parameter like the others."""
    members = {"__doc__": kind.__doc__, "name": kind.title()}
    return _subclass(kind, members, kind._cell, kind._fields, names)


def _subclass(
    base: type[Membrane],
    described: Mapping[str, object],
    cell: Cell,
    fields: dict[str, str],
    names: frozenset[str],
) -> type[Membrane]:
    """With a new parameter for each of `names`."""
    given = base._given | names
    new = {
        fields[name]: parameter(value, meaning, unit=unit, infinite=value == math.inf)
        for name, value, unit, meaning, _ in cell.constants
        if name in names
    }
    members = {**described, **new, "__annotations__": dict.fromkeys(new, Number)}
    members |= {"_cell": cell, "_fields": fields, "_given": given, "__module__": __name__}
    members["_program"] = program_of(cell, given)
    return types.new_class(base.__name__, (base,), exec_body=lambda body: body.update(members))


class _Remade:
    """It unpickles as a class that another process could not import, and needs no file."""

    def __init__(self, recipe: tuple[Callable[..., type], tuple]) -> None:
        self.recipe = recipe

    def __reduce__(self) -> tuple[Callable[..., type], tuple]:
        return self.recipe


def _picklable(kind: type[Membrane]) -> type[Membrane] | _Remade:
    return kind if (recipe := kind._recipe()) is None else _Remade(recipe)

"""The solvers that come from diffrax, by name or as objects."""

import dataclasses

import diffrax

from jaxwave.engine.settings import POSITIVE, Choices
from jaxwave.engine.xla.lattice.control import least_rtol
from jaxwave.engine.xla.lattice.foreign import Foreign
from jaxwave.engine.xla.lattice.implicit import Implicit
from jaxwave.engine.xla.lattice.stepper import Stepper
from jaxwave.engine.xla.lattice.tableaus import implicit_tableau
from jaxwave.errors import InputError, unknown
from jaxwave.media.fields import is_traced

METHODS = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "bosh3": diffrax.Bosh3,
    "heun": diffrax.Heun,
    "kvaerno3": diffrax.Kvaerno3,
    "kvaerno4": diffrax.Kvaerno4,
    "kvaerno5": diffrax.Kvaerno5,
}


def stepper_for(choices: Choices, default_rtol: float) -> Stepper:
    solver = choices.solver
    if isinstance(solver, str):
        if solver.lower() not in METHODS:
            raise unknown("solver", solver, ["rk4", "split", "euler", *METHODS])
        solver = METHODS[solver.lower()]()
    floor = least_rtol()
    usual = max(default_rtol, 10 * floor)
    rtol = POSITIVE.accept("rtol", usual if choices.rtol is None else choices.rtol)
    if not is_traced(rtol) and rtol < floor:
        raise InputError(
            f"rtol must be at least {floor:.2g}: the floats in use cannot meet {rtol}."
        )
    atol = POSITIVE.accept("atol", rtol if choices.atol is None else choices.atol)
    tableau = implicit_tableau(solver)
    stepper = Foreign.of(solver, rtol, atol) if tableau is None else Implicit(rtol, atol, tableau)
    return dataclasses.replace(stepper, follows_scales=choices.atol is None)

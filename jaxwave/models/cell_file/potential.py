"""Which variable of a Myokit model is the membrane potential, and in what unit a variable is."""

import myokit

from jaxwave.errors import InputError

_NAMES = ("v", "vm", "v_m", "vmem", "v_mem", "voltage", "membrane_potential", "membrane_voltage")
# Without a unit of voltage, these could be anything.
_DOUBTFUL_NAMES = ("e", "em", "e_m", "potential")
_HOW_TO_SAY = (
    "Mark it with `label membrane_potential` in a .mmt file, or with the oxmeta annotation "
    "membrane_voltage in CellML"
)


def unit_of(variable: myokit.Variable) -> myokit.Unit | None:
    """The one that it declares, or else the one after its value."""
    if variable.unit() is not None:
        return variable.unit()
    value = variable.initial_value() if variable.is_state() else variable.rhs()
    while isinstance(value, myokit.PrefixMinus | myokit.PrefixPlus):
        value = value[0]
    return value.unit() if isinstance(value, myokit.Number) else None


def size_in(unit: myokit.Unit, target: myokit.Unit) -> float | None:
    if not myokit.Unit.can_convert(unit, target):
        return None
    # Myokit keeps a multiplier as its logarithm, which blurs the last digits.
    return float(f"{float(myokit.Unit.conversion_factor(unit, target)):.13g}")


def marked(model: myokit.Model, label: str, annotation: str) -> myokit.Variable | None:
    annotated = (v for v in model.variables(deep=True) if v.meta.get("oxmeta") == annotation)
    labelled = model.label(label)
    return next(annotated, None) if labelled is None else labelled


def membrane_potential(model: myokit.Model) -> myokit.Variable:
    """Myokit's own guess would settle for any state, and would break a tie by chance."""
    if (variable := marked(model, "membrane_potential", "membrane_voltage")) is not None:
        return variable
    ranks = {v: rank for v in model.variables(const=False, bound=False) if (rank := _rank(v))}
    best = [variable for variable, rank in ranks.items() if rank == max(ranks.values())]
    if not best:
        raise InputError(
            "it has no membrane potential: no state is in volts, and no variable that changes has "
            f"a name such as V. {_HOW_TO_SAY}"
        )
    if best[1:]:
        names = " or ".join(sorted(variable.qname() for variable in best))
        raise InputError(f"its membrane potential could be {names}. {_HOW_TO_SAY}")
    return best[0]


def _rank(variable: myokit.Variable) -> tuple[bool, ...]:
    """Empty if it cannot be the potential."""
    unit, name = unit_of(variable), variable.name()
    volts = unit is not None and size_in(unit, myokit.units.V) is not None
    named = name.lower() in _NAMES + _DOUBTFUL_NAMES * volts
    if not ((named or variable.is_state()) if volts else (named and unit is None)):
        return ()
    placed = variable.parent().name().lower() in ("membrane", "cell")
    return volts, named, placed, name[0] == "V", variable.is_state()

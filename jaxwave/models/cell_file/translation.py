"""From Myokit's model to a `Cell`: in mV and ms, with the potential first and the pacing off."""

import functools
import graphlib
import math
from pathlib import Path

import myokit

from jaxwave.errors import InputError
from jaxwave.media.names import warn
from jaxwave.models.cell_file.cell import Cell, Constant
from jaxwave.models.cell_file.forms import Forms
from jaxwave.models.cell_file.graph import COMPARISONS, LOGIC, Graph
from jaxwave.models.cell_file.pacing import stimuli
from jaxwave.models.cell_file.parsing import Parsed, parsed
from jaxwave.models.cell_file.potential import marked, membrane_potential, size_in, unit_of

_OPERATIONS = {
    myokit.Plus: "add",
    myokit.Minus: "subtract",
    myokit.Multiply: "multiply",
    myokit.Divide: "divide",
    myokit.PrefixMinus: "negative",
    myokit.Sqrt: "sqrt",
    myokit.Exp: "exp",
    myokit.Log10: "log10",
    myokit.Sin: "sin",
    myokit.Cos: "cos",
    myokit.Tan: "tan",
    myokit.ASin: "arcsin",
    myokit.ACos: "arccos",
    myokit.ATan: "arctan",
    myokit.Floor: "floor",
    myokit.Ceil: "ceil",
    myokit.Abs: "abs",
    myokit.Equal: "equal",
    myokit.NotEqual: "not_equal",
    myokit.Less: "less",
    myokit.LessEqual: "less_equal",
    myokit.And: "logical_and",
    myokit.Or: "logical_or",
    myokit.Not: "logical_not",
}
_MIRRORED = {myokit.More: "less", myokit.MoreEqual: "less_equal"}
# What a simulator is meant to supply. Here the stimulus and the neighbours act on the potential.
_SUPPLIED = ("pace", "diffusion_current")
_LARGEST_WHOLE_POWER = 64
# The state that stands for the time, if anything but the pacing reads it.
_CLOCK = "time"


def read_cell(path: Path, data: bytes) -> Cell:
    source = parsed(path, data)
    try:
        return _Translation(source, path).cell()
    except InputError as error:
        raise InputError(f"Cannot use {path.name}: {error}.") from None


class _Translation:
    def __init__(self, source: Parsed, path: Path) -> None:
        self.source, self.model, self.path, self.graph = source, source.model, path, Graph()
        self.variables = {v.qname(): v for v in self.model.variables(deep=True, sort=True)}
        # A node for each variable, and for each state's derivative in the file's own units.
        self.nodes: dict[myokit.LhsExpression, int] = {}
        self.defaults: dict[str, float] = {}
        self.forms = Forms(self.graph, self.defaults)
        # What is wrong with a variable counts only if the rates need it.
        self.faults: dict[str, str] = {}

    def cell(self) -> Cell:
        graph, potential = self.graph, membrane_potential(self.model)
        self._translate()
        states = {state.qname(): state for state in self.model.states()}
        rates = [
            graph.divide(self.nodes[state.lhs()], graph.number(self._ms(state)))
            for state in states.values()
        ]
        start = [self._guarded(state, state.initial_value()) for state in states.values()]
        carrier, slope, offset = self._carrier(potential)
        k = list(states).index(carrier)
        paced = graph.names("constant", rates) | graph.names("named", rates)
        rates = self._unpaced(rates, rates[k])
        for name in sorted(self.faults.keys() & graph.names("constant", [*rates, *start, slope])):
            raise InputError(f"{name} {self.faults[name]}")

        voltage = graph.make("state", detail=potential.qname())
        own = graph.divide(graph.subtract(voltage, offset), slope)
        rates = graph.replaced(rates, {graph.make("state", detail=carrier): own})
        rates.insert(0, graph.multiply(slope, rates.pop(k)))
        start.insert(0, graph.add(graph.multiply(slope, start.pop(k)), offset))
        names = [potential.qname(), *(name for name in states if name != carrier)]
        if any(graph.make("time") in graph.reads[rate] for rate in rates):
            self._warn_of_the_clock(rates)
            names.append(_CLOCK)
            rates = graph.replaced(rates, {graph.make("time"): graph.make("state", detail=_CLOCK)})
            rates, start = [*rates, graph.one], [*start, graph.zero]
        self._check_start(dict(zip(names, start, strict=True)), potential)

        used = graph.names("constant", rates + start) | graph.names("named", rates + start)
        constants = list(filter(None, map(self._constant, self.variables)))
        pacing = tuple(c.name for c in constants if c.name in paced - used)
        return Cell(
            title=self.model.name() or "unnamed",
            states=tuple(names),
            constants=tuple(c for c in constants if c.name not in pacing),
            pacing=pacing,
            equations=graph.listing(rates + start),
        )

    def _translate(self) -> None:
        graph, order = self.graph, graphlib.TopologicalSorter[str]()
        for name, variable in self.variables.items():
            read = () if variable.is_bound() else variable.rhs().references()
            # A state's value is known from the start, unlike its derivative.
            waits = (r for r in read if isinstance(r, myokit.Derivative) or not r.var().is_state())
            order.add(name, *sorted(reference.var().qname() for reference in waits))
            if variable.is_state():
                self.nodes[myokit.Name(variable)] = graph.make("state", detail=name)
        for name in order.static_order():
            variable = self.variables[name]
            if self._is_time(variable):
                unit = graph.number(self._ms(variable))
                self.nodes[variable.lhs()] = graph.divide(graph.make("time"), unit)
                continue
            if variable.binding() in _SUPPLIED:
                node = graph.zero
            else:
                node = self._guarded(variable, variable.rhs())
            literal = not variable.is_state() and not variable.is_bound()
            if literal and not variable.rhs().references() and name not in self.faults:
                self.defaults[name] = float(self.forms.values(node)[0])
                node = graph.make("constant", detail=name)
                if math.isnan(self.defaults[name]):
                    self.faults[name] = "is not a number"
            elif not variable.is_state():
                node = graph.make("named", node, detail=name)
            self.nodes[variable.lhs()] = node

    def _is_time(self, variable: myokit.Variable) -> bool:
        """Myokit binds any one of a CellML file's copies of the time, and converts the others."""
        time = self.model.time()
        copies = variable.qname() in self.source.valueless and not variable.is_state()
        return variable is time or (copies and variable.rhs().depends_on(myokit.Name(time)))

    def _guarded(self, variable: myokit.Variable, expression: myokit.Expression) -> int:
        """Or a constant of its name, which stands for its fault."""
        name = variable.qname()
        try:
            if name in self.source.valueless:
                raise InputError(f"has no {'initial ' * variable.is_state()}value")
            return self._number(self._expression(expression, variable))
        except InputError as fault:
            self.faults[name], self.defaults[name] = str(fault), math.nan
            return self.graph.make("constant", detail=name)

    def _expression(self, expression: myokit.Expression, owner: myokit.Variable) -> int:
        graph, kind = self.graph, type(expression)
        if kind is myokit.Number:
            return graph.number(expression.value())
        if kind is myokit.Name:
            return self.nodes[expression]
        if kind is myokit.Derivative:
            scale = self._ms(owner) / self._ms(expression.var())
            return graph.multiply(self.nodes[expression], graph.number(scale))
        if isinstance(expression, myokit.LhsExpression):
            raise InputError(f"uses {expression.code()}, which cannot be translated")
        given = [self._expression(operand, owner) for operand in expression]
        if kind in (myokit.If, myokit.Piecewise):
            result = self._number(given.pop())
            while given:
                value, condition = self._number(given.pop()), self._truth(given.pop())
                result = graph.make("where", condition, value, result)
            return result
        given = list(map(self._truth if _OPERATIONS.get(kind) in LOGIC else self._number, given))
        if kind in _OPERATIONS:
            return graph.make(_OPERATIONS[kind], *given)
        if kind in _MIRRORED:
            return graph.make(_MIRRORED[kind], *given[::-1])
        if kind is myokit.PrefixPlus:
            return given[0]
        if kind is myokit.Log:
            return functools.reduce(graph.divide, (graph.make("log", each) for each in given))
        if kind is myokit.Power:
            return self._power(*given)
        if kind in (myokit.Quotient, myokit.Remainder):
            whole = graph.make("floor", graph.divide(*given))
            rest = graph.subtract(given[0], graph.multiply(given[1], whole))
            return whole if kind is myokit.Quotient else rest
        raise InputError(f"uses {expression.code():.80}, which cannot be translated")

    def _power(self, base: int, exponent: int) -> int:
        graph = self.graph
        value, size = graph.value(exponent), graph.value(base)
        if value is not None and value.is_integer() and abs(value) <= _LARGEST_WHOLE_POWER:
            return graph.power(base, int(value))
        if value == 0.5:
            return graph.make("sqrt", base)
        if value is None and size is not None and size > 0:
            return graph.make("exp", graph.multiply(exponent, graph.make("log", base)))
        return graph.make("power", base, exponent)

    def _is_truth(self, node: int) -> bool:
        return self.graph[node].operation in COMPARISONS + LOGIC

    def _truth(self, node: int) -> int:
        return node if self._is_truth(node) else self.graph.make("not_equal", node, self.graph.zero)

    def _number(self, node: int) -> int:
        graph = self.graph
        return graph.make("where", node, graph.one, graph.zero) if self._is_truth(node) else node

    def _ms(self, variable: myokit.Variable) -> float:
        """The unit of time in a variable's equation."""
        time, component = self.model.time(), variable.parent(myokit.Component).name()
        own = variable.unit() if self._is_time(variable) else self.source.time_units.get(component)
        unit = unit_of(time) if own is None else own
        size = 1.0 if unit is None else size_in(unit, myokit.units.ms)
        if size is None:
            raise InputError(f"its time {time.qname()} is in {unit}, which is no unit of time")
        return size

    def _carrier(self, potential: myokit.Variable) -> tuple[str, int, int]:
        """The state that gives the potential in mV, with the slope and the offset."""
        graph, unit, name = self.graph, unit_of(potential), potential.qname()
        size = 1.0 if unit is None else size_in(unit, myokit.units.mV)
        if size is None:
            raise InputError(f"its membrane potential {name} is in {unit}, and not in volts")
        node = graph.multiply(self.nodes[myokit.Name(potential)], graph.number(size))

        def opened(_: int, node: int) -> int:
            changes = graph[node].operation == "named" and graph.reads[node]
            return graph[node].operands[0] if changes else node

        (node,) = graph.rewritten([node], opened)
        terms = self.forms.terms(node)
        if [graph[term].operation for term in terms] != ["state"]:
            states = sorted(graph.names("state", [node]))
            cause = f"a function of {', '.join(states)}" if states else "fixed by the file"
            raise InputError(
                f"its membrane potential {name} is {cause}. It must be a state, or a multiple of "
                "one state plus a constant, so that a current can move it"
            )
        return str(graph[terms[0]].detail), self.forms.of(node)[terms[0]], self.forms.offset(node)

    def _unpaced(self, rates: list[int], rate: int) -> list[int]:
        graph = self.graph
        found = list(stimuli(graph, rates, rate, self.defaults))
        current = marked(self.model, "stimulus_current", "membrane_stimulus_current")
        if current is not None and not current.is_state():
            node = self.nodes[current.lhs()]
            found += [node] * (graph.make("time") in graph.reads[node])
            if graph[node].operation == "constant":
                self.defaults[current.qname()] = 0.0
        zeros = dict.fromkeys(found, graph.zero)

        def rule(old: int, node: int) -> int:
            # A name around a 0 would keep the factors of that 0 in the equations.
            off = graph[node].operation == "named" and graph[node].operands == (graph.zero,)
            return graph.zero if off else zeros.get(old, node)

        return graph.rewritten(rates, rule)

    def _warn_of_the_clock(self, rates: list[int]) -> None:
        graph, time = self.graph, self.graph.make("time")
        timed = (graph[node] for node in graph.needed(rates) if time in graph.reads[node])
        users = [str(node.detail) for node in timed if node.operation == "named"]
        warn(
            f"In {self.path.name}, {users[0] if users else 'a rate'} depends on the time, and was "
            "not taken for a stimulus. It stays on, in every cell."
        )

    def _value(self, node: int) -> float:
        return float(self.forms.values(self.graph.unnamed([node])[0])[0])

    def _check_start(self, start: dict[str, int], potential: myokit.Variable) -> None:
        for name, node in start.items():
            if self.graph.reads[node] or not math.isfinite(self._value(node)):
                raise InputError(f"the initial value of {name} is not a finite constant")
        first = self._value(start[potential.qname()])
        if unit_of(potential) is None and abs(first) < 1:
            warn(
                f"In {self.path.name}, {potential.qname()} has no unit and starts at {first:g}. "
                "It is taken to be in mV; if it is not, give it its unit in the file."
            )

    def _constant(self, name: str) -> Constant | None:
        variable = self.variables[name]
        node = self.nodes[myokit.Name(variable)]
        if self.graph.reads[node] or variable.is_bound() or name in self.faults:
            return None
        derived, unit = name not in self.defaults, unit_of(variable)
        symbol = "" if unit is None else str(unit).strip("[]")
        called = self.source.unit_names.get(name, symbol)
        words = f", in {symbol}" * (symbol not in ("", "1"))
        words += f" ({called})" * (called not in (symbol, "dimensionless"))
        text = " ".join(variable.meta.get("desc", "").split()).rstrip(".")
        value = self._value(node) if derived else self.defaults[name]
        return Constant(name, value, symbol, name + words + f": {text}" * bool(text), derived)

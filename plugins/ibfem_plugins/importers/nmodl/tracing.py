"""Follows a file's statements with formulas in place of numbers.

Calls are inlined, loops unrolled, and both ways of an `if` are taken and joined. What cannot be
known becomes a fault, a leaf that is an error only if the current turns out to depend on it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, pairwise
from typing import Any, NamedTuple

from ibfem_plugins.importers.nmodl import inputs, units, verbatim
from ibfem_plugins.importers.nmodl.graph import FUNCTIONS, TWO_ARGUMENTS, Formula, Graph
from ibfem_plugins.importers.nmodl.mechanism import MAX_ARRAY, POOL, Mechanism
from ibfem_plugins.importers.nmodl.tree import KEYWORDS, Node

MAX_WORK = 300_000
MAX_DEPTH = 30
"""Of calls within calls."""
_IDLE = {"UnitState", "TableStatement", "ConductanceHint", "MutexLock", "MutexUnlock"}
_SILENT = {"printf", "at_time", "net_event"}
_LEFT = "return"
"""In each scope, whether its block has been left."""

Values = dict[str, Formula]
Scope = dict[str, str]
"""From a local name to its key among the values."""


class Reaction(NamedTuple):
    left: list[str]
    right: list[str]
    forward: Formula
    backward: Formula


@dataclass
class Trace:
    """What some blocks did. The derivative of m is among the `values` as "m'"."""

    values: Values
    reactions: list[Reaction] = field(default_factory=list)
    conserved: list[tuple[list[str], Formula]] = field(default_factory=list)
    sends: list[tuple[Formula, Formula, Formula]] = field(default_factory=list)
    """Of each net_send: whether it is reached, its delay and its flag."""
    solves: list[Node] = field(default_factory=list)


class Tracer:
    def __init__(self, mechanism: Mechanism, graph: Graph, keys: Mapping[str, Any]) -> None:
        self._file, self._graph, self._keys = mechanism, graph, keys
        self.read: set[str] = set()
        """Every variable that has been looked at."""
        self._numbers, self._work, self._depth = count(), 0, 0
        outside = (
            mechanism.verbatim[int(n.statement)] for n in mechanism.blocks.get("Verbatim", ())
        )
        self._in_c = {name for c in outside for name in verbatim.defined(c)}

    def follow(self, body: list[Node], trace: Trace, scope: Scope | None = None) -> None:
        """One whole block."""
        self._trace, self._reached = trace, self._graph.of(1)
        self._call(body, dict(scope or {}))
        trace.values = {key: value for key, value in trace.values.items() if "#" not in key}

    def _call(self, body: list[Node], scope: Scope) -> None:
        self._local(scope, _LEFT, 0.0)
        self._run(body, scope)

    def _local(self, scope: Scope, name: str, value: Formula | float) -> None:
        scope[name] = f"{name}#{next(self._numbers)}"
        self._trace.values[scope[name]] = self._graph.of(value)

    def _fault(self, node: Node, message: str) -> Formula:
        return self._graph.leaf(f"!{node.place}: {message}")

    def _spend(self, node: Node, work: int = 1) -> None:
        self._work += work
        if self._work > MAX_WORK:
            raise node.error("its loops and calls take too many steps, or never end; shorten them")

    def _run(self, body: list[Node], outer: Scope) -> None:
        scope = dict(outer)
        for node in body:
            if self._trace.values[scope[_LEFT]].value:
                return
            if isinstance(node, list):
                self._run(node, scope)
            else:
                self._spend(node)
                self._statement(node, scope)

    def _statement(self, node: Node, scope: Scope) -> None:
        match node.kind:
            case "BinaryExpression" if node.op == "=":
                self._set(self._key(node.lhs, scope), self._value(node.rhs, scope), scope)
            case "FunctionCall":
                result = self._value(node, scope)
                if node.name.text not in self._file.callable:  # what it would set is not known
                    inputs.refuse_faults([result])
            case "LocalListStatement":
                for name in node.variables:
                    for each in self._elements(name):
                        self._local(scope, each, 0.0)
            case "IfStatement":
                self._choose([node, *node.elseifs], node.elses.body if node.elses else [], scope)
            case "FromStatement":
                ends = vars(node)["from"], node.to, node.increment or 1.0
                first, last, stride = (self._whole(each, node, scope) for each in ends)
                for number in count(first, stride):
                    if number > last:
                        break
                    self._spend(node)
                    self._local(scope := dict(scope), node.name.text, number)
                    self._run(node.body, scope)
            case "WhileStatement":
                while self._fixed(node.condition, node, scope):
                    self._spend(node)
                    self._run(node.body, scope)
            case "SolveBlock":
                self._trace.solves.append(node)
            case "ReactionStatement":
                self._react(node, scope)
            case "Conserve":
                total = self._value(node.expr, scope)
                self._trace.conserved.append((self._reactants(node.react, scope), total))
            case "Verbatim":
                self._verbatim(node, scope)
            case "Compartment" | "LonDiffuse":
                raise node.error(f"{KEYWORDS[node.kind]} gives its states a volume, {POOL}")
            case kind if kind not in _IDLE and kind != "InitialBlock":
                raise node.error(
                    f"{KEYWORDS.get(kind, kind)} is not supported; write this model as a plugin"
                )

    def _elements(self, name: Node) -> list[str]:
        if name.kind != "IndexedName":
            return [name.text]
        if not (isinstance(name.length, float) and name.length <= MAX_ARRAY):
            raise name.error(f"an array's length must be a number, up to {MAX_ARRAY}")
        self._spend(name, int(name.length))
        return [f"{name.name.text}[{k}]" for k in range(int(name.length))]

    def _fixed(self, item: Any, node: Node, scope: Scope) -> float:
        formula = self._value(item, scope)
        inputs.refuse_faults([formula])
        if formula.value is None or not abs(formula.value) < 1e9:
            raise node.error(
                "a loop's length or an index depends on more than numbers and PARAMETERs here; "
                "use if, or write this model as a plugin"
            )
        return formula.value

    def _whole(self, item: Any, node: Node, scope: Scope) -> int:
        return int(self._fixed(item, node, scope))

    def _key(self, name: Node, scope: Scope) -> str:
        """Where a variable is among the values."""
        text = (name.name if name.kind == "IndexedName" else name).text
        plain = text.rstrip("'")
        primes = text[len(plain) :]
        if name.kind == "IndexedName":
            plain += f"[{self._whole(name.length, name, scope)}]"
        if primes[1:] or (primes and plain not in self._file.states):
            raise name.error(f"{text} must be the first derivative of a STATE")
        if plain not in scope and plain not in self._trace.values and "[" in plain:
            raise name.error(f"there is no {plain}; check the array's length")
        return scope.get(plain, plain) + primes

    def _set(self, key: str, value: Formula, scope: Scope) -> None:
        values = self._trace.values
        old = values.get(key, self._graph.of(0))
        values[key] = self._graph.make("if", values[scope[_LEFT]], old, value)

    def _choose(self, tests: list[Node], otherwise: list[Node], scope: Scope) -> None:
        if not tests:
            return self._run(otherwise, scope)
        test, make = self._value(tests[0].condition, scope), self._graph.make
        before, reached, ways = self._trace.values, self._reached, []
        for way in (1, 0) if test.value is None else [bool(test.value)]:
            if test.value is None:
                self._spend(tests[0], len(before) // 50)
                self._trace.values = dict(before)
                self._reached = make("if", make("!=" if way else "==", test, 0), reached, 0)
            if way:
                self._run(tests[0].body, scope)
            else:
                self._choose(tests[1:], otherwise, scope)
            ways.append(self._trace.values)
        if test.value is None:
            (yes, no), zero = ways, self._graph.of(0)
            self._reached, self._trace.values = reached, before
            for key in yes | no:
                if key in before or "#" not in key:
                    one, other = yes.get(key, zero), no.get(key, zero)
                    before[key] = one if one is other else make("if", test, one, other)
        return None

    def _value(self, item: Any, scope: Scope) -> Formula:
        make = self._graph.make
        if not isinstance(item, Node):
            return self._graph.of(item if isinstance(item, float) else 0)
        self._spend(item)
        match item.kind:
            case "Name" | "IndexedName":
                key = self._key(item, scope)
                if key in self._in_c:
                    return self._fault(item, _in_c(f"{key} is defined by VERBATIM"))
                if key in self._trace.values:
                    self.read.add(key)
                    return self._trace.values[key]
                return self._fault(item, f"{key} is not declared; add it to PARAMETER or ASSIGNED")
            case "UnaryExpression":
                inner = self._value(item.expression, scope)
                return inner * -1 if item.op == "-" else make("==", inner, 0)
            case "FunctionCall":
                return self._function(item, scope)
        left, right = self._value(item.lhs, scope), self._value(item.rhs, scope)
        if item.op == "&&":
            return make("if", left, make("!=", right, 0), 0)
        if item.op == "||":
            return make("if", left, 1, make("!=", right, 0))
        return make("pow" if item.op == "^" else item.op, left, right)

    def _function(self, call: Node, scope: Scope) -> Formula:
        name, graph = call.name.text, self._graph
        given = [self._value(each, scope) for each in call.arguments]
        block = self._file.callable.get(name)
        wanted = len(vars(block).get("parameters", ())) if block else 1 + (name in TWO_ARGUMENTS)
        wanted = {"net_send": 2, "state_discontinuity": 2, "nrn_ghk": 4}.get(name, wanted)
        if name in self._in_c:
            raise call.error(_in_c(f"{name} is defined by VERBATIM"))
        if name in _SILENT and not block:
            return graph.of(0)
        if not (block or name in FUNCTIONS or wanted > 1):
            return self._fault(call, f"{name} is not supported; define it, or write a plugin")
        if len(given) != wanted:
            raise call.error(f"{name} takes {wanted} arguments, not {len(given)}; correct the call")
        if block:
            return self._invoke(block, given, call)
        if name == "nrn_ghk":
            return _ghk(self._trace.values["celsius"], *given)
        if name == "net_send":
            reached = graph.make("if", self._trace.values[scope[_LEFT]], 0, self._reached)
            self._trace.sends.append((reached, given[0], given[1]))
        elif name == "state_discontinuity":
            self._set(self._key(call.arguments[0], scope), given[1], scope)
        else:
            return graph.make(name, *given)
        return graph.of(0)

    def _invoke(self, block: Node, given: list[Formula], call: Node) -> Formula:
        if block.kind == "FunctionTableBlock":
            if len(given) != 1:
                return self._fault(block, "a FUNCTION_TABLE may have one argument only")
            return _interpolated(self._keys[block.name.text], given[0])
        if self._depth >= MAX_DEPTH:
            raise call.error(
                f"calls go more than {MAX_DEPTH} deep here; write this without recursion"
            )
        table = next((n for n in block.body if getattr(n, "kind", "") == "TableStatement"), None)
        self._depth += 1
        if table and len(given) == 1 and self._keys[" usetable"]:
            result = self._look_up(block, table, given[0])
        else:
            result = self._inline(block, given)
        self._depth -= 1
        return result

    def _inline(self, block: Node, given: list[Formula]) -> Formula:
        scope: Scope = {}
        self._local(scope, block.name.text, 0.0)
        for parameter, value in zip(vars(block).get("parameters", ()), given, strict=True):
            self._local(scope, parameter.name.text, value)
        self._call(block.body, scope)
        result, values = self._trace.values[scope[block.name.text]], self._trace.values
        for key in scope.values():
            del values[key]
        return result

    def _look_up(self, block: Node, table: Node, x: Formula) -> Formula:
        """As NEURON's table would give it, from the two points on either side. What else the block
        sets stays as the table's last point leaves it."""
        make, before = self._graph.make, self._trace.values
        low, high = (self._value(each, {}) for each in (vars(table)["from"], table.to))
        intervals = max(vars(table)["with"], 1.0)
        width = (high - low) / intervals
        position = make("fmin", make("fmax", (x - low) / width, 0), intervals)
        index = make("fmin", make("floor", position), intervals - 1)
        left = low + (index + self._graph.leaf(inputs.NUDGE)) * width
        found = []
        for point in left, left + width, high:
            self._trace.values = dict(before)
            result = self._inline(block, [point])
            found.append(self._trace.values | {"#": result})
        listed, (one, other, _) = {"#", *(name.text for name in table.table_vars)}, found
        before |= found[2]
        for key in one:
            if key == "#" or key.partition("[")[0] in listed:
                same = one[key] is other[key]
                before[key] = one[key] + (
                    0 if same else (position - index) * (other[key] - one[key])
                )
        self._trace.values = before
        return before.pop("#")

    def _reactants(self, side: Node | None, scope: Scope) -> list[str]:
        if side is None or side.kind == "BinaryExpression":
            parts = (side.lhs, side.rhs) if side else ()
            return [name for part in parts for name in self._reactants(part, scope)]
        return [self._key(side.name, scope)] * min(int(side.value or 1), 100)

    def _react(self, node: Node, scope: Scope) -> None:
        graph = self._graph
        left, right = (self._reactants(side, scope) for side in (node.reaction1, node.reaction2))
        forward, backward = (self._value(k, scope) for k in (node.expression1, node.expression2))
        values = self._trace.values
        if node.op == "<<":
            left, right = [], left
        for name in set(left + right) - values.keys():
            raise node.error(f"{name} is not declared; add it to STATE")
        there, back = (
            rate * graph.product(values[name] for name in side)
            for rate, side in ((forward, left), (backward, right))
        )
        values["f_flux"], values["b_flux"] = there, back
        for sign, side in ("-", left), ("+", right):
            for name in filter(self._file.states.__contains__, side):
                old = values.get(f"{name}'", graph.of(0))
                values[f"{name}'"] = graph.make(sign, old, there - back)
        # A reactant that is no STATE, such as cai, is a factor of the rate.
        sides, rates = [], []
        for rate, side in (forward, left), (backward, right):
            sides.append([name for name in side if name in self._file.states])
            rate = rate * graph.product(values[name] for name in side if name not in sides[-1])
            rates.append(graph.make("if", self._reached, rate, 0))
        self._trace.reactions.append(Reaction(sides[0], sides[1], rates[0], rates[1]))

    def _verbatim(self, node: Node, scope: Scope) -> None:
        c = self._file.verbatim[int(node.statement)]
        effect = verbatim.effect(c, {*self._file.callable, *self._in_c})
        message = _in_c("the current depends on this VERBATIM")
        if effect.opaque:
            raise node.error(message)
        for name, key in list(self._visible(scope)):
            if name.partition("[")[0] in effect.writes:
                self._set(key, self._fault(node, message), scope)
        if effect.returns or effect.steers:
            left = self._graph.of(1) if effect.returns else self._fault(node, message)
            self._set(scope[_LEFT], left, scope)

    def _visible(self, scope: Scope) -> Iterator[tuple[str, str]]:
        yield from ((key, key) for key in self._trace.values if "#" not in key)
        yield from scope.items()


def _in_c(what: str) -> str:
    return f"{what}, and C is never run; write it in NMODL, or write this model as a plugin"


def _interpolated(table: Any, x: Formula) -> Formula:
    """A number, or straight lines between points that go on level beyond the ends."""
    make = x.graph.make
    if not isinstance(table, tuple):
        return x.graph.of(table)
    total = x.graph.of(table[0][1])
    for (x0, y0), (x1, y1) in pairwise(table):
        total += (make("fmin", make("fmax", x, x0), x1) - x0) * ((y1 - y0) / (x1 - x0))
    return total


def _ghk(celsius: Formula, v: Formula, inside: Formula, outside: Formula, z: Formula) -> Formula:
    """NEURON's own nrn_ghk."""
    u = z * v * (1e-3 * units.FARADAY / units.GAS) / (celsius + 273.15)
    outward, inward = (each / v.graph.make("expm1", each) for each in (u * -1, u))
    return z * (1e-3 * units.FARADAY) * (inside * outward - outside * inward)

"""Rate laws written as text. Python's parser reads them, and nothing in them is run as Python.

They are worked out in molecules, um and ms, so that a unit is a power of length and one of time.
"""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ibfem.errors import InputError, unknown
from ibfem.support.constants import MOLECULES
from ibfem.units import Powers

MOST_CHARACTERS = 2000
PER_UM3 = MOLECULES / 1e3
"""Molecules in 1 uM."""
NUMBER = Powers(0, 0)

_PLAIN = ("exp", "log", "log10", "sin", "cos", "tan", "tanh")
_FUNCTIONS = (*_PLAIN, "sqrt", "abs", "min", "max")
_SUMS = {ast.Add: np.add, ast.Sub: np.subtract}
_TESTS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}


class Term(NamedTuple):
    value: Callable[[Mapping[str, Any], float], Any]
    powers: Powers
    fixed: bool = False


def constant(number: float, powers: Powers) -> Term:
    return Term(lambda c, time_ms: number, powers, True)


def _applied(function: Callable[..., Any], powers: Powers, *terms: Term) -> Term:
    values = [term.value for term in terms]
    term = Term(lambda c, time_ms: function(*[value(c, time_ms) for value in values]), powers)
    if all(each.fixed for each in terms):
        with np.errstate(all="ignore"):
            return constant(term.value({}, 0.0), powers)
    return term


class RateText:
    """`lines` says whether a species lines a membrane, and refuses a name that is none.

    `aliases` are words that stand for species.
    """

    def __init__(
        self,
        text: str,
        parameters: Mapping[str, Term],
        lines: Callable[[str], bool],
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self._parameters, self._lines, self._aliases = parameters, lines, aliases or {}
        self.species: list[str] = []
        self._used: set[str] = set()
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"its rate is over {MOST_CHARACTERS} characters; write a model")
        source = " ".join(text.replace("^", "**").replace("\u2212", "-").split())
        try:
            self.term = self._read(ast.parse(source, mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise InputError(
                f"its rate, '{text}', is no formula. Write * for each product, and put numbers "
                "that have units under parameters"
            ) from None
        for name in parameters.keys() - self._used:
            raise InputError(f"its rate does not use the parameter '{name}'; remove that")

    def _read(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=int() | float() as number):
                return constant(float(number), NUMBER)
            case ast.Name(id=name) if name in self._parameters:
                self._used.add(name)
                return self._parameters[name]
            case ast.Name(id="time"):
                return Term(lambda c, time_ms: time_ms, Powers(0, 1))
            case ast.Name() | ast.Subscript(value=ast.Name(), slice=ast.Name()):
                word = ast.unparse(node)
                return self._concentration(self._aliases.get(word, word))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                term = self._read(operand)
                negated = isinstance(sign, ast.USub)
                return _applied(np.negative, term.powers, term) if negated else term
            case ast.BinOp(op=ast.Add() | ast.Sub() as op):
                return self._alike(node, _SUMS[type(op)], node.left, node.right)
            case ast.BinOp(op=ast.Mult() | ast.Div() as op):
                a, b = self._read(node.left), self._read(node.right)
                if isinstance(op, ast.Mult):
                    return _applied(np.multiply, a.powers.times(b.powers), a, b)
                return _applied(np.divide, a.powers.times(b.powers, -1), a, b)
            case ast.BinOp(op=ast.Pow()):
                return self._power(node, self._read(node.left), self._plain(node.right))
            case ast.IfExp(test=ast.Compare() as test):
                yes, no = self._same(node, node.body, node.orelse)
                return _applied(np.where, yes.powers, self._test(test), yes, no)
            case ast.Call(func=ast.Name(id=name), args=[_, *_], keywords=[]):
                return self._call(node, name)
        raise InputError(
            f"its rate cannot have '{ast.unparse(node)}'; it takes + - * / ^, "
            f"{', '.join(_FUNCTIONS)}, and 'A if X < Y else B'"
        )

    def _concentration(self, name: str) -> Term:
        try:
            lines = self._lines(name)
        except InputError as error:
            raise InputError(f"{error}; a constant goes under parameters") from None
        self.species.append(name)
        if lines:
            return Term(lambda c, time_ms: c[name], Powers(-2, 0))
        return Term(lambda c, time_ms: PER_UM3 * c[name], Powers(-3, 0))

    def _same(self, whole: ast.expr, *nodes: ast.expr) -> list[Term]:
        """A zero has any unit."""
        terms = [self._read(node) for node in nodes]
        units = [t.powers for t in terms if t.powers != NUMBER or not t.fixed or t.value({}, 0.0)]
        if len(set(units)) > 1:
            raise InputError(
                f"in its rate, '{ast.unparse(whole)}' mixes units: "
                + " and ".join(powers.example() for powers in units)
            )
        return [term._replace(powers=(*units, NUMBER)[0]) for term in terms]

    def _alike(self, whole: ast.expr, function: Any, *nodes: ast.expr) -> Term:
        terms = self._same(whole, *nodes)
        return _applied(lambda *values: reduce(function, values), terms[0].powers, *terms)

    def _plain(self, node: ast.expr) -> Term:
        if (term := self._read(node)).powers != NUMBER:
            raise InputError(
                f"in its rate, '{ast.unparse(node)}' is in {term.powers.example()} where a plain "
                "number is needed; divide it by a parameter"
            )
        return term

    def _power(self, whole: ast.expr, base: Term, exponent: Term) -> Term:
        if base.powers == NUMBER:
            return _applied(np.power, NUMBER, base, exponent)
        if not exponent.fixed:
            raise InputError(f"in its rate, '{ast.unparse(whole)}' has no fixed unit")
        return _applied(np.power, NUMBER.times(base.powers, exponent.value({}, 0)), base, exponent)

    def _test(self, node: ast.Compare) -> Term:
        terms = self._same(node, node.left, *node.comparators)
        if not all(type(op) in _TESTS for op in node.ops):
            raise InputError(f"in its rate, '{ast.unparse(node)}' must compare by <, <=, > or >=")
        pairs = zip(node.ops, terms, terms[1:], strict=False)
        tests = [_applied(_TESTS[type(op)], NUMBER, a, b) for op, a, b in pairs]
        return _applied(lambda *each: reduce(np.logical_and, each), NUMBER, *tests)

    def _call(self, node: ast.Call, name: str) -> Term:
        if name not in _FUNCTIONS:
            raise InputError(f"its rate has an {unknown('function', name, _FUNCTIONS)}")
        if name in ("min", "max"):
            return self._alike(node, np.minimum if name == "min" else np.maximum, *node.args)
        if len(node.args) > 1:
            raise InputError(f"in its rate, {name} takes one argument")
        if name in _PLAIN:
            return _applied(getattr(np, name), NUMBER, self._plain(node.args[0]))
        term = self._read(node.args[0])
        if name == "sqrt":
            return self._power(node, term, constant(0.5, NUMBER))
        return _applied(np.abs, term.powers, term)

"""Turns libSBML's trees of MathML into formulas."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping
from decimal import Context, Decimal
from typing import Any

import libsbml

from filters._sbml.document import Document
from filters._sbml.formulas import ONE, ZERO, Formula, Writer, number

_AVOGADRO = 6.02214179e23  # as SBML level 3 fixes it
_ANY_SIZE = Context(traps=[])  # a number beyond the doubles is refused as an infinite one is
_NODE_COST = 30  # characters: about what the smallest takes in a file
_KINDS = {getattr(libsbml, name): name.split("_")[-1].lower() for name in dir(libsbml) if name.startswith("AST_")}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1,
    libsbml.AST_CONSTANT_FALSE: 0,
    libsbml.AST_NAME_AVOGADRO: _AVOGADRO,
}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_OF_ONE = {"ceiling": "ceil", "ln": "log", "log": "log10", "root": "sqrt"} | {
    name: name
    for name in (
        *("abs", "exp", "floor", "factorial", "sin", "cos", "tan", "sec", "csc", "cot", "sinh", "cosh", "tanh", "sech"),
        *("coth", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    )
}
_OF_RECIPROCAL = {
    "arcsec": "acos", "arccsc": "asin", "arccot": "atan", "arcsech": "acosh", "arccsch": "asinh", "arccoth": "atanh",
}  # fmt: skip
_TAKEN_FOR_CONSTANTS = re.compile(r"\b(pi|true|false|exponentiale|nan|notanumber|inf|infinity|time)\b", re.IGNORECASE)


class Translator:
    """`symbol` gives the formula for an id, and `rate` that for the rate of a name in our text."""

    def __init__(
        self, document: Document, writer: Writer, symbol: Callable[[str], Formula], rate: Callable[[str], Formula]
    ) -> None:
        self.writer, self.symbol, self.rate = writer, symbol, rate
        self.functions = {each.getId(): each for each in document.sbml.getModel().getListOfFunctionDefinitions()}
        self.markup = document.markup
        self._calls: dict[tuple[Any, ...], Formula | None] = {}  # None while it is being written out

    def formula(self, element: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        """Of a rule, a kinetic law or the like, in which the `local` names hide the model's."""
        tree = self._level_1_tree(element, local or {}) if element.getLevel() == 1 else element.getMath()
        if tree is None:
            raise ValueError("its formula cannot be read.")
        return self._node(tree, local or {})

    def _level_1_tree(self, element: Any, local: Mapping[str, Any]) -> Any:
        """libSBML would take a species called Pi for the constant."""
        text = element.getFormula()
        ids = {name for name in _TAKEN_FOR_CONSTANTS.findall(text) if name in local or name in self.writer.taken}
        prefix = "_" * len(text)  # which no name in it can have
        tree = libsbml.parseFormula(_TAKEN_FOR_CONSTANTS.sub(lambda name: prefix * (name[0] in ids) + name[0], text))
        for name in ids if tree else ():
            tree.renameSIdRefs(prefix + name, name)
        return tree

    def _node(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        self.writer.spend(_NODE_COST)
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return local[node.getName()] if node.getName() in local else self.symbol(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return self.writer.time
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if kind == libsbml.AST_REAL_E:  # in level 1; libSBML would multiply, and round twice
            return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent(), _ANY_SIZE)))
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise ValueError("it uses delay(), and delays are not supported.")

        later = []  # libSBML nests a long sum or product to the left, too deeply for recursion
        while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
            if node.getChild(0).getType() != kind:
                break
            later.append(node.getChild(1))
            node = node.getChild(0)
        arguments = [
            self._node(child, local) for child in (*map(node.getChild, range(node.getNumChildren())), *later[::-1])
        ]
        is_call = kind == libsbml.AST_FUNCTION
        if is_call and node.getName() not in self.markup.rate_functions:
            return self._written_out(node.getName(), arguments)
        if (is_call or kind == libsbml.AST_FUNCTION_RATE_OF) and len(arguments) == 1:
            return self.rate(arguments[0].text)
        found = _of_any_number(self.writer, _KINDS.get(kind, ""), arguments)
        found = found or _of_one_or_two(self.writer, _KINDS.get(kind, ""), arguments)
        if found is None:
            raise ValueError(
                f"{node.getName() or _KINDS.get(kind)!r} with {len(arguments)} arguments is not supported."
            )
        return found

    def _written_out(self, name: str, arguments: list[Formula]) -> Formula:
        key, function = (name, *arguments), self.functions.get(name)
        if key not in self._calls:
            if name in self.markup.random_functions:
                raise ValueError(f"the function {name!r} draws from a distribution, which is not supported.")
            if function is None or function.getBody() is None:
                raise ValueError(f"the function {name!r} has no definition.")
            if function.getNumArguments() != len(arguments):
                raise ValueError(f"{name!r} takes {function.getNumArguments()} arguments, not {len(arguments)}.")
            self._calls[key] = None
            bound = {function.getArgument(i).getName(): value for i, value in enumerate(arguments)}
            self._calls[key] = self._node(function.getBody(), bound)
        if (found := self._calls[key]) is None:
            raise ValueError(f"the function {name!r} calls itself.")
        return found


def _of_any_number(w: Writer, kind: str, arguments: list[Formula]) -> Formula | None:
    """`and` and `or` are written as arithmetic, since those words may be ids."""

    def joined(sign: str, values: Any, empty: Formula) -> Formula:
        return functools.reduce(lambda left, right: w.join(left, sign, right), values, empty)

    truths = map(w.truth, arguments)
    if kind in ("plus", "times"):
        return joined("+", arguments, ZERO) if kind == "plus" else joined("*", arguments, ONE)
    if kind in _RELATIONS and (kind != "neq" or len(arguments) == 2):
        return joined("*", (w.join(a, _RELATIONS[kind], b) for a, b in itertools.pairwise(arguments)), ONE)
    if kind == "and":
        return joined("*", truths, ONE)
    if kind == "or":
        return w.truth(joined("+", truths, ZERO))
    if kind == "xor":
        return joined("!=", truths, next(truths, ZERO))
    if kind in ("min", "max") and arguments:
        return functools.reduce(functools.partial(w.call, kind), arguments)
    if kind == "piecewise" and arguments:
        # With no otherwise, it has no value where no piece holds: the root of -1.
        result = arguments[-1] if len(arguments) % 2 else w.call("sqrt", w.join(w.truth(arguments[-1]), "-", ONE))
        for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
            result = w.call("where", w.truth(condition), value, result)
        return result
    return None


def _of_one_or_two(w: Writer, kind: str, arguments: list[Formula]) -> Formula | None:
    if len(arguments) == 1:
        (x,) = arguments
        if kind in _OF_ONE:
            return w.call(_OF_ONE[kind], x)
        if kind in _OF_RECIPROCAL:
            return w.call(_OF_RECIPROCAL[kind], w.join(ONE, "/", x))
        match kind:
            case "csch":
                return w.join(ONE, "/", w.call("sinh", x))
            case "minus":
                return w.negative(x)
            case "not":
                return w.join(x, "==", ZERO)
    elif len(arguments) == 2:
        a, b = arguments
        match kind:
            case "minus" | "divide" | "power":
                return w.join(a, {"minus": "-", "divide": "/", "power": "^"}[kind], b)
            case "root":
                return w.call("sqrt", b) if a == number(2) else w.join(b, "^", w.join(ONE, "/", a))
            case "log":
                return w.join(w.call("log", b), "/", w.call("log", a))
            case "implies":
                return w.join(w.truth(a), "<=", w.truth(b))
            case "rem":  # it has the sign of a
                return w.join(w.call("sign", a), "*", w.call("mod", w.call("abs", a), w.call("abs", b)))
            case "quotient":  # it rounds towards 0
                ratio = w.join(a, "/", b)
                return w.join(w.call("sign", ratio), "*", w.call("floor", w.call("abs", ratio)))
    return None

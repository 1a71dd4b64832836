"""Rewrites the branches that only choose between numbers, so that thirty of them are one way and not 2³⁰.

    if x[i] < 0:             becomes        guard = <test>(True, lambda: x[i] < 0)
        dx[i] = 0                           if guard is not False:
                                                dx[i] = <choose>(guard, lambda: 0, lambda: dx[i])

A guard is True, False or a tracer. This needs the function's source; without it, the function stays as it is.
"""

import ast
import copy
import functools
import itertools
import linecache
import types
from collections.abc import Callable
from typing import Any

from filters._functions.tracing.copying import nested_code
from filters._functions.tracing.recorder import CURRENT
from filters._functions.tracing.tracer import Tracer, is_truth, record

_OURS = "<unused>"  # the one parameter of each lambda that is added
_NUMBERS = (Tracer, int, float)


def flattened(function: types.FunctionType) -> types.CodeType:
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename))
    for plain, flat in _rewritten(source, code.co_filename):
        if _outline(plain) == _outline(code) and flat.co_freevars == code.co_freevars:
            return flat
    return code


def _outline(code: types.CodeType) -> tuple[Any, ...]:
    """Enough to find a function in its file, and to notice most edits since. The check of the trace does the rest."""
    constants = [value for value in code.co_consts if not isinstance(value, types.CodeType)]
    return code.co_name, code.co_firstlineno, code.co_names, code.co_varnames, constants


@functools.lru_cache(maxsize=16)
def _rewritten(source: str, file: str) -> list[tuple[types.CodeType, types.CodeType]]:
    """Each function of a file as it is, and flattened. The file is compiled, and not run."""
    try:
        plain, flat = compile(source, file, "exec"), ast.fix_missing_locations(_Flatten().visit(ast.parse(source)))
        theirs = (code for code in nested_code(compile(flat, file, "exec")) if _OURS not in code.co_varnames)
    except SyntaxError:
        return []
    by_place = {(code.co_name, code.co_firstlineno, code.co_varnames[: code.co_argcount]): code for code in theirs}
    places = [(code.co_name, code.co_firstlineno, code.co_varnames[: code.co_argcount]) for code in nested_code(plain)]
    pairs = zip(nested_code(plain), places, strict=True)
    return [(code, by_place[place]) for code, place in pairs if places.count(place) == 1 and place in by_place]


def _call(helper: str, guard: ast.expr, *later: ast.expr) -> ast.Call:
    parameters = ast.arguments([], [], ast.arg(_OURS), [], [], None, [])
    return ast.Call(ast.Name(helper, ast.Load()), [guard, *(ast.Lambda(parameters, part) for part in later)], [])


def _is_movable(node: ast.AST) -> bool:
    """Whether an expression means the same inside a lambda."""
    bound = (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await)
    return not any(isinstance(part, bound) or getattr(part, "id", "") == "super" for part in ast.walk(node))


def _only_assigns(node: ast.stmt) -> bool:
    if isinstance(node, ast.If):
        return all(map(_only_assigns, node.body + node.orelse))
    targets = node.targets if isinstance(node, ast.Assign) else [node.target] if isinstance(node, ast.AugAssign) else []
    return isinstance(node, ast.Pass) or (len(targets) == 1 and isinstance(targets[0], ast.Name | ast.Subscript))


def _returned(statements: list[ast.stmt]) -> ast.expr | None:
    """As one expression, if they do nothing but test and return."""
    first = statements[0] if statements else None
    if isinstance(first, ast.Return):
        return first.value
    if not isinstance(first, ast.If) or not (if_true := _returned(first.body)):
        return None
    if_false = _returned(first.orelse + statements[1:])
    return if_false and ast.copy_location(ast.IfExp(first.test, if_true, if_false), first)


class _Flatten(ast.NodeTransformer):
    def __init__(self) -> None:
        self._numbers = itertools.count()

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        for place, statement in enumerate(node.body):
            if value := _returned(node.body[place:]):
                node.body[place:] = [ast.copy_location(ast.Return(value), statement)]
                break
        return self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        if not _is_movable(node):
            return node
        return ast.copy_location(
            _call("<choose>", _call("<test>", ast.Constant(True), node.test), node.body, node.orelse), node
        )

    def visit_If(self, node: ast.If) -> Any:
        if not (_only_assigns(node) and _is_movable(node)):
            return self.generic_visit(node)
        return [ast.copy_location(statement, node) for statement in self._guarded(node, ast.Constant(True))]

    def _guarded(self, node: Any, guard: ast.expr) -> list[ast.stmt]:
        if isinstance(node, ast.Pass):
            return [node]
        if isinstance(node, ast.If):
            yes, no = (f"<guard {next(self._numbers)}>" for _ in range(2))
            statements: list[ast.stmt] = [
                ast.Assign([ast.Name(yes, ast.Store())], _call("<test>", guard, self.visit(node.test))),
                ast.Assign([ast.Name(no, ast.Store())], _call("<otherwise>", guard, ast.Name(yes, ast.Load()))),
            ]
            for name, body in ((yes, node.body), (no, node.orelse or [ast.Pass()])):
                inner = ast.Name(name, ast.Load())
                possible = ast.Compare(inner, [ast.IsNot()], [ast.Constant(False)])
                statements.append(ast.If(possible, [part for line in body for part in self._guarded(line, inner)], []))
            return statements
        node = self.generic_visit(node)
        target = node.target if isinstance(node, ast.AugAssign) else node.targets[0]
        old = copy.copy(target)
        old.ctx = ast.Load()
        new = ast.BinOp(old, node.op, node.value) if isinstance(node, ast.AugAssign) else node.value
        certain = ast.Compare(guard, [ast.Is()], [ast.Constant(True)])
        return [ast.If(certain, [node], [ast.Assign([target], _call("<assign>", guard, new, old))])]


def _test(outer: Any, test: Callable[[], Any]) -> Any:
    """Whether `outer` and the test both hold. The ways through the test's `and` and `or` are joined at once."""
    recorder = CURRENT.get()
    (holds,) = recorder.explore(lambda: [recorder.wrap(bool(test()))])
    return _both(outer, Tracer(holds, is_truth=True) if holds.constant is None else bool(holds.constant))


def _otherwise(outer: Any, taken: Callable[[], Any]) -> Any:
    return _both(outer, ~taken() if isinstance(taken(), Tracer) else not taken())


def _both(first: Any, second: Any) -> Any:
    if isinstance(first, bool) or isinstance(second, bool):
        return second if first is True else first if second is True else False
    return first & second


def _choose(guard: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    if isinstance(guard, Tracer):
        values = first(), second()
        if all(isinstance(value, _NUMBERS) or is_truth(value) for value in values):
            return record("where", guard, *values)
    return first() if guard else second()


def _assign(guard: Tracer, new: Callable[[], Any], old: Callable[[], Any]) -> Any:
    try:
        old()
    except NameError:  # where the guard fails, the name cannot be read before it is assigned again
        return new()
    return _choose(guard, new, old)


HELPERS = {"<test>": _test, "<otherwise>": _otherwise, "<choose>": _choose, "<assign>": _assign}

"""An identity for a Python function that has no program: a hash of its code and of all that the code names."""

import functools
import hashlib
import types
from typing import Any

import numpy as np

from filters._functions.tracing.copying import global_names, is_library_code

_MAX_DEPTH = 12


Outline = bytes | list["Outline"]


def outline(value: Any, parents: tuple[int, ...] = ()) -> Outline:
    """The same in every process and folder, and unmoved by comments. It differs between Python versions."""
    kind = type(value).__name__.encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return repr((value.dtype.str, value.shape)).encode() + hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, str | bytes | int | float | complex | range | np.generic):
        return kind + repr(value).encode()
    if len(parents) == _MAX_DEPTH or id(value) in parents:
        return kind
    return [kind, *(outline(member, (*parents, id(value))) for member in _members(value))]


def fingerprint(before: Outline, after: Outline) -> str:
    """From a function's outlines around some calls. What those changed, such as a buffer or a count, is left out."""
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        return hashlib.sha256("".join(map(fingerprint, before, after)).encode()).hexdigest()
    return hashlib.sha256(before if isinstance(before, bytes) and before == after else b"").hexdigest()


def _members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(np.ravel(value) if isinstance(value, np.ndarray) else value)
    if isinstance(value, set | frozenset):
        return sorted(repr(outline(member)) for member in value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.CellType):
        return [value.cell_contents] if value != types.CellType() else []
    if isinstance(value, types.FunctionType) and not is_library_code(value):
        read = [value.__globals__[name] for name in global_names(value) if name != "__file__"]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *(value.__closure__ or ()), *read]
    if isinstance(value, type | types.ModuleType) and not is_library_code(value):
        own = vars(value) | ({"__call__": value.__call__} if "__call__" in vars(value) else {})  # a classmethod, bound
        return [member for name, member in own.items() if name == "__call__" or name[:2] != "__"]
    if callable(value) and hasattr(value, "__wrapped__"):  # compiled by Numba, or cached
        return [value.__wrapped__]
    if hasattr(value, "__name__"):
        return [str(value.__name__)]
    return [type(value), value.__getstate__() if _has_state(value) else None]


def _has_state(value: Any) -> bool:
    try:
        value.__getstate__()
    except TypeError:  # open files, locks
        return False
    return True

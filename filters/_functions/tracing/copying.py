"""Copies a function with all that it reads, so that neither the copy nor the original can change the other.

A copy can be another function: a view is parted from its array, and a class is not the one it came from. So nothing
is solved from one until it has been compared with the original.
"""

import abc
import builtins
import contextlib
import copy
import dis
import functools
import importlib.util
import os
import sys
import sysconfig
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_UNCHANGING = (str, bytes, int, float, complex, range, slice, types.NoneType, types.EllipsisType)
_PLAIN_BASES = (object, abc.ABC, typing.Generic)
# A copy has its own instance dictionary, and must not close what the original opened.
_NOT_INHERITED = ("__dict__", "__weakref__", "__slots__", "__del__", "__init_subclass__", "_abc_impl")
_LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, str(Path(__file__).parents[1]) + os.sep, "<frozen")
_MODULES = "<modules>"  # in the globals of a copy: the user's modules that it imports as it runs
_MOST_KEPT = 256  # entries of a cache
_LRU_CACHE = type(functools.lru_cache(len))
_LARGE = 2**20  # values in an array
_WRITTEN_IN_PYTHON = 1 << 9  # the flag of a heap type


def is_library_code(value: Any) -> bool:
    """Whether a function, class or module was installed, and not written by the user."""
    if isinstance(value, types.FunctionType):
        wrapped = getattr(value, "__wrapped__", None)
        return is_library_file(value.__code__.co_filename) and (wrapped is None or is_library_code(wrapped))
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(name or "")
    file = getattr(module, "__file__", None)
    return is_library_file(file) if file else str(name).partition(".")[0] in sys.stdlib_module_names


def is_library_file(file: str) -> bool:
    return file.startswith(_LIBRARIES) or not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """`code`, and that of the functions and comprehensions in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def global_names(function: types.FunctionType) -> list[str]:
    """The globals that a function may read."""
    return [name for name in _names_loaded(function.__code__) if name in function.__globals__]


@functools.lru_cache(maxsize=1024)
def _names_loaded(code: types.CodeType, by: tuple[str, ...] = ("LOAD_GLOBAL", "LOAD_NAME")) -> list[str]:
    steps = (step for inner in nested_code(code) for step in dis.get_instructions(inner))
    return sorted({step.argval for step in steps if step.opname in by})


def _users_imports(function: types.FunctionType) -> dict[str, Any]:
    """The user's modules that a function imports as it runs. They are loaded now: later they may not be found."""
    modules = dict(function.__globals__.get(_MODULES, {}))
    for name in set(_names_loaded(function.__code__, ("IMPORT_NAME",))) - modules.keys():
        root = name.partition(".")[0]
        with contextlib.suppress(Exception):  # then the function's own import will fail, if it is ever reached
            spec: Any = None if root in sys.modules else importlib.util.find_spec(root)
            is_users = not is_library_file(spec.origin or "") if spec else not is_library_code(sys.modules[root])
            if is_users and root not in sys.stdlib_module_names:
                modules |= {part: importlib.import_module(part) for part in (root, name)}
    return modules


class ModuleCopy(types.SimpleNamespace):
    """Copies of those members of a user's module that the code names. Any other is the module's own."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.__module_copied__, name)


def _with_cache(function: Any) -> Any:
    """In place of an `lru_cache`, which can be neither copied nor pickled. It passes tracers through."""
    kept: dict[Any, Any] = {}

    def cached(*values: Any, **named: Any) -> Any:
        key = values, tuple(named.items())
        is_plain = all(value.__class__.__module__ == "builtins" for value in (*values, *named.values()))
        if is_plain and key not in kept and len(kept) < _MOST_KEPT:
            kept[key] = function(*values, **named)
        return kept[key] if is_plain and key in kept else function(*values, **named)

    return functools.update_wrapper(cached, function, assigned=())


def _import(name: str, scope: Any = None, local: Any = None, members: Any = (), level: int = 0) -> Any:
    """For an `import` inside a copied function."""
    copies = (scope or {}).get(_MODULES, {})
    if name in copies and not level:
        return copies[name if members else name.partition(".")[0]]
    return builtins.__import__(name, scope, local, members, level)


class Copier:
    """Like `copy.deepcopy`, but it goes on into the user's functions, classes and modules.

    What cannot be copied is shared: files, locks, and the state of libraries. `share_large` shares large
    arrays too, for copies of what is a private copy already.
    """

    def __init__(self, *, share_large: bool = False) -> None:
        self._share_large = share_large
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original is kept so that its id stays its own
        self._scopes: dict[int, dict[str, Any]] = {}
        self._modules: list[tuple[Any, ModuleCopy]] = []
        self._attributes: set[str] = set()

    def copy(self, value: Any) -> Any:
        result = self._of(value)
        # A module may be passed around, so its members are copied once all the code has been seen.
        while missing := [
            (module, copied, name)
            for module, copied in self._modules
            for name in sorted(self._members_in_use(module) - vars(copied).keys())
        ]:
            for module, copied, name in missing:
                setattr(copied, name, self._of(vars(module)[name]))
        return result

    def _members_in_use(self, module: Any) -> set[str]:
        if self._attributes & {"vars", "__dict__", "getattr", "dir"}:
            return {name for name in vars(module) if not name.startswith("__")}
        return self._attributes & vars(module).keys()

    def _of(self, value: Any) -> Any:
        if isinstance(value, _UNCHANGING):
            return value
        if id(value) not in self._copies:
            self._keep(value, self._new(value))
        return self._copies[id(value)][1]

    def _keep(self, original: Any, copied: Any) -> Any:
        """Called before a copy is filled, since its contents may lead back to it."""
        return self._copies.setdefault(id(original), (original, copied))[1]

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.FunctionType and not is_library_code(value):
            return self._function(value)
        if kind is types.MethodType:
            return types.MethodType(self._of(value.__func__), self._of(value.__self__))
        if kind is types.BuiltinMethodType and not isinstance(value.__self__, type | types.ModuleType | None):
            return getattr(self._of(value.__self__), value.__name__, value)  # as in `rate = table.get`
        if kind is functools.partial:
            return functools.partial(self._of(value.func), *self._of(value.args), **self._of(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self._of(value.__func__))
        if kind is _LRU_CACHE and not is_library_code(value.__wrapped__):
            return _with_cache(self._of(value.__wrapped__))
        if kind is property:
            return property(*map(self._of, (value.fget, value.fset, value.fdel)))
        if kind in (tuple, set, frozenset):
            return kind(map(self._of, value))
        if kind is ModuleCopy or (isinstance(value, types.ModuleType) and not is_library_code(value)):
            self._modules.append((value, ModuleCopy(__module_copied__=vars(value).get("__module_copied__", value))))
            return self._modules[-1][1]
        if isinstance(value, type):
            return self._class(value) if _is_plain(value) else self._library(value)
        if _is_plain(kind):
            return self._instance(value)
        if kind is np.ndarray and value.dtype != object:
            return self._array(value)
        if isinstance(value, list | tuple | dict | types.SimpleNamespace) or not is_library_code(kind):
            return self._rebuilt(value)
        return self._library(value)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        if id(function.__globals__) not in self._scopes:
            self._scopes[id(function.__globals__)] = function.__globals__ | {"__builtins__": self._builtins()}
        scope, originals = self._scopes[id(function.__globals__)], function.__closure__ or ()
        unseen = [cell for cell in originals if id(cell) not in self._copies]
        cells = tuple(self._keep(cell, types.CellType()) for cell in originals)
        copied = self._keep(function, types.FunctionType(self._code(function), scope, function.__name__, None, cells))
        self._attributes.update(name for code in nested_code(function.__code__) for name in code.co_names)
        imports = {name: self._of(module) for name, module in _users_imports(function).items()}
        scope[_MODULES] = scope.get(_MODULES, {}) | imports
        for name in global_names(function):
            scope[name] = self._of(function.__globals__[name])
        for cell in unseen:
            try:
                contents = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
            self._of(cell).cell_contents = self._of(contents)
        copied.__defaults__, copied.__kwdefaults__ = self._of(function.__defaults__), self._of(function.__kwdefaults__)
        vars(copied).update(self._of(vars(function)))
        return copied

    def _class(self, kind: type) -> type:
        bases = tuple(self._of(base) for base in kind.__bases__ if base not in _PLAIN_BASES)
        if id(kind) in self._copies:  # a base names it
            return self._of(kind)
        copied = self._keep(kind, type(kind.__name__, bases, {}))
        for name, member in vars(kind).items():
            if name not in _NOT_INHERITED and not isinstance(member, types.MemberDescriptorType):
                is_code = name == "__call__" or isinstance(member, types.FunctionType)  # it may be a staticmethod
                is_special = name[:2] == name[-2:] == "__" and not is_code
                setattr(copied, name, member if is_special else self._of(member))
        return copied

    def _instance(self, value: Any) -> Any:
        copied = self._keep(value, object.__new__(self._of(type(value))))
        state: Any = object.__getstate__(value)
        for part in state if isinstance(state, tuple) else (state,):  # the dictionary, and the slots
            vars(copied).update({name: self._of(member) for name, member in (part or {}).items()})
        return copied

    def _rebuilt(self, value: Any) -> Any:
        """A container, by the protocol of `pickle`, so that the functions in it are copied too."""
        try:
            recipe: Any = (*value.__reduce_ex__(4), None, None, None)
            make, arguments, state, items, pairs = recipe[:5]
            if not callable(make) or hasattr(value, "__del__"):
                return value
            copied = make(*(part if isinstance(part, type) else self._of(part) for part in arguments))
        except Exception:
            return value
        self._keep(value, copied)
        if copied is value:  # a member of an enumeration
            return value
        if state is not None and hasattr(copied, "__setstate__"):
            copied.__setstate__(self._of(state))
        elif state is not None:
            for part in state if isinstance(state, tuple) else (state,):
                for name, member in (part or {}).items():
                    object.__setattr__(copied, name, self._of(member))
        for item in items or ():
            copied.append(self._of(item))
        for key, member in pairs or ():
            copied[self._of(key)] = self._of(member)
        return copied

    def _library(self, value: Any) -> Any:
        if isinstance(value, np.vectorize):
            copied: Any = copy.copy(value)
            copied.pyfunc, copied._ufunc = self._of(value.pyfunc), {}
            return copied
        if hasattr(type(value), "__del__") or isinstance(value, np.memmap) or hasattr(value, "py_func"):
            return value  # Numba fixes the values of `py_func` itself, when it compiles it
        try:
            return copy.deepcopy(value)
        except Exception:
            return value

    def _array(self, array: np.ndarray) -> Any:
        return array if self._share_large and array.size > _LARGE else array.copy(order="K")

    def _code(self, function: types.FunctionType) -> types.CodeType:
        return function.__code__

    def _builtins(self) -> dict[str, Any]:
        return vars(builtins) | {"__import__": _import}


def _is_plain(kind: type) -> bool:
    """Whether this is a class of the user's, and one that nothing but its members makes what it is."""
    return (
        kind not in _PLAIN_BASES
        and type(kind) in (type, abc.ABCMeta)
        and all(
            base in _PLAIN_BASES or (base.__flags__ & _WRITTEN_IN_PYTHON and not is_library_code(base))
            for base in kind.__mro__
        )
    )

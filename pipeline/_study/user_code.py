"""Loads the problem that `python = "models.py:problem"` names: the only code that a study runs."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from filters import Problem
from filters._internal import suggest
from pipeline._messages.wording import describe


class UserCode:
    """The Python files beside a study. Each is run once, however many problems it gives."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._namespaces: dict[Path, dict[str, Any]] = {}

    def path(self, written: str) -> Path:
        """Of a file that the study names."""
        return self._folder / written.replace("\\", "/")

    def problem(self, address: str) -> Problem:
        file, _, name = (part.strip() for part in address.rpartition(":"))
        if not file or not name.isidentifier():
            raise ValueError(f'python: expected "FILE.py:NAME", received {address!r}.')
        path = self.path(file).resolve()
        if not path.is_file():
            raise ValueError(f"python: there is no file {path}.")
        if path not in self._namespaces:
            self._namespaces[path] = _run(path)
        namespace = self._namespaces[path]
        if name not in namespace:
            offered = [key for key, value in namespace.items() if isinstance(value, Problem)]
            raise ValueError(f"python: {file} defines no {name!r}.{suggest(name, offered)}")
        if not isinstance(namespace[name], Problem):
            raise ValueError(
                f"python: {name!r} in {file} is a {type(namespace[name]).__name__}, not a filters.Problem. "
                "Write, for example, problem = Problem(f, x0=[1.0], t_span=(0, 10))."
            )
        return namespace[name]


def _run(path: Path) -> dict[str, Any]:
    try:
        with _passing_imports_from(path.parent):
            return runpy.run_path(str(path), run_name=f"_study_{path.stem}")
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path.name}, line {lines[-1]}," if lines else path.name
        raise ValueError(f"python: {place} raised {describe(error)}") from error


@contextmanager
def _passing_imports_from(folder: Path) -> Iterator[None]:
    """Let code import the modules in `folder`, and forget them afterwards.

    cloudpickle sends a function by value if its module is not in `sys.modules`, so workers need none of
    these files. Forgetting them also lets a notebook see an edit, and two studies each have a `helpers.py`.
    """
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    # Cached bytecode is keyed on size and whole seconds, so it can hide a quick edit.
    caching, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = caching
        roots = {name for name in set(sys.modules) - before if _stands_in(folder, sys.modules[name])}
        for name in set(sys.modules) - before:
            if name.partition(".")[0] in roots:
                del sys.modules[name]
        sys.path.remove(str(folder))


def _stands_in(folder: Path, module: ModuleType) -> bool:
    """Whether a module or package is directly in `folder`, and not, say, in an environment below it."""
    spec = getattr(module, "__spec__", None)
    if spec is None or "." in spec.name:
        return False
    places = spec.submodule_search_locations or [spec.origin or ""]
    return any(Path(place).parent == folder for place in places)

"""Chooses the axes that a study leaves out, from its problems' own sizes and time scales."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from filters._internal import MAX_Q, Character, Options, check_size, find_character
from pipeline._study.problems import NamedProblem

_PRIORS = ["iwp", "ioup", "matern", "oscillator"]
_RTOLS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
_ORDERS = [3, 4, 5, 6]
_MAX_STEPS = 30_000  # A poor theta must not take minutes. The stiffest problems of the catalogue need 23,000.
_EK1_COMPONENTS = 10  # Its cost grows with their cube.
_MANY_COMPONENTS = 50  # With more, a pack's step takes a tenth of a millisecond, and the grid is smaller.
_THETAS, _MOST_THETAS, _MOST_MODES = 8, 24, 4
_ROUND = np.array([1, 1.5, 2, 3, 5, 7, 10])


class Chooser:
    """A problem is surveyed only if some choice depends on it."""

    def __init__(self, problems: Sequence[NamedProblem]) -> None:
        self._problems = problems

    @functools.cached_property
    def _characters(self) -> list[Character]:
        return [find_character(named.problem) for named in self._problems]

    def choose(self, given: Mapping[str, Any], own_priors: Sequence[str]) -> dict[str, Any]:
        """The keys of `[grid]` that are missing, but for theta."""
        above = max(0, max(named.problem.order for named in self._problems) - 2)
        chosen: dict[str, Any] = {"prior": [*_PRIORS, *own_priors], "q": [min(q + above, MAX_Q) for q in _ORDERS]}
        if "h" not in given and not ("rtol" in given and ("prior" in given or "q" in given)):
            chosen |= {"rtol": _RTOLS, "max_steps": _MAX_STEPS, "calibration": "componentwise"}
            if "method" not in given:
                suited = {method for methods in self.methods() for method in methods}
                chosen["method"] = sorted(suited) if len(suited) > 1 else suited.pop()
            if max(len(named.components) for named in self._problems) > _MANY_COMPONENTS:
                chosen |= {"q": chosen["q"][:3], "max_steps": _MAX_STEPS // 6}
        return {key: value for key, value in chosen.items() if key not in given}

    def methods(self) -> list[list[str]]:
        """For each problem. ek0 would spend all its steps on a stiff one."""
        found = []
        for named, character in zip(self._problems, self._characters, strict=True):
            d = len(named.components)
            methods = ["ek0"] * (not character.stiff) + ["ek1"] * (d <= _EK1_COMPONENTS)
            # With one component it is ek1. In Python, each of its Jacobians takes d calls.
            if d > 1 and _fits_ek1_block(named) and (character.stiff or d <= _MANY_COMPONENTS or not named.estimated):
                methods.append("ek1_block")
            found.append(methods or ["ek1_diagonal"])
        return found

    def thetas(self) -> list[float]:
        """Round values from a slow drift to the solution's own pace, and the exact rates of linear problems.

        There are more for a wide range of rates, and for several problems, each of which needs one near its own.
        """
        slowest, fastest = min(c.slowest for c in self._characters), max(c.fastest for c in self._characters)
        modes = list(dict.fromkeys(rate for c in self._characters for rate in c.modes))[:_MOST_MODES]
        if modes:  # so that the best theta is not at the edge
            slowest, fastest = min(slowest, min(modes) / 2), max(fastest, 2 * max(modes))
        shares = max(np.ceil(np.log10(fastest / slowest) / 3), len({c.fastest for c in self._characters}))
        count = int(min(_THETAS * shares, _MOST_THETAS)) - len(modes)
        rates = np.geomspace(slowest, fastest, count)
        decades = 10.0 ** np.floor(np.log10(rates))
        nearest = _ROUND[np.abs(np.log(rates / decades)[:, None] - np.log(_ROUND)).argmin(axis=1)] * decades
        return sorted({-float(f"{rate:.6g}") for rate in (*nearest, *modes)})


def _fits_ek1_block(named: NamedProblem) -> bool:
    try:
        check_size(named.problem, MAX_Q, None, Options("ek1_block"))
    except ValueError:
        return False
    return True


def as_typed(chosen: Mapping[str, Any]) -> str:
    return "\n".join(f"  {key} = {json.dumps(value, ensure_ascii=False)}" for key, value in chosen.items())

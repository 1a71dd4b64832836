"""A prior's characteristic polynomial, from text. The text becomes a program, and is never run as Python."""

import functools
from dataclasses import dataclass

import numpy as np

from filters._equations.programs.operations import OPERATIONS
from filters._equations.programs.program import Builder, Program
from filters._equations.text.expression import read_expression
from filters._equations.text.tokens import tokenise
from filters._input.checks import NotApplicable
from filters._input.limits import MAX_Q

_NAMES = {"s": ("x", 0), "theta": ("param", 0), "θ": ("param", 0), "q": ("param", 1)}
_MOST_DEGREE = 200


@dataclass(frozen=True)
class Polynomial:
    text: str
    program: Program

    @property
    def uses_theta(self) -> bool:
        return _NAMES["theta"] in self.program.steps

    @property
    def identity(self) -> str:
        """The same however the text is spaced or spelled."""
        return repr((self.program.steps, self.program.outputs))

    def last_rows(self, q: int, thetas: np.ndarray) -> np.ndarray:
        """(theta, q + 1): minus the coefficients of s⁰ … s^q, once it is monic and of degree q + 1."""
        coefficients = self.coefficients(q, thetas)
        for theta, reason in zip(thetas, self.faults(coefficients, q), strict=True):
            if reason:
                at = f" at theta = {theta:g}" if self.uses_theta else ""
                raise NotApplicable(f'The polynomial "{self.text}" {reason}{at}.')
        rows = np.zeros((len(thetas), q + 1))
        for degree in np.unique(degrees := _degrees(coefficients)).tolist():
            own = coefficients[degrees == degree]
            rows[degrees == degree, q + 1 - degree :] = -own[:, :degree] / own[:, degree, None]
        return rows + 0.0

    def faults(self, coefficients: np.ndarray, q: int) -> np.ndarray:
        """For each theta, why it gives no prior; empty if it does."""
        conditions = [~np.isfinite(coefficients).all(axis=1), ~coefficients.any(axis=1), _degrees(coefficients) > q + 1]
        reasons = ["has a coefficient that is not finite", "is zero", f"has a degree above q + 1 = {q + 1}"]
        return np.select(conditions, np.array(reasons, dtype=object), "")

    @np.errstate(all="ignore")
    def coefficients(self, q: int, thetas: np.ndarray) -> np.ndarray:
        """(theta, power of s)."""
        values: list[np.ndarray] = []
        for name, *arguments in self.program.steps:
            if name == "x":
                values.append(np.array([[0.0, 1.0]]))
            elif name in ("param", "const"):
                value = arguments[0] if name == "const" else (thetas, q)[arguments[0]]
                values.append(np.asarray(value, dtype=float).reshape(-1, 1))
            else:
                values.append(self._apply(name, *(values[i] for i in arguments)))
        result = values[self.program.outputs[0]]
        return np.broadcast_to(result, (len(thetas), result.shape[1]))

    def _apply(self, name: str, *arguments: np.ndarray) -> np.ndarray:
        a, b = arguments[0], arguments[-1]
        if all(argument.shape[1] == 1 for argument in arguments) or name == "neg" or (name, b.shape[1]) == ("div", 1):
            return np.asarray(OPERATIONS[name].value(*arguments))
        if name in ("add", "sub"):
            size = max(a.shape[1], b.shape[1])
            return OPERATIONS[name].value(*(np.pad(part, [(0, 0), (0, size - part.shape[1])]) for part in (a, b)))
        if name == "mul":
            return self._product(a, b)
        if name == "pow" and b.size == 1 and b.item().is_integer():
            if b.item() < 0:  # as (s - theta)^(q - 2) is at q = 1
                return np.full((1, 1), np.nan)
            return functools.reduce(self._product, [a] * int(min(b.item(), _MOST_DEGREE + 1)), np.ones((1, 1)))
        raise ValueError(
            f'"{self.text}" is no polynomial in s: s may be added, multiplied, and raised to a whole power only.'
        )

    def _product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if a.shape[1] + b.shape[1] > _MOST_DEGREE:
            raise ValueError(f'The polynomial "{self.text}" has a degree above the limit of {_MOST_DEGREE - 2}.')
        product = np.zeros((max(len(a), len(b)), a.shape[1] + b.shape[1] - 1))
        for power in range(b.shape[1]):
            product[:, power : power + a.shape[1]] += a * b[:, power, None]
        return product


def _degrees(coefficients: np.ndarray) -> np.ndarray:
    return coefficients.shape[1] - 1 - (coefficients[:, ::-1] != 0).argmax(axis=1)


@functools.lru_cache(maxsize=256)
def read_polynomial(text: str) -> Polynomial:
    builder = Builder()
    try:
        symbol = read_expression(tokenise(text), _NAMES, builder, hint=" A polynomial may use s, theta and q.")
    except ValueError as error:
        raise ValueError(f'In the polynomial "{text[:80]}": {error}') from None
    found = Polynomial(text, builder.finish([symbol]))
    if _NAMES["s"] not in found.program.steps:
        raise ValueError(f'"{text}" is no polynomial in s: it has no s. The IWP is "s", and the IOUP "s - theta".')
    found.coefficients(MAX_Q, np.array([-1.0, -2.0]))  # refuses what is no polynomial
    return found

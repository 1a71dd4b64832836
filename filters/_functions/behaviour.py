"""What the user's function gave when it was called. Everything that stands in for it is held to this."""

from dataclasses import dataclass

import numpy as np

from filters._functions.calling import Caller, ComplexValues

_PROBES = 128
_VALUES = 2**19  # fewer probes for a large system
# What another processor may do to a value: a share of itself, and where terms cancel, of that component's median.
_OTHER_ROUNDING, _CANCELLATION = 1e-9, 1e-12
ARITHMETIC = "an error of arithmetic"  # where Python raises one, a program gives NaN or infinity


@dataclass(frozen=True, eq=False)
class Calls:
    """In the order in which they were made."""

    times: np.ndarray  # (call,)
    states: np.ndarray  # (call, state)
    values: np.ndarray  # (call, component); NaN where it raised
    raised: np.ndarray  # (call,): the exception's name, ARITHMETIC, or ""

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, call: Caller, times: np.ndarray, states: np.ndarray) -> "Calls":
        values, raised = np.full((len(times), call.dimension), np.nan), [""] * len(times)
        for i, (t, x) in enumerate(zip(times, states, strict=True)):
            try:
                values[i] = call(t, x)
            except Exception as error:
                is_math = str(error).startswith(("math domain", "expected a "))
                is_arithmetic = is_math or isinstance(error, ArithmeticError | ComplexValues)
                raised[i] = ARITHMETIC if is_arithmetic else type(error).__name__
        return cls(times, states, values, np.array(raised))

    def __getitem__(self, which: slice | np.ndarray) -> "Calls":
        return Calls(*(part[which] for part in vars(self).values()))

    def __add__(self, later: "Calls") -> "Calls":
        return Calls(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))

    def repeated(self, call: Caller) -> "Calls":
        return Calls.of(call, self.times, self.states)

    @np.errstate(all="ignore")
    def differ_from(self, other: "Calls") -> np.ndarray:
        """For each call."""
        sizes = np.abs(np.where(np.isfinite(self.values), self.values, 0))
        slack = _OTHER_ROUNDING * sizes + _CANCELLATION * np.median(sizes, axis=0)
        apart = (np.abs(self.values - other.values) > slack) | (np.isnan(self.values) != np.isnan(other.values))
        return apart.any(axis=1)

    def summary(self) -> bytes:
        """Some seven digits of each call, whatever the sizes of the components."""
        with np.errstate(all="ignore"):
            digits = np.nan_to_num(np.log(np.abs(self.values)) + np.sign(self.values), nan=1, posinf=2, neginf=3)
        weights = np.random.default_rng(0).uniform(1, 2, digits.shape[1])
        return np.rint((digits * weights).sum(axis=1) * 1e7).astype("<i8").tobytes()


def probe(call: Caller, start: np.ndarray, slope: np.ndarray, t_span: tuple[float, float]) -> Calls:
    """Calls all over the span. In x they go from near the start to as far as its slope would lead."""
    (t0, t1), random = t_span, np.random.default_rng(0)
    count = min(_PROBES, max(8, _VALUES // start.size))
    times = t0 + (t1 - t0) * (np.arange(count) + random.random(count)) / count
    size, travel = np.abs(start).max() or 1.0, float(np.nan_to_num(np.abs(slope)).max()) * (t1 - t0)
    # A power of two, so that the probes stay the same under rounding.
    reach = 2.0 ** np.ceil(np.log2(np.clip(travel / size, 1, 100)))
    distances = size * random.permutation(np.geomspace(0.01, reach, count))[:, None]
    lowest = -(np.arange(count) % 2)[:, None]  # half of them keep a concentration positive
    return Calls.of(call, times, start + distances * random.uniform(lowest, 1, (count, start.size)))

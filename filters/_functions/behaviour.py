"""What a function does at some fixed points. This shows an edit that its code and data do not."""

from dataclasses import dataclass

import numpy as np

from filters._functions.calling import Caller
from filters._functions.files import content_hash, noting_files

_PROBES = 128
_VALUES = 2**19  # fewer probes for a large system
_OTHER_ROUNDING = 1e-9  # what another processor may do to a value, as a share of that component's largest


@dataclass(frozen=True, eq=False)
class Behaviour:
    times: np.ndarray  # (probe,)
    states: np.ndarray  # (probe, state)
    values: np.ndarray  # (probe, component); NaN where it raised
    repeatable: bool
    files: dict[str, str]  # those that it read, with their hashes

    @classmethod
    def of(cls, call: Caller, x0: np.ndarray, t_span: tuple[float, float]) -> "Behaviour":
        """The probes cover the span. In x they go from near the start to as far as its slope would lead."""
        (t0, t1), start, random = t_span, x0.ravel(), np.random.default_rng(0)
        count = min(_PROBES, max(8, _VALUES // start.size))
        times = t0 + (t1 - t0) * (np.arange(count) + random.random(count)) / count
        size = np.abs(start).max() or 1.0
        travel = np.nan_to_num(np.abs(_values(call, np.array([t0]), start[None]))).max() * (t1 - t0)
        # A power of two, so that the probes stay the same under rounding.
        reach = 2.0 ** np.ceil(np.log2(np.clip(travel / size, 1, 100)))
        distances = size * random.permutation(np.geomspace(0.01, reach, count))[:, None]
        lowest = -(np.arange(count) % 2)[:, None]  # half of them keep a concentration positive
        states = start + distances * random.uniform(lowest, 1, (count, start.size))
        with noting_files() as files:
            values = _values(call, times, states)
        again = _values(call, times[::-1], states[::-1])[::-1]
        hashes = {file: found for file in sorted(files) if (found := content_hash(file))}
        return cls(times, states, values, not _differ(values, again), hashes)

    def has_changed(self, call: Caller) -> bool:
        """Raising is no change: a solve that meets it fails by itself."""
        edited = any(content_hash(file) not in (None, before) for file, before in self.files.items())
        return self.repeatable and (edited or _differ(self.values, _values(call, self.times, self.states)))

    def summary(self) -> bytes:
        """Some seven digits of each probe, whatever the sizes of the components."""
        with np.errstate(all="ignore"):
            digits = np.nan_to_num(np.log(np.abs(self.values)) + np.sign(self.values), nan=1, posinf=2, neginf=3)
        weights = np.random.default_rng(0).uniform(1, 2, digits.shape[1])
        return np.rint((digits * weights).sum(axis=1) * 1e7).astype("<i8").tobytes()


@np.errstate(all="ignore")
def _values(call: Caller, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    values = np.full((len(times), call.dimension), np.nan)
    for row, t, x in zip(values, times, states, strict=True):
        try:
            row[:] = call(t, x)
        except Exception:  # outside its domain
            continue
    return values


@np.errstate(all="ignore")
def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    sizes = np.abs(np.where(np.isfinite(first), first, 0))
    return bool((np.abs(first - second) > _OTHER_ROUNDING * (sizes + np.median(sizes, axis=0))).any())

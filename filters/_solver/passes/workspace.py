"""The arrays that the kernels work in. Making them takes longer than a small solve, so small ones are used again."""

from typing import NamedTuple

import numpy as np

from filters._kernels import layout
from filters._kernels.simd.packing import lone_shape, many_zeros
from filters._priors.discretise import series_for

_MOST_BYTES, _MOST_KEPT = 2**22, 16  # of one that is kept for the next solve, and of those


class Sizes(NamedTuple):
    """All that a workspace depends on. `_kernels.layout` explains the names."""

    order: int
    q: int
    groups: int
    block: int
    shared: int
    lone_axis: int | None
    packs: int
    packs_at_once: int
    state_slots: int
    smoothed_slots: int
    link_slots: int
    link_rows: int
    keeps_weights: bool
    keeps_rates: bool
    has_scales: bool
    f: int  # the size of `Work.f`
    terms: int
    factor_entries: int | None  # under ek1_block
    # The rest are for adaptive steps, or for a rate matrix that is new in each step.
    follower_f: int = 0
    coupled: int = 0  # components, in the prior
    sigma: float = 1.0
    transitions: int = 0  # slots
    is_wiener: bool = False
    points: int = 0  # whose times are recorded
    samples: tuple[int, int] = (0, 0)


class Workspace:
    """It has served no other solve that shows, but the Wiener process may be discretised already."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes, (order, q, groups, block, shared, axis, all_packs, packs), rows = sizes, sizes[:8], sizes.link_rows
        d, n, columns, b = groups * block * shared, (q + 1) * block, groups * shared, order + 1
        factor, rates, prior = lone_shape((groups, n, n), axis), block * sizes.keeps_rates, (q + 1) * sizes.coupled
        coupling = [(2 * d + (sizes.factor_entries or 0), b * b), (d, b * b), (d, b), (d, 3 * n)]
        shapes = {
            "carried": [
                (all_packs, layout.TOTALS),
                (all_packs, layout.SCALES, d * sizes.has_scales),
                (all_packs, layout.PROGRESS),
            ],
            "filtered": [(packs, sizes.state_slots, *shape) for shape in ((n, columns), factor)],
            "standardised": [(packs, sizes.smoothed_slots, *shape) for shape in ((n, columns), factor)],
            "links": [
                (packs, sizes.link_slots, *shape)
                for shape in (
                    lone_shape((groups, rows, 2 * n), axis), (rows, columns), (1,), (d * sizes.keeps_weights,),
                    (rates, rates),
                )
            ],
            "work": [
                (n, columns), (rows + n, 2 * n), (rows + n, 1), (sizes.f,), (n, 3), (layout.TOTALS,), (sizes.terms,),
                (d,), (1,), (d,), (block, n), (2, d),
            ],
            "coupling": [*(lone_shape(shape, axis and -2) for shape in coupling), (b + 1, 3 * n)]
            * (sizes.factor_entries is not None),
            "others": [(1, prior, prior), (1, prior, prior), (sizes.follower_f,), (sizes.points,), sizes.samples],
        }  # fmt: skip
        arrays = many_zeros(*(shape for group in shapes.values() for shape in group))
        found = {name: [arrays.pop(0) for _ in group] for name, group in shapes.items()}
        self.totals, self.scales, self.progress = found["carried"]
        self.filtered, self.standardised = layout.States(*found["filtered"]), layout.States(*found["standardised"])
        self.links, self.work, self.coupling = (
            layout.Links(*found["links"]),
            layout.Work(*found["work"]),
            found["coupling"],
        )
        self.A, self.Q_factor, self.follower_f, self.times, self.samples = found["others"]
        self.discretiser = _discretiser(sizes) if sizes.coupled else None
        self._memory: np.ndarray = self.totals.base  # type: ignore[assignment]
        self._set_ones()

    @classmethod
    def take(cls, sizes: Sizes) -> "Workspace":
        return _KEPT.pop(sizes, None) or cls(sizes)

    def give_back(self) -> None:
        """Nothing may read its arrays after this."""
        transitions = 2 * self.discretiser.A.nbytes if self.discretiser else 0
        if self._memory.nbytes + transitions <= _MOST_BYTES:
            self._memory.fill(0)
            self._set_ones()
            if len(_KEPT) >= _MOST_KEPT:
                _KEPT.clear()
            _KEPT[self.sizes] = self

    def _set_ones(self) -> None:
        self.totals[:, layout.MANTISSA] = self.work.w[:] = 1


_KEPT: dict[Sizes, Workspace] = {}  # a thread takes one out while it uses it


def _discretiser(sizes: Sizes) -> layout.Discretiser:
    n, slots = (sizes.q + 1) * sizes.coupled, sizes.transitions
    last_rows, pole, A, Q_factor, h = many_zeros((sizes.coupled, n), (1,), (slots + 2, n, n), (slots + 2, n, n), (1,))
    series, work = series_for(sizes.q, sizes.coupled, sizes.sigma)
    return layout.Discretiser(series, work, last_rows, pole, sizes.is_wiener, A, Q_factor, np.full(slots, -1), h)

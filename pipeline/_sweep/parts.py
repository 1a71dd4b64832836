"""Cuts a study into parts of about equal work, for jobs that know nothing of each other.

The cut depends on the study and the version of odesweep alone. Costs are only estimates, and a stiff problem may
take twenty times what was expected. So each part gets a share of many problems, and such errors even out.
"""

import heapq
import re
from typing import Any, NamedTuple

import numpy as np

from filters._internal import LOCKSTEP, whole_number
from pipeline._store.writing.chunks import theta_span
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.costs import row_work

MAX_PARTS = 10_000  # Few sites allow larger job arrays.
_PIECES_PER_PART = 16  # Long rows are cut this finely, which bounds how unequal the estimates of two parts can be.
_PACKS_PER_PART = 4  # With fewer, balance counts for more than keeping the kernels' lanes full.
_BUNDLES_PER_PART = 64  # A part takes on about this many problems or more. Each costs it a reference.
_TICK_SECONDS = 1e-6  # Costs are whole numbers of these, so that every machine adds and compares them alike.


class Part(NamedTuple):
    number: int  # Counted from 1.
    total: int

    @classmethod
    def checked(cls, given: Any) -> "Part":
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(f"Expected a part such as (3, 16), for the third of sixteen; received {given!r}.")
        total = whole_number("the number of parts", given[1], 1, MAX_PARTS)
        try:
            return cls(whole_number("part", given[0], 1, total), total)
        except ValueError:
            raise ValueError(
                f"There is no part {given[0]!r} of {total}: parts are counted from 1 to {total}."
            ) from None

    @classmethod
    def parse(cls, text: str) -> "Part":
        if not (found := re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)):
            raise ValueError(f"Expected a --part such as 3/16, for the third of sixteen; received {text!r}.")
        return cls.checked((int(found[1]), int(found[2])))

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


def cells_of(study: ResolvedStudy, part: Part | None) -> np.ndarray:
    """A mask over (problem, step, solver, theta). Without a part, it is the whole study."""
    if part is None:
        return np.broadcast_to(True, study.shape)
    sizes = np.broadcast_to(study.grid.distinct.sum(axis=1), study.shape[:3])
    row_costs, cell_costs = (_ticks(row_work(study, counts)) for counts in (sizes, np.ones_like(sizes)))
    share = max(1, int(row_costs.sum()) // part.total)
    lengths = _piece_lengths(study, sizes, row_costs, cell_costs, share)

    # A piece is a stretch of a row. A bundle is pieces of one problem that go to the same part.
    pieces, bundle_costs, slack = [], list[int](), max(1, share // _PIECES_PER_PART)
    for problem in range(len(study.problems)):
        rows, n_cells, costs = _pieces(*(each[problem].ravel() for each in (sizes, lengths, row_costs, cell_costs)))
        # An estimate tends to be wrong for all the steps of a solver alike, so those are neighbours in the deal.
        turns = np.argsort(np.argsort(rows % study.shape[2], kind="stable"))
        n_bundles = -(-int(costs.sum()) * _BUNDLES_PER_PART // share)
        if n_bundles < min(len(costs), part.total):
            bundles, loads = _deal(costs, turns, n_bundles, slack)
        else:  # Every part may as well have some, so each piece is a bundle.
            bundles, loads = turns, costs[np.argsort(turns)].tolist()
        pieces.append((n_cells, bundles + len(bundle_costs)))
        bundle_costs += loads

    owners, _ = _deal(np.array(bundle_costs), np.arange(len(bundle_costs)), part.total, slack)
    mask = np.zeros(study.shape, dtype=bool)
    distinct = np.broadcast_to(study.grid.distinct, study.grid.shape)
    for cells, (n_cells, bundles) in zip(mask, pieces, strict=True):
        cells[distinct] = np.repeat(owners[bundles] == part.number - 1, n_cells)
    return mask


def _ticks(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds / _TICK_SECONDS).astype(np.int64) + 1


def _piece_lengths(
    study: ResolvedStudy, sizes: np.ndarray, costs: np.ndarray, cell_costs: np.ndarray, share: int
) -> np.ndarray:
    """Over (problem, step, solver). If possible they are whole chunks of the file, or else whole packs."""
    n_pieces = -(-costs * _PIECES_PER_PART // share)
    lengths = np.maximum(sizes // n_pieces, 1)
    spans = np.array([theta_span(study.shape[3], max(1, n_values)) for n_values in study.n_values.max(axis=1)])
    n_packs = -(-sizes // LOCKSTEP)
    pack_costs = costs // n_packs
    # In compiled code one cell takes as long as a pack, so a pack is broken up only if parts would otherwise idle.
    may_break = (2 * cell_costs <= pack_costs) | (n_packs.sum() < _PACKS_PER_PART * (costs.sum() // share))
    packs = np.where(may_break & (pack_costs * _PACKS_PER_PART > share), 1, LOCKSTEP)
    grains = np.where(lengths >= spans[:, None, None], spans[:, None, None], packs)
    return np.where(n_pieces == 1, sizes, np.maximum(lengths // grains, 1) * grains)


def _pieces(
    sizes: np.ndarray, lengths: np.ndarray, costs: np.ndarray, cell_costs: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The row, the number of cells and the cost of each piece, row by row."""
    rows = np.repeat(np.arange(len(sizes)), -(-sizes // lengths))
    firsts = (np.arange(len(rows)) - np.searchsorted(rows, rows)) * lengths[rows]
    n_cells = np.minimum(lengths[rows], sizes[rows] - firsts)
    further_cell = (costs - cell_costs) / np.maximum(sizes - 1, 1)  # The first costs more, in every piece.
    return rows, n_cells, cell_costs[rows] + (further_cell[rows] * (n_cells - 1)).astype(np.int64)


def _deal(costs: np.ndarray, turns: np.ndarray, n_heaps: int, slack: int) -> tuple[np.ndarray, list[int]]:
    """Returns the heap of each item, and the cost of each heap.

    Items are dealt in rounds, by their `turns`, so that neighbours land on different heaps. In a round, the dearest
    goes to the lightest heap, and one that is ahead by more than `slack` sits out. Items dearer than that go first.
    """
    order, each = np.lexsort((turns, -(costs // (slack + 1)))).tolist(), costs.tolist()
    heaps, chosen, dealt = [(0, number) for number in range(n_heaps)], np.empty(len(costs), np.int64), 0
    while dealt < len(order):
        playing, most = list[tuple[int, int]](), heaps[0][0] + slack
        while heaps and heaps[0][0] <= most and dealt + len(playing) < len(order):
            playing.append(heapq.heappop(heaps))
        items = sorted(order[dealt : dealt + len(playing)], key=lambda item: -each[item])
        for item, (load, number) in zip(items, playing, strict=True):
            chosen[item] = number
            heapq.heappush(heaps, (load + each[item], number))
        dealt += len(items)
    return chosen, [load for load, _ in sorted(heaps, key=lambda heap: heap[1])]

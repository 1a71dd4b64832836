"""In a file with pending cells, each metric is stored in chunks, and those without a result are left out."""

import itertools

import numpy as np

from pipeline._study.resolved import ResolvedStudy

_CHUNK_CELLS = 2_048  # Fewer, and the calls take longer than the reading. More, and a part holds mostly NaN.


def slab_shape(study: ResolvedStudy) -> list[int]:
    """Over problem and the grid's `dims`. It keeps rows together, as parts do."""
    grid = study.grid
    lengths = dict(zip(("problem", *grid.dims), (len(study.problems), *grid.lengths(grid.dims)), strict=True))
    room, spans = _CHUNK_CELLS, {}
    for axis in ("theta", *grid.swept_options, "q", "prior", grid.step_axis, "problem"):
        spans[axis] = min(lengths[axis], room)
        room //= spans[axis]
    return [spans[axis] for axis in lengths]


def slabs_with(wanted: np.ndarray, shape: tuple[int, ...] | list[int]) -> list[tuple[slice, ...]]:
    """The chunks of this shape that hold any of the `wanted` cells."""
    cuts = (
        [slice(start, start + span) for start in range(0, length, span)]
        for length, span in zip(wanted.shape, shape, strict=True)
    )
    return [slab for slab in itertools.product(*cuts) if wanted[slab].any()]

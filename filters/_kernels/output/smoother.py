"""The Rauch–Tung–Striebel smoother, in the filter's own standardised coordinates.

With a state written as m + U ξ, the filter says ξ ~ N(0, I) and the smoother ξ ~ N(μ, Z Zᵀ). The links
between neighbouring ξ are pieces of orthogonal matrices, so nothing is inverted: a singular prediction is an
ordinary input, and ‖Z‖ ≤ 1 keeps the smoother at least as certain as the filter.
"""

import numpy as np

from filters._kernels.build.compiling import kernel, piece
from filters._kernels.filter.qr import copy_triangle, times_triangle, triangularise
from filters._kernels.layout import Extent, Links, Output, States
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.simd.lanes import Lanes, any_lane, splat, where
from filters._kernels.simd.views import View, view


@piece
def step_back(BC: View, shift: View, later_mu: View, later_Z: View, columns: range, M: View, mu: View, Z: View) -> None:
    """μ = shift + C μ',  Z Zᵀ = B Bᵀ + C Z' Z'ᵀ Cᵀ."""
    n = Z.shape[0]
    for i in range(n):
        for column in columns:
            total = shift[i, column]
            for k in range(n):
                total += BC[i, n + k] * later_mu[k, column]
            mu[i, column] = total
        for j in range(n):
            M[i, j] = BC[i, j]
    times_triangle(BC, later_Z, M, n, n)
    triangularise(M, n, False, False)
    copy_triangle(M, 0, n, Z)


@piece
def begin_at_end(at_end: Lanes, columns: range, mu: View, Z: View) -> None:
    """At a cell's last point, the smoother knows what the filter does."""
    if any_lane(at_end):
        for i in range(Z.shape[0]):
            for column in columns:
                mu[i, column] = where(at_end, 0.0, mu[i, column])
            for j in range(i, Z.shape[0]):
                Z[i, j] = where(at_end, 1.0 if i == j else 0.0, Z[i, j])


@piece
def unstandardise(m: View, U: View, mu: View, Z: View, columns: range, x_mean: View, x_factor: View) -> None:
    """The rows of m + U μ and of U Z that belong to x itself."""
    block, n = x_factor.shape
    for c in range(block):
        for column in columns:
            total = splat(0.0)
            for k in range(c, n):
                total += U[c, k] * mu[k, column]
            x_mean[c, column] = m[c, column] + total
        for j in range(c, n):
            total = splat(0.0)
            for k in range(c, j + 1):
                total += U[c, k] * Z[k, j]
            x_factor[c, j] = total


@kernel
def run_smoother(
    shared: int, filtered: States, links: Links, standardised: States, out: Output,
    pair: np.ndarray,  # work (n, 2n)
    x_mean: np.ndarray,  # work (block, column)
    x_factor: np.ndarray,  # work (group, block, n)
    ends: np.ndarray,  # (pack,): the slot of each cell's last point, which may lie beyond these steps
    extent: Extent,
) -> None:  # fmt: skip
    """Go back over the filter's latest steps, from each cell's last point or from the (μ, Z) in slot `steps`."""
    _, packs, first_point, steps = extent
    groups, block, _ = view(x_factor).shape
    for p in range(packs):
        m, U = view(filtered.m)[p], view(filtered.U)[p]
        mu, Z = view(standardised.m)[p], view(standardised.U)[p]
        BC, shift = view(links.BC)[p], view(links.shift)[p]
        for s in range(steps, -1, -1):
            for g in range(groups):
                columns = range(g, g + shared)
                if s < steps:
                    step_back(BC[s, g], shift[s], mu[s + 1], Z[s + 1, g], columns, view(pair), mu[s], Z[s, g])
                begin_at_end(view(ends)[p] <= float(s), columns, mu[s], Z[s, g])
                unstandardise(m[s], U[s, g], mu[s], Z[s, g], columns, view(x_mean), view(x_factor)[g])
            write_mean(view(x_mean), groups * block * shared, out.mean, p, first_point + s)
            write_std(view(x_factor), block, out.std, p, first_point + s)

"""The Rauch–Tung–Striebel smoother, in the filter's own standardised coordinates.

With a state written as m + U ξ, the filter says ξ ~ N(0, I) and the smoother ξ ~ N(μ, Z Zᵀ). The links
between neighbouring ξ are pieces of orthogonal matrices, so nothing is inverted: a singular prediction is an
ordinary input, and ‖Z‖ ≤ 1 keeps the smoother at least as certain as the filter.
"""

import functools

import numpy as np

from filters._kernels import variants
from filters._kernels.compiler.compiling import Kernel, piece
from filters._kernels.filter.qr import copy_triangle, triangularise
from filters._kernels.layout import Extent, Links, Output, States
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.simd.lanes import Lanes, any_lane, splat, where
from filters._kernels.simd.views import View, bundles, matrix, view
from filters._kernels.variants import Variant


@piece
def step_mean_back(BC: View, shift: View, later_mu: View, columns: range, mu: View) -> None:
    """μ = shift + C μ'."""
    n = mu.shape[0]
    for i in range(n):
        row = BC[i]
        for column in columns:
            total = shift[i, column]
            for k in range(n):
                total += row[n + k] * later_mu[k, column]
            mu[i, column] = total


@piece
def step_factor_back(BC: View, later_Z: View, M: View, Z: View) -> None:
    """Z Zᵀ = B Bᵀ + C Z' Z'ᵀ Cᵀ."""
    n, (links, bundled), rows = Z.shape[0], bundles(BC), bundles(M)[0]
    for i in range((n + bundled - 1) // bundled):
        for j in range(n):
            rows[i, j], rows[i, n + j] = links[i, j], 0.0
        for k in range(n):
            C, later = links[i, n + k], later_Z[k]
            for j in range(k, n):
                rows[i, n + j] += C * later[j]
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


@functools.cache
def smoother_kernel(variant: Variant) -> Kernel:
    size, (_, factors, work_matrix) = variant.size, variants.layout_of(variant)

    def run_smoother(
        shared: int, filtered: States, links: Links, standardised: States, out: Output,
        pair: np.ndarray,  # work (n, 2n)
        x_mean: np.ndarray,  # work (block, column)
        x_factor: np.ndarray,  # work (group, block, n)
        ends: np.ndarray,  # (pack,): the slot of each cell's last point, which may lie beyond these steps
        segment: Extent,
    ) -> None:  # fmt: skip
        """Go back over the filter's latest steps, from each cell's last point or from the (μ, Z) in slot `steps`."""
        _, packs, first_point, steps = segment
        groups, block, n = view(x_factor).shape
        n = size if size else n
        M, square, linking = work_matrix(view(pair), n, 2 * n), (groups, n, n), (groups, links.shift.shape[2], 2 * n)
        for p in range(packs):
            m, mu, shift = view(filtered.m)[p], view(standardised.m)[p], view(links.shift)[p]
            for s in range(steps, -1, -1):
                U, Z = factors(view(filtered.U)[p, s], square), factors(view(standardised.U)[p, s], square)
                BC, later_Z = factors(view(links.BC)[p, s], linking), factors(view(standardised.U)[p, s + 1], square)
                together, bundled = bundles(Z)
                for g in range((groups + bundled - 1) // bundled if s < steps else 0):
                    step_factor_back(bundles(BC)[0][g], bundles(later_Z)[0][g], M, together[g])
                for g in range(groups):
                    columns, own = range(g, g + shared), matrix(mu[s], n, groups * shared)
                    if s < steps:
                        step_mean_back(BC[g], shift[s], mu[s + 1], columns, own)
                    begin_at_end(view(ends)[p] <= float(s), columns, own, Z[g])
                    unstandardise(m[s], U[g], own, Z[g], columns, view(x_mean), matrix(view(x_factor)[g], block, n))
                write_mean(view(x_mean), groups * block * shared, out.mean, p, first_point + s)
                write_std(view(x_factor), block, out.std, p, first_point + s)

    return Kernel(run_smoother, variant)

"""The Rauch–Tung–Striebel smoother, in the filter's own standardised coordinates.

With a state written as m + U ξ, the filter says ξ ~ N(0, I) and the smoother ξ ~ N(μ, Z Zᵀ). The links
between neighbouring ξ are pieces of orthogonal matrices, so nothing is inverted: a singular prediction is an
ordinary input, and ‖Z‖ ≤ 1 keeps the smoother at least as certain as the filter.
"""

import numpy as np

from filters._kernels.compiling import kernel, piece
from filters._kernels.lanes import View, view
from filters._kernels.layout import Links, Model, Output, States
from filters._kernels.output import write_mean, write_std
from filters._kernels.triangular import copy_triangle, times_triangle, triangularise


@piece
def step_back(BC: View, shift: View, later_mu: View, later_Z: View, M: View, mu: View, Z: View) -> None:
    """μ = shift + C μ',  Z Zᵀ = B Bᵀ + C Z' Z'ᵀ Cᵀ."""
    n, shared = mu.shape
    for i in range(n):
        for column in range(shared):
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
def unstandardise(m: View, U: View, mu: View, Z: View, x_mean: View, x_factor: View) -> None:
    """The rows of m + U μ and of U Z that belong to x itself."""
    n, shared = mu.shape
    for c in range(x_mean.shape[0]):
        for column in range(shared):
            total = U[c, c] * mu[c, column]
            for k in range(c + 1, n):
                total += U[c, k] * mu[k, column]
            x_mean[c, column] = m[c, column] + total
        for j in range(c, n):
            total = U[c, c] * Z[c, j]
            for k in range(c + 1, j + 1):
                total += U[c, k] * Z[k, j]
            x_factor[c, j] = total


@kernel
def run_smoother(
    model: Model, filtered: States, links: Links, standardised: States, out: Output,
    pair: np.ndarray,  # work (n, 2n)
    x_mean: np.ndarray,  # work (group, block, shared)
    x_factor: np.ndarray,  # work (group, block, n)
    first_pack: int, packs: int, first_step: int, steps: int,
) -> None:  # fmt: skip
    """Go back over steps that the filter has just taken, from the (μ, Z) in slot `steps` of `standardised`."""
    for p in range(packs):
        m, U = view(filtered.m)[p], view(filtered.U)[p]
        mu, Z = view(standardised.m)[p], view(standardised.U)[p]
        BC, shift = view(links.BC)[p], view(links.shift)[p]
        for s in range(steps, -1, -1):
            for g in range(m.shape[1]):
                if s < steps:
                    step_back(BC[s, g], shift[s, g], mu[s + 1, g], Z[s + 1, g], view(pair), mu[s, g], Z[s, g])
                unstandardise(m[s, g], U[s, g], mu[s, g], Z[s, g], view(x_mean)[g], view(x_factor)[g])
            write_mean(model, view(x_mean), out.mean, first_pack + p, first_step + s)
            write_std(model, view(x_factor), out.std, first_pack + p, first_step + s)

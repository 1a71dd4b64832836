"""Square-root factors. A covariance is U Uᵀ with U upper triangular; entries below a diagonal are not read."""

from filters._kernels.compiler.compiling import piece
from filters._kernels.simd.lanes import Lanes, copysign, splat, sqrt, where
from filters._kernels.simd.views import View, bundles


@piece
def reciprocal(x: Lanes) -> Lanes:
    """1/x for x ≥ 0, but 0 where x vanishes: a direction without variance carries no information."""
    return where(x < 1e-300, 0.0, splat(1.0) / x)


@piece
def triangularise(M: View, n: int, left_triangular: bool, right_triangular: bool) -> None:
    """Reflect the columns of M until its last n rows, [left | right], have become [0 | U].

    `right` is the last n columns. M Mᵀ is unchanged, and any rows above are carried along. The flags say
    which of the two blocks are upper triangular already; each saves a third of the work.
    """
    top, left = M.shape[0] - n, M.shape[1] - n
    rows, bundled = bundles(M)
    for i in range(n - 1, -1, -1):
        row, pivot = M[top + i], left + i
        start = i if left_triangular else 0
        stop = left if right_triangular else pivot

        square = splat(0.0)
        for j in range(start, stop):
            square += row[j] * row[j]
        square += row[pivot] * row[pivot]
        norm = copysign(sqrt(square), row[pivot])
        head = row[pivot] + norm
        weight = reciprocal(norm * head)

        for above in range((top + i + bundled - 1) // bundled):
            other = rows[above]
            dot = splat(0.0)
            for j in range(start, stop):
                dot += row[j] * other[j]
            dot = (dot + head * other[pivot]) * weight
            for j in range(start, stop):
                other[j] -= dot * row[j]
            other[pivot] = dot * head - other[pivot]  # negated, so that the diagonal keeps its sign
        row[pivot] = norm
        if bundled > 1:  # later reflections pass over this row too, and leave it alone only if these are zero
            for j in range(start, stop):
                row[j] = 0.0


@piece
def copy_triangle(source: View, top: int, left: int, target: View) -> None:
    """Copy the upper triangle whose corner is source[top, left] into the square `target`."""
    n = target.shape[0]
    for i in range(n):
        for j in range(i, n):
            target[i, j] = source[top + i, left + j]

"""The linear system behind `ek1_block`, solved as sparsely as the Jacobian allows.

Write component i's first b = order + 1 rows as m + L ξ, with L lower triangular. The ODE then says G ξ + c·ξ_k = v,
where ξ leaves out each component's last entry ξ_k. The covariance of v is S = G Gᵀ + C, and

    [ I  Gᵀ ] [  ξ ]   [ 0 ]            the inverse is   [ I − Gᵀ S⁻¹ G   Gᵀ S⁻¹ ]
    [ G  −C ] [ −y ] = [ v ],                            [     S⁻¹ G      −S⁻¹   ]

Forming S would square the condition number of a stiff problem, and fill in its zeros. So this system is eliminated
as it stands, with each component's b unknowns as one pivot. That has the pattern of J + Jᵀ, and needs no search for
pivots. Of the inverse, only the entries in that pattern are computed, by Takahashi's recurrence.

A block of b × b is one row of `Coupling.blocks`.
"""

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.qr import reciprocal
from filters._kernels.layout import EXPONENT, MANTISSA, MISFIT, Coupling, Model, Work
from filters._kernels.simd.lanes import Lanes, exponent, mantissa, splat, sqrt, where
from filters._kernels.simd.views import View, reshaped


@piece
def parts_of(coupling: Coupling, b: int) -> tuple[View, View, View]:
    d = len(coupling.order)
    blocks = reshaped(coupling.blocks, (coupling.blocks.shape[0], b * b))
    return blocks, reshaped(coupling.corners, (d, b * b)), reshaped(coupling.solution, (d, b))


@piece
def add_product(target: View, sign: float, left: View, flip_left: bool, right: View, flip_right: bool, b: int) -> None:
    """target ± left·right, either of them transposed."""
    if b == 2:  # read first, or each write makes the compiler read them again
        l0, l1, l2, l3 = left[0], left[1 + flip_left], left[2 - flip_left], left[3]
        r0, r1, r2, r3 = right[0], right[1 + flip_right], right[2 - flip_right], right[3]
        products = l0 * r0 + l1 * r2, l0 * r1 + l1 * r3, l2 * r0 + l3 * r2, l2 * r1 + l3 * r3
        for i in range(4):
            target[i] = target[i] + products[i] if sign > 0 else target[i] - products[i]
        return
    for i in range(b):
        for j in range(b):
            total = splat(0.0)
            for k in range(b):
                total += left[k * b + i if flip_left else i * b + k] * right[j * b + k if flip_right else k * b + j]
            target[i * b + j] = target[i * b + j] + total if sign > 0 else target[i * b + j] - total


@piece
def clear(block: View, b: int) -> None:
    for i in range(b * b):
        block[i] = 0.0


@piece
def assemble(work: Work, coupling: Coupling, b: int, noise_std: float) -> None:
    (blocks, corners, u), d, k = parts_of(coupling, b), len(coupling.order), b - 1
    for e in range(d + len(coupling.rows)):
        clear(blocks[e], b)
    for i in range(d):
        pivot, L = blocks[i], corners[i]
        for j in range(k):
            G = L[k * b + j]
            for m in range(j, k):
                G -= work.f[d + i * k + m] * L[m * b + j]
            pivot[j * b + j], pivot[k * b + j], pivot[j * b + k], u[i, j] = 1.0, G, G, 0.0
        pivot[k * b + k] = -(L[k * b + k] * L[k * b + k] + noise_std * noise_std)
        u[i, k] = work.f[i] - work.predicted[k, i]
    entries = coupling.entries
    for e in range(len(entries)):
        component, m, place, flipped = entries[e, 0], entries[e, 1], entries[e, 2], entries[e, 3]
        for j in range(k):
            blocks[place, j * b + k if flipped else k * b + j] -= work.f[d * b + e] * corners[component, m * b + j]


@piece
def add_up_variances(coupling: Coupling, b: int, variances: View) -> None:
    """The diagonal of S, once it is assembled."""
    blocks, d, k = parts_of(coupling, b)[0], len(coupling.order), b - 1
    for i in range(d):
        variances[i] = -blocks[i, k * b + k]
    for i in range(d):
        for j in range(k):
            variances[i] += blocks[i, k * b + j] * blocks[i, k * b + j]
            for e in range(d + coupling.starts[i], d + coupling.starts[i + 1]):
                variances[coupling.rows[e - d]] += blocks[e, k * b + j] * blocks[e, k * b + j]
                variances[i] += blocks[e, j * b + k] * blocks[e, j * b + k]


@piece
def invert(P: View, b: int) -> Lanes:
    """In place, passing over a direction without variance. Returns |det|."""
    if b == 2:  # elimination would get the small variance of a stiff component by cancellation
        p, g, c = P[0], P[1], -P[3]
        size = p * c + g * g
        inverse = reciprocal(size)
        P[0], P[3] = where(inverse > 0.0, c * inverse, reciprocal(p)), -p * inverse
        P[1] = P[2] = g * inverse
        return abs(size)
    size = splat(1.0)
    for k in range(b):
        size *= abs(P[k * b + k])
        inverse = reciprocal(P[k * b + k]) - reciprocal(-P[k * b + k])
        P[k * b + k] = 1.0
        for j in range(b):
            P[k * b + j] *= inverse
        for i in range(b):
            if i != k:
                factor, P[i * b + k] = P[i * b + k], 0.0
                for j in range(b):
                    P[i * b + j] -= factor * P[k * b + j]
    return size


@piece
def place_of(coupling: Coupling, row: int, column: int, after: int) -> int:
    """The block of the factor at (row, column), which comes after that one of its column; −1 for the first."""
    d = len(coupling.order)
    if row == column:
        return row
    e = max(after - d, coupling.starts[column])
    while coupling.rows[e] != row:
        e += 1
    return d + e


@piece
def eliminate(coupling: Coupling, b: int, totals: View, is_trial: bool) -> None:
    """Leaves each pivot's inverse, the multipliers below it, and the solution."""
    (blocks, _, u), d, rows = parts_of(coupling, b), len(coupling.order), coupling.rows
    for p in coupling.order:
        first, stop, pivot = coupling.starts[p], coupling.starts[p + 1], blocks[p]
        determinant = invert(pivot, b)
        if not is_trial:
            product = totals[MANTISSA] * sqrt(determinant)
            totals[MANTISSA] = mantissa(product)
            totals[EXPONENT] += exponent(product)
        multiplier = blocks[d + len(rows)]
        for e in range(first, stop):
            clear(multiplier, b)
            add_product(multiplier, 1.0, blocks[d + e], False, pivot, False, b)
            place = -1
            for below in range(e, stop):
                place = place_of(coupling, rows[below], rows[e], place)
                add_product(blocks[place], -1.0, blocks[d + below], False, multiplier, True, b)
            for i in range(b):
                for j in range(b):
                    blocks[d + e, i * b + j] = multiplier[i * b + j]
                    u[rows[e], i] -= multiplier[i * b + j] * u[p, j]
    for back in range(d - 1, -1, -1):
        p, found = coupling.order[back], blocks[d + len(rows)]
        for i in range(b):
            total = splat(0.0)
            for j in range(b):
                total += blocks[p, i * b + j] * u[p, j]
            for e in range(coupling.starts[p], coupling.starts[p + 1]):
                for j in range(b):
                    total -= blocks[d + e, j * b + i] * u[rows[e], j]
            found[i] = total
        for i in range(b):
            u[p, i] = found[i]


@piece
def invert_in_pattern(coupling: Coupling, b: int) -> None:
    """Turns the factor into the same blocks of the inverse, from the last pivot back."""
    blocks, d, rows = parts_of(coupling, b)[0], len(coupling.order), coupling.rows
    for back in range(d - 1, -1, -1):
        p = coupling.order[back]
        first, stop = coupling.starts[p], coupling.starts[p + 1]
        new = d + len(rows) - first
        for e in range(first, stop):
            clear(blocks[new + e], b)
        for e in range(first, stop):
            place = -1
            for below in range(e, stop):
                place = place_of(coupling, rows[below], rows[e], place)
                add_product(blocks[new + below], -1.0, blocks[place], False, blocks[d + e], False, b)
                if below > e:
                    add_product(blocks[new + e], -1.0, blocks[place], True, blocks[d + below], False, b)
        for e in range(first, stop):
            add_product(blocks[p], -1.0, blocks[d + e], True, blocks[new + e], False, b)
            for i in range(b * b):
                blocks[d + e, i] = blocks[new + e, i]


@piece
def condition(model: Model, work: Work, coupling: Coupling, totals: View, is_trial: bool) -> None:
    """From `corners` to each component's mean of all b entries of ξ, in `solution`. It adds to the `totals`.

    A trial has no observation noise, and leaves the diagonal of S in `work.spare`. Otherwise the pivots end as those of
    the inverse.
    """
    b, noise_std = model.order + 1, 0.0 if is_trial else model.noise_std
    assemble(work, coupling, b, noise_std)
    if is_trial:
        add_up_variances(coupling, b, work.spare[0])
    eliminate(coupling, b, totals, is_trial)
    (_, corners, u), k = parts_of(coupling, b), b - 1
    for i in range(len(coupling.order)):
        noise, u[i, k] = u[i, k] * noise_std, -u[i, k] * corners[i, k * b + k]
        totals[MISFIT] += noise * noise
        for j in range(b):
            totals[MISFIT] += u[i, j] * u[i, j]
    if not is_trial:
        invert_in_pattern(coupling, b)
